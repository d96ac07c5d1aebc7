# A job's result, as a value that needs no service.

"""
A job's result. Each field of it is a property, such as `converged`, `cdf_error`, `evaluations` and
`warnings`, and `result` is all of it as a dictionary. It holds its draws and its report, and no API
key, so it can be saved and used with no service.
"""
struct Fit
    id::String
    result::AbstractDict
    "Where it came from, or `nothing` for the local service, whose address may change."
    url::Union{String,Nothing}
    draw_columns::Union{Vector{Pair{String,Any}},Nothing}
    report::Union{String,Nothing}
end

Fit(id, result) = Fit(id, result, nothing, nothing, nothing)

# A fit that the first release saved ends after its result.
function Serialization.deserialize(from::Serialization.Serializer, ::Type{Fit})
    field() = Serialization.deserialize(from)
    id, result = field(), field()
    return eof(from.io) ? Fit(id, result) : Fit(id, result, field(), field(), field())
end

Base.propertynames(fit::Fit) = (:id, :result, Symbol.(keys(fit.result))...)

function Base.getproperty(fit::Fit, name::Symbol)
    result = getfield(fit, :result)
    name == :log_evidence && return result["log_evidence"]["value"]
    return haskey(result, string(name)) ? result[string(name)] : getfield(fit, name)
end

origin(service::Service) = service.is_local ? nothing : public_url(service)

"`causes` are the exceptions of the user's function, if it ran here."
function fetch_fit(service, id, causes = nothing)
    result = try
        call_json(service, "GET", job_path(id, "/result"))
    catch e
        has_code(e, "no_result") || rethrow()
        nothing
    end
    result === nothing && throw(job_failure(get_job(service, id), causes))
    columns = read_csv(call_service(service, "GET", job_path(id, "/draws.csv")))
    add_prediction_draws!(result, service, id)
    result["expires_at"] = get(get_job(service, id), "expires_at", nothing)
    report = Ref{Union{String,Nothing}}(nothing)  # the numbers are worth having without it
    if_possible(() -> report[] = call_service(service, "GET", job_path(id, "/report?standalone=true")))
    if !result["converged"]
        @warn join(["Not converged."; [each["message"] for each in result["warnings"] if each["blocking"]]], " ")
    end
    return Fit(id, result, origin(service), result["draws"]["names"] .=> last.(columns), report[])
end

function job_failure(job, causes)
    job_id = job["id"]
    haskey(job, "error") || return MarginaldError("no_result",
        "The job is $(job["status"]), so it has no result. interim(\"$job_id\") gives the answer so far."; job_id)
    code, detail, point = job["error"]["code"], job["error"]["detail"], get(job["error"], "point", nothing)
    (causes === nothing || code != "model_error") && return MarginaldError(code, detail; job_id, point)
    cause = point === nothing ? nothing : get(Dict(causes), Float64[point[name] for name in job["parameters"] if haskey(point, name)], nothing)
    detail *= "\nThe evaluations are kept$(until(job)). Once it is mended, resume(\"$job_id\", f) goes on."
    return MarginaldError("function_error", detail; job_id, point, cause)
end

everything(fit::Fit) = vcat(fit.marginals, fit.derived, fit.latents)

"One marginal's table, as `(; x, density, cdf)`."
function marginal(fit::Fit, name)
    for each in everything(fit)
        each["name"] == string(name) || continue
        return (x = Float64.(each["x"]), density = Float64.(each["density"]), cdf = Float64.(each["cdf"]))
    end
    why = haskey(get(fit.result, "fixed", Object()), string(name)) ? "It is fixed." : "summary(fit) lists them."
    throw(ArgumentError("There is no marginal $name. $why"))
end

function held(value, what)
    value === nothing || return value
    throw(MarginaldError("no_result", "This fit holds no $what. Once its job has succeeded, fetch_job gives a whole one."))
end

"""
Joint draws of equal weight, as a named tuple of columns. `fit.draws["effective"]` says how many
independent draws they are worth.
"""
draws(fit::Fit) = as_table(name => copy(column) for (name, column) in held(fit.draw_columns, "draws"))

"Write the report, one self-contained HTML page, and return the file's path."
save_report(fit::Fit, file) = (write(file, held(fit.report, "report")); file)

"A row for each marginal, as `DataFrame` takes them."
function Base.summary(fit::Fit)
    return map(everything(fit)) do each
        q = each["quantiles"]
        (variable = each["name"], mean = something(each["mean"], missing), sd = something(each["sd"], missing),
         q2_5 = q["0.025"], q25 = q["0.25"], q50 = q["0.5"], q75 = q["0.75"], q97_5 = q["0.975"],
         mode = each["mode"], cdf_error = something(each["cdf_error"], missing))
    end
end
