# Call the user's function at a point, wherever that runs.

const LONGEST_MESSAGE = 500

struct Extension end

"""
`(; f, with_gradient, dimension)` for an object that an extension can evaluate, and otherwise
`nothing`. `with_gradient` gives the value and the gradient, or is `nothing` if it has none.
"""
as_problem(::Any, object) = nothing

function unbounded(object)
    problem = @something as_problem(Extension(), object) throw(ArgumentError(
        "Give the parameters too, like (mu = (-Inf, Inf), sigma = (0, Inf))."))
    return ["x[$index]" => nothing for index in 1:problem.dimension]
end

"The user's function, and how to call it."
struct Density
    f::Any
    args::Tuple
    "A function that gives the gradient, or `nothing`."
    gradient::Any
    "What `as_problem` gave, or `nothing`. A problem takes a vector even if some parameters are vectors."
    problem::Any
end

function Density(@nospecialize(f), @nospecialize(args), @nospecialize(gradient))
    problem = as_problem(Extension(), f)
    callable = problem === nothing ? f : problem.f
    isempty(methods(callable)) && throw(ArgumentError(
        "The model must be a function or a LogDensityProblems object, not a $(typeof(f))."))
    gradient isa Union{Bool,Nothing} && return Density(callable, as_tuple(args), nothing, problem)
    isempty(methods(gradient)) && throw(ArgumentError(
        "`gradient` must be a function, or `true` if the model returns its value and gradient together."))
    return Density(callable, as_tuple(args), gradient, problem)
end

as_tuple(@nospecialize args) = args isa Tuple ? args : (args,)

has_own_gradient(density::Density) = density.problem !== nothing && density.problem.with_gradient !== nothing

"A problem that is given too many numbers may ignore some without a word."
function check_dimension(density::Density, count)
    (density.problem === nothing || density.problem.dimension == count) && return
    throw(ArgumentError(
        "The problem has dimension $(density.problem.dimension), and $count parameters are declared. " *
        "Declare one for each of its coordinates, fixed ones included."))
end

"What stands for an answer where the function threw, or its process was lost."
struct Failure
    message::String
    cause::Any
end

"What a batch says about the function's argument, and about the outputs that are wanted of it."
struct Layout
    names::Vector{String}
    "For a job with vectors, each parameter's index or indices in a point. Otherwise `nothing`."
    columns::Any
    "The length of each series of a calibration."
    series::Dict{String,Int}
    wants_gradient::Bool
end

function Layout(batch::Object)
    series = something(get(batch, "series", nothing), Object())
    return Layout(batch["names"], columns_of(batch), series, get(batch, "gradient", false) == true)
end

function columns_of(batch)
    context, names = get(batch, "context", nothing), batch["names"]
    context isa Object && haskey(context, VECTORS) || return nothing
    owners = [vector_name(name) in context[VECTORS] ? vector_name(name) : name for name in names]
    return as_table(name => (name in names ? findfirst : findall)(==(name), owners) for name in unique(owners))
end

"The answer at one point, as JSON, or a `Failure`."
function evaluate(density::Density, point::Vector{Float64}, layout::Layout)
    # A copy for each call, since a function may write to its argument.
    argument() = layout.columns === nothing || density.problem !== nothing ? copy(point) : map(at -> point[at], layout.columns)
    try
        uses_own = layout.wants_gradient && density.gradient === nothing && has_own_gradient(density)
        value = (uses_own ? density.problem.with_gradient : density.f)(argument(), density.args...)
        record = isempty(layout.series) ? read_log_density(value, layout) : read_simulation(value, layout.series)
        if layout.wants_gradient
            slopes = pop!(record, "gradient", nothing)
            if isfinite(coalesce(record["log_density"], NaN))
                density.gradient === nothing || (slopes = density.gradient(argument(), density.args...))
                record["gradient"] = read_gradient(slopes, layout)
            end
        end
        # Encoded at once, since the function may reuse its arrays.
        return Encoded(to_json(record))
    catch e
        is_interrupt(e) && rethrow()
        # The prefix keeps the service from reading an empty message, or "NA", as no error.
        message = first("Error: " * sprint(showerror, e; context = :limit => true), LONGEST_MESSAGE)
        return Failure(message, CapturedException(e, catch_backtrace()))
    end
end
