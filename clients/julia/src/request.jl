# Build the body of a request from a call's keywords.

# The key in a job's `context` that lists its vector parameters.
const VECTORS = "vector_parameters"

function job_request(@nospecialize(fields), @nospecialize(parameters), @nospecialize(initial))
    request = request_fields(fields)
    # Drawn from Julia's own stream, so that Random.seed! repeats a job.
    request["seed"] = @something get(request, "seed", nothing) rand(1:typemax(Int32))
    names = String[]
    if are_records(parameters)
        request["parameters"] = parameters
    elseif parameters !== nothing
        request["parameters"], vectors = declare(parameters, initial)
        names = record_names(request["parameters"])
        # The job remembers its vectors, so that whoever resumes it passes them alike.
        if !isempty(vectors) && get(request, "pull", false) == true
            context = something(get(request, "context", nothing), Object())
            context isa Union{NamedTuple,AbstractDict} ||
                throw(ArgumentError("With vector parameters, `context` must be a named tuple or a Dict."))
            request["context"] = Object([named_items(context); VECTORS => vectors])
        end
    end
    if get(request, "earlier_evaluations", nothing) !== nothing
        request["earlier_evaluations"] = as_earlier(request["earlier_evaluations"], names, request)
    end
    return request
end

"Whether the parameters are written as the HTTP API has them."
are_records(@nospecialize parameters) =
    parameters isa Union{AbstractVector,Tuple} && any(entry -> entry isa Union{NamedTuple,AbstractDict}, parameters)

"The keywords as the service takes them: `noise` within `observations`, and `modes` within `method`."
function request_fields(@nospecialize fields)
    request = Object(named_items(fields))
    gradient = pop!(request, "gradient", nothing)
    gradient === nothing || (request["gradient"] = gradient !== false)
    observations, noise = pop!(request, "observations", nothing), pop!(request, "noise", nothing)
    observations === nothing && noise !== nothing && throw(ArgumentError("`noise` describes observations. Give `observations` too."))
    observations === nothing || (request["observations"] = as_observations(observations, noise))
    if (modes = pop!(request, "modes", nothing)) !== nothing
        method = something(get(request, "method", nothing), "adaptive")
        options = method isa Union{AbstractString,Symbol} ? ["name" => method] : named_items(method)
        request["method"] = Object([options; "modes" => modes])
    end
    return request
end

function method_name(request::Object)
    method = something(get(request, "method", nothing), "adaptive")
    return string(method isa Record ? get(Object(named_items(method)), "name", "adaptive") : method)
end
