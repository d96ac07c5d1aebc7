# Read `earlier_evaluations` from a named tuple, a table or a file.

const EARLIER_FORMS = ArgumentError(
    "Give `earlier_evaluations` as (; points, log_density), or as a table or CSV file with a column for " *
    "each parameter and one named log_density. For calibrate, give (; points, predictions), or columns " *
    "named like cases[1], cases[2].")

"`names` are the parameters, unless a registered model has them, and `request` says which outputs are needed."
function as_earlier(@nospecialize(given), names, request)
    series = named_items(get(request, "observations", (;)))
    given isa AbstractString && return earlier_from_table(read_table(given), names, series, request)
    fields = Object(named_items(given))
    haskey(fields, "points") && !("points" in names) || return earlier_from_table(Table(named_items(given)), names, series, request)
    haskey(fields, isempty(series) ? "log_density" : "predictions") || throw(EARLIER_FORMS)
    if length(series) == 1 && fields["predictions"] isa AbstractArray
        fields["predictions"] = Object(only(series).first => fields["predictions"])
    end
    return fields
end

# The headings are those of `fetch_evaluations`: `cases[1]` for a prediction, `gradient[mu]` for a slope.
function earlier_from_table(table::Table, names, series, request)
    has(name) = heading_named(table, name) !== nothing
    column(name) = column_numbers(table, @something heading_named(table, name) throw(ArgumentError(
        "`earlier_evaluations` has no column $name.")))
    matrix(wanted) = stack([column(name) for name in wanted])
    log_density = "log_density" in names ? "log_density_" : "log_density"
    has(log_density) || !isempty(series) || throw(EARLIER_FORMS)
    # A parameter that a series names as a setting need not reach the function.
    settings = [string(item) for (_, fields) in series for (key, item) in fields if key != "family" && item isa Union{AbstractString,Symbol}]
    names = isempty(names) ? setdiff(table.headings, [heading_named(table, log_density)]) : filter(name -> !(name in settings) || has(name), names)
    found = Object("names" => names, "points" => matrix(names))
    has(log_density) && (found["log_density"] = column(log_density))
    slopes = ["gradient[$name]" for name in names]
    get(request, "gradient", false) == true && any(has, slopes) && (found["gradient"] = matrix(slopes))
    isempty(series) || (found["predictions"] = Object(
        name => matrix(["$name[$at]" for at in eachindex(fields["values"])]) for (name, fields) in series))
    return found
end
