# Turn the ways that users declare parameters into the scalar records of a request.

const OWN_FIELDS = ("lower", "upper", "initial", "periodic", "prior", "size", "sent")

"""
A record for each scalar, and the names of the vectors among `parameters`. `existing` are the
scalars of a job that is being refined, whose vectors keep their size.
"""
function declare(@nospecialize(parameters), @nospecialize(initial = nothing); existing = String[])
    records, vectors = Object[], String[]
    for entry in (parameters isa NamedTuple ? named_items(parameters) : parameters)
        name, given = entry isa Union{AbstractString,Symbol} ? (entry, nothing) : entry
        name = string(name)
        group = scalar_records(name, fields_of(name, given), elements(name, existing))
        group[1]["name"] == name || push!(vectors, name)
        append!(records, group)
    end
    initial === nothing || set_initial!(records, initial)
    return records, vectors
end

function fields_of(name, @nospecialize given)
    given === nothing && return Object()
    if given isa Union{NamedTuple,AbstractDict}
        fields = Object(named_items(given))
        haskey(fields, "family") && return with_prior_bounds(Object("prior" => fields))
        keys(fields) ⊆ OWN_FIELDS && return with_prior_bounds(fields)
    elseif given isa Union{Real,AbstractRange} || given isa Union{Tuple,AbstractVector} && length(given) in 1:2
        return Object("lower" => first(given), "upper" => last(given))
    end
    throw(ArgumentError(
        "Give $name (lower, upper), `nothing`, one value to fix it at, a prior like (family = :normal, " *
        "mean = 0, sd = 3), or a named tuple of some of $(join(OWN_FIELDS, ", ")), like (size = 5,)."))
end

# A uniform prior's own arguments are bounds.
function with_prior_bounds(fields)
    get(fields, "prior", nothing) isa Union{NamedTuple,AbstractDict} || return fields
    prior = fields["prior"] = Object(named_items(fields["prior"]))
    for (bound, tighter) in ("lower" => max, "upper" => min)
        haskey(prior, bound) || continue
        own = pop!(prior, bound)
        fields[bound] = tighter.(own, something(get(fields, bound, nothing), own))
    end
    return fields
end

sizes_in(value::Object) = reduce(vcat, map(sizes_in, collect(values(value))); init = Int[])
sizes_in(value) = value isa Union{AbstractVector,Tuple} ? [length(value)] : Int[]

element(value::Object, index) = Object(key => element(item, index) for (key, item) in value)
element(value, index) = value isa Union{AbstractVector,Tuple} ? value[index] : value

function scalar_records(name, fields, members)
    sizes = Any[sizes_in(fields); isempty(members) ? [] : length(members)]
    haskey(fields, "size") && push!(sizes, pop!(fields, "size"))
    allequal(sizes) || throw(ArgumentError("$name has lengths $(join(unique(sizes), " and ")). Make them agree."))
    all(size -> size isa Integer && size > 0, sizes) || throw(ArgumentError("$name needs a whole size above 0."))
    names = isempty(sizes) ? [name] : isempty(members) ? ["$name[$index]" for index in 1:sizes[1]] : members
    return [push!(element(fields, index), "name" => each) for (index, each) in enumerate(names)]
end

function set_initial!(records, @nospecialize initial)
    names = record_names(records)
    advice = ArgumentError("`initial` needs a value for every parameter, or the names of those that it gives.")
    is_named = initial isa Union{NamedTuple,AbstractDict}
    is_named || length(initial) == length(names) || throw(advice)
    for (name, guess) in (is_named ? named_items(initial) : zip(names, initial))
        rows = findall(in(expand_name(name, names)), names)
        !isempty(rows) && all(==(length(rows)), sizes_in(guess)) || throw(advice)
        for (index, row) in enumerate(rows)
            records[row]["initial"] = element(guess, index)
        end
    end
end

record_names(records) = String[record["name"] for record in records]

"`beta` for `beta[3]`, and any other name as it is."
vector_name(name) = replace(name, r"\[[0-9]+\]$" => "")

"The elements of the vector `name` among `names`. There are none if it is a scalar's own name."
elements(name, names) = name in names ? String[] : String[each for each in names if vector_name(each) == name]

expand_name(name, names) = isempty(elements(name, names)) ? [name] : elements(name, names)
