# Read what the user's function returns at one point, as the record that the service takes.

const Record = Union{NamedTuple,AbstractDict}

function read_log_density(@nospecialize(value), layout::Layout)
    if layout.wants_gradient && value isa Tuple{Any,Any}
        record = push!(read_log_density(value[1], layout), "gradient" => value[2])
    else
        record = value isa Record ? Object(named_items(value)) : Object("log_density" => value)
    end
    return push!(record, "log_density" => as_log_density(get(record, "log_density", nothing), value))
end

function as_log_density(@nospecialize(number), @nospecialize(value))
    number isa AbstractArray && length(number) == 1 && (number = only(number))
    number isa Union{Real,Missing} && !(number isa Bool) && return number
    found = value === nothing ? "`nothing`. Does it end with a loop or a print?" : "a $(typeof(value))."
    hint = value isa AbstractArray ? " For a simulator, use calibrate." :
           value isa Tuple{Any,Any} ? " If the second is its gradient, pass `gradient = true`." : ""
    error("it must return a number, or a named tuple with `log_density`, not $found$hint")
end

"The series stand in `predictions`, or beside `log_density`, `derived` and `latents`."
function read_simulation(@nospecialize(value), series)
    value isa Real && value == -Inf && return Object("log_density" => -Inf)
    fields = is_bare(value) ? Object() : filter(field -> !haskey(series, field.first), Object(named_items(value)))
    record = filter(field -> field.first in ("derived", "latents"), fields)
    record["log_density"] = term = as_log_density(get(fields, "log_density", 0.0), value)
    isequal(term, -Inf) || (record["predictions"] = read_series(get(fields, "predictions", value), series))
    return record
end

is_bare(@nospecialize value) = value isa Union{AbstractArray,Tuple,Real,Nothing}

function read_series(@nospecialize(value), series)
    given = !is_bare(value) ? Object(named_items(value)) : length(series) == 1 ? Object(only(keys(series)) => value) : Object()
    found = Object()
    for (name, width) in series
        haskey(given, name) || error(
            "it gave no predictions of the series $name", isempty(given) ? "" : ", only of " * join(first(keys(given), 10), ", "),
            ". Return a named tuple like (", join(("$each = ..." for each in first(keys(series), 10)), ", "), ",)")
        found[name] = as_numbers(given[name], width, "the series $name", "value of its observations, missing ones included")
    end
    return found
end

"Slopes are taken by name if they have names, and else in the parameters' order."
function read_gradient(@nospecialize(value), layout::Layout)
    value === nothing && error(
        "it gave no gradient, and this job uses one. Return (value, gradient), or pass a function as `gradient`")
    if value isa Record
        given = Object(named_items(value))
        owners = layout.columns === nothing ? layout.names : string.(keys(layout.columns))
        foreach(name -> haskey(given, name) || error("its gradient has nothing for $name"), owners)
        value = [slope for name in owners for slope in given[name]]
    end
    return as_numbers(value, length(layout.names), "the gradient", "parameter, fixed ones included")
end

"A vector of `width` numbers. The errors say that `what` needs a number for each `each`."
function as_numbers(@nospecialize(value), width, what, each)
    value isa Union{AbstractArray,Tuple,Real} && all(number -> number isa Union{Real,Missing}, value) ||
        error("it gave a $(typeof(value)) for $what, which needs numbers")
    length(value) == width || error("it gave $(length(value)) number(s) for $what, which needs $width: one for each $each")
    return Float64[coalesce(number, NaN) for number in vec(collect(value))]
end
