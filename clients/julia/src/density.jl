# Call the user's function at a point, wherever that runs.

const LONGEST_MESSAGE = 500

struct Extension end

"`(; f, dimension)` for an object that an extension can evaluate, and otherwise `nothing`."
as_problem(::Any, object) = nothing

function unbounded(object)
    problem = @something as_problem(Extension(), object) throw(ArgumentError(
        "Give the parameters too, like (mu = (-Inf, Inf), sigma = (0, Inf))."))
    return ["x[$index]" => nothing for index in 1:problem.dimension]
end

"The function, and its further arguments. `takes_vector` holds even if some parameters are vectors."
struct Density
    f::Any
    args::Tuple
    takes_vector::Bool
end

function Density(@nospecialize(f), @nospecialize(args))
    problem = as_problem(Extension(), f)
    callable = problem === nothing ? f : problem.f
    isempty(methods(callable)) && throw(ArgumentError(
        "The log density must be a function or a LogDensityProblems object, not a $(typeof(f))."))
    return Density(callable, args isa Tuple ? args : (args,), problem !== nothing)
end

"What stands for an answer where the function threw, or its process was lost."
struct Failure
    message::String
    cause::Any
end

"For a job with vectors, each parameter's index or indices in a point. Otherwise `nothing`."
function columns_of(batch)
    context, names = get(batch, "context", nothing), batch["names"]
    context isa Object && haskey(context, VECTORS) || return nothing
    owners = [vector_name(name) in context[VECTORS] ? vector_name(name) : name for name in names]
    return as_table(name => (name in names ? findfirst : findall)(==(name), owners) for name in unique(owners))
end

"The answer at one point, as JSON, or a `Failure`."
function evaluate(density::Density, point::Vector{Float64}, columns)
    argument = columns === nothing || density.takes_vector ? copy(point) : map(at -> point[at], columns)
    try
        # Encoded at once, since the function may reuse its arrays.
        return Encoded(to_json(checked(density.f(argument, density.args...))))
    catch e
        is_interrupt(e) && rethrow()
        # The prefix keeps the service from reading an empty message, or "NA", as no error.
        message = first("Error: " * sprint(showerror, e; context = :limit => true), LONGEST_MESSAGE)
        return Failure(message, CapturedException(e, catch_backtrace()))
    end
end

function checked(value)
    is_record = value isa Union{NamedTuple,AbstractDict}
    record = is_record ? Object(named_items(value)) : Object("log_density" => value)
    number = get(record, "log_density", nothing)
    number isa AbstractArray && length(number) == 1 && (number = only(number))
    if !(number isa Union{Real,Missing}) || number isa Bool
        found = value === nothing ? "`nothing`. Does it end with a loop or a print?" : "a $(typeof(value))."
        error("it must return a number, or a named tuple with `log_density`, not $found")
    end
    return push!(record, "log_density" => number)
end
