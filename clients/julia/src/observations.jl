# Turn observations, as vectors, named tuples, tables or files, into the series of a request.

const LIMIT_FIELDS = ("below_limit", "above_limit")
"The fields that may have a number for each value, and so may be columns."
const COLUMN_FIELDS = ("extra_sd", "relative_sd", "sd", "scale", "offset", "df", "size", "trials", LIMIT_FIELDS...)
const X_HEADING = r"^(x|t|(time|date|year|month|week|day|hour|minute|second)s?|time_.+)$"
const UNNAMED_SERIES = "y"

"Pairs that are written as a JSON object, in their order."
struct Ordered
    items::Vector{Pair{String,Any}}
end

named_items(value::Ordered) = value.items

"""
The fields of each series, by its name. `noise` holds fields for every series that lacks them, and
under a series' name the fields that replace its own.
"""
function as_observations(@nospecialize(given), @nospecialize(noise = nothing))
    noise isa Union{Record,Nothing} || throw(ArgumentError(
        "Give `noise` as a named tuple, like (family = :lognormal, sd = :sigma). With one field, write (sd = 0.5,)."))
    items = noise === nothing ? [] : named_items(noise)
    shared = Object(item for item in items if !(item.second isa Record))
    own = Object(name => Object(named_items(fields)) for (name, fields) in items if fields isa Record)
    found = all_series(given, shared, own)
    isempty(found) && throw(ArgumentError("The observations hold no series. Give at least one column of values."))
    for name in setdiff(keys(own), first.(found))
        throw(ArgumentError("`noise` names a series $name, and the observations have only $(join(first.(found), ", "))."))
    end
    return Ordered([name => plain_series(name, fields) for (name, fields) in found])
end

function all_series(@nospecialize(given), shared, own)
    if given isa AbstractString
        endswith(lowercase(given), ".json") || return table_series(read_table(given), shared, own)
        given = from_json(join(read_lines(given), "\n"))
        inner = get(given, "observations", nothing)  # of a whole request
        inner isa Object && !haskey(inner, "values") && (given = inner)
    end
    if given isa AbstractVector{<:NamedTuple} && !isempty(given)  # rows
        return table_series(Table(Pair{String,Any}[string(key) => getfield.(given, key) for key in keys(given[1])]), shared, own)
    end
    items = is_bare(given) ? Pair{String,Any}[UNNAMED_SERIES => given] : named_items(given)
    if given isa Record && any(item -> item.first == "values" && is_bare(item.second), items) && !is_long(first.(items))
        items = Pair{String,Any}[UNNAMED_SERIES => given]
    elseif !is_bare(given) && are_columns(items)
        return table_series(Table(items), shared, own)
    end
    return [name => merge(shared, fields isa Record ? Object(named_items(fields)) : Object("values" => fields), get(own, name, Object()))
            for (name, fields) in items]
end

are_columns(items) = all(item -> item.second isa AbstractVector, items) && allequal(length(item.second) for item in items)

const LABEL_HEADINGS, VALUE_HEADINGS = ("series", "variable"), ("value", "values")

is_long(headings) = any(in(LABEL_HEADINGS), folded.(headings)) && any(in(VALUE_HEADINGS), folded.(headings))

"A table has a column for each series, or is long: one column names the series, and one has values."
function table_series(table::Table, shared, own)
    for_all = named_columns(table, shared)
    for_one = Dict(name => named_columns(table, fields) for (name, fields) in own)
    free = setdiff(table.headings, values(for_all), map(values, collect(values(for_one)))...)
    at = findfirst(heading -> occursin(X_HEADING, folded(heading)) || any(is_date, table.columns[heading]), free)
    at === nothing || haskey(for_all, "x") || length(free) == 1 || (for_all["x"] = popat!(free, at))
    while length(free) > 1 && (at = findfirst(in(COLUMN_FIELDS), folded.(free))) !== nothing
        get!(for_all, folded(free[at]), popat!(free, at))
    end
    return map(is_long(free) ? long_layouts(table, free) : wide_layouts(table, free)) do (name, layout, rows)
        columns = get(for_one, name, Dict{String,String}())
        read = merge((read_field(table, field, heading, rows) for (field, heading) in merge(for_all, layout, columns))...)
        name => merge(shared, read, filter(field -> !haskey(columns, field.first), get(own, name, Object())))
    end
end

is_date(cell) = nameof(parentmodule(typeof(cell))) == :Dates

"For each field whose text is a heading, that heading."
function named_columns(table::Table, fields)
    found = Dict{String,String}()
    for (field, text) in fields
        field in ("x", COLUMN_FIELDS...) && text isa Union{AbstractString,Symbol} || continue
        (heading = heading_named(table, string(text))) === nothing || (found[field] = heading)
    end
    return found
end

"For each series: its name, the heading of each of its fields, and its rows."
function long_layouts(table::Table, headings)
    heading(among) = headings[findfirst(in(among), folded.(headings))]
    labels = String[strip(string(cell)) for cell in table.columns[heading(LABEL_HEADINGS)]]
    return [(name, Dict("values" => heading(VALUE_HEADINGS)), findall(==(name), labels)) for name in unique(labels)]
end

# `cases_sd` belongs to `cases`.
function wide_layouts(table::Table, headings)
    layouts = Dict(heading => Dict("values" => heading) for heading in headings)
    by_folded = Dict(folded(heading) => heading for heading in headings)
    for field in COLUMN_FIELDS, owner in headings
        heading = get(by_folded, "$(folded(owner))_$field", nothing)
        haskey(layouts, owner) && haskey(layouts, heading) || continue
        layouts[owner][field] = heading
        delete!(layouts, heading)
    end
    rows = collect(eachindex(table.places))
    return [(name, layouts[name], rows) for name in headings if haskey(layouts, name) && !is_words(table.columns[name])]
end

"Whether a column has text, such as remarks, and no cell that starts like a number."
is_words(cells) = !all(is_missing, cells) && all(cell -> is_missing(cell) || !(cell isa Real || occursin(r"^\W*\d", string(cell))), cells)

"The fields that one column gives. A value written like `<0.5` also sets a flag."
function read_field(table::Table, field, heading, rows)
    cells = table.columns[heading]
    field == "x" && return Object("x" => read_positions(table, heading, rows))
    if field in LIMIT_FIELDS
        words = Dict("true" => 1, "yes" => 1, "false" => 0, "no" => 0)
        return Object(field => [number_at(table, heading, row, get(words, lowercase(string(cells[row])), cells[row])) > 0 for row in rows])
    end
    field == "values" || return Object(field => column_numbers(table, heading, rows))
    is_text(cell) = cell isa AbstractString && !is_missing(cell)
    bare(cell) = is_text(cell) ? replace(strip(cell), LIMIT_SIGN => "") : cell
    found = Object("values" => [number_at(table, heading, row, bare(cells[row])) for row in rows])
    for (flag, signs) in zip(LIMIT_FIELDS, ("<≤", ">≥"))
        flags = [is_text(cell) && first(strip(cell)) in signs for cell in cells[rows]]
        any(flags) && (found[flag] = flags)
    end
    return found
end

"Numbers if they are all numbers. Dates and labels stay text."
function read_positions(table::Table, heading, rows)
    cells = table.columns[heading]
    for row in rows
        is_missing(cells[row]) && throw(ArgumentError(
            "The column $heading has no value in $(table.places[row]). Give an x for each value."))
    end
    is_label(cell) = !(cell isa Real) && occursin(r"[^0-9eE.,+ -]|\d-\d|\..*\.", string(cell))
    return all(is_label, cells[rows]) ? string.(cells[rows]) : column_numbers(table, heading, rows)
end

function plain_series(name, fields)
    values = get(fields, "values", nothing)
    values isa Union{AbstractArray,Tuple,Real} && !isempty(values) || throw(ArgumentError(
        "The series $name has no values. Give a vector, or a named tuple with `values`."))
    values isa AbstractArray && size(values, 1) != length(values) && throw(ArgumentError(
        "The series $name is a matrix. Give a series for each column, or flatten it and the predictions alike."))
    table = Table(Pair{String,Any}[name => values])
    return merge(fields, read_field(table, "values", name, eachindex(table.places)))
end
