"The marginal distributions of a log posterior, from a marginald service."
module Marginald

import HTTP, JSON, LogDensityProblems

export marginals, resume, refine, fit_model, submit_job, wait_for_job, marginal

const LONG_POLL_SECONDS = 20
const PATIENCE_SECONDS = 120

"A refused request, a failed job, or a failure of the log density. `code` is stable."
struct MarginaldError <: Exception
    code::String
    detail::String
end

Base.showerror(io::IO, e::MarginaldError) = print(io, e.detail, " [", e.code, "]")

"`result` is the service's whole reply, as a dictionary."
struct Fit
    id::String
    result::AbstractDict
end

mutable struct Service
    url::String
    key::String
    has_answered::Bool
end

function Service(url, key)
    url = something(url, get(ENV, "MARGINALD_URL", "http://127.0.0.1:8000"))
    return Service(rstrip(url, '/'), something(key, get(ENV, "MARGINALD_API_KEY", "")), false)
end

# Julia's JSON packages differ on infinities and matrices, so neither reaches them.
plain(x) = x
plain(::Missing) = nothing
plain(x::Symbol) = string(x)
plain(x::AbstractFloat) = isfinite(x) ? Float64(x) : string(Float64(x))
plain(x::Union{AbstractVector,Tuple}) = Any[plain(item) for item in x]
plain(x::AbstractMatrix) = Any[plain(row) for row in eachrow(x)]
plain(x::Union{AbstractDict,NamedTuple}) = Dict{String,Any}(string(k) => plain(v) for (k, v) in pairs(x))

"The reply's JSON, or `nothing` if it has no body. A service that has answered is waited for."
function call(service, method, path, body = nothing)
    headers = ["Content-Type" => "application/json"]
    push!(headers, "Idempotency-Key" => string(time_ns(), "-", getpid(), "-", gethostname()))
    isempty(service.key) || push!(headers, "Authorization" => "Bearer " * service.key)
    content = body === nothing ? "" : JSON.json(plain(body))
    deadline = time() + PATIENCE_SECONDS * service.has_answered
    while true
        response = try
            HTTP.request(method, service.url * path, headers, content;
                         status_exception = false, retry = false, readtimeout = 3 * LONG_POLL_SECONDS)
        catch e
            (interrupted(e) || time() >= deadline) && rethrow()
            nothing
        end
        if response !== nothing && (!(response.status in 502:504) || time() >= deadline)
            service.has_answered = true
            reply = isempty(response.body) ? nothing : JSON.parse(String(response.body))
            response.status < 300 && return reply
            throw(MarginaldError(reply["code"], reply["detail"]))
        end
        sleep(0.5)
    end
end

# HTTP.jl wraps what is thrown during a request.
interrupted(e) = e isa InterruptException || (hasproperty(e, :error) && interrupted(e.error))

as_function(f) = LogDensityProblems.capabilities(f) === nothing ? f : x -> LogDensityProblems.logdensity(f, x)

function records(parameters, initial)
    named = parameters isa NamedTuple ? collect(pairs(parameters)) : parameters
    list = [Dict{String,Any}("name" => string(name), "lower" => first(bounds), "upper" => last(bounds))
            for (name, bounds) in named]
    if initial !== nothing
        for (i, record) in enumerate(list)
            record["initial"] = initial isa NamedTuple ? get(initial, Symbol(record["name"]), nothing) : initial[i]
        end
    end
    return list
end

"""
    marginals(f, parameters; initial, url, api_key, progress, fields...)

The marginals of `f`, a function of a vector or a LogDensityProblems object, which runs here.
`parameters` is like `(mu = (-Inf, Inf), sigma = (0, Inf))`, or a vector of such pairs. `fields` go
into the request: `tolerance`, `seed`, `max_evaluations` and so on.
"""
function marginals(f, parameters = unbounded(f); initial = nothing, url = nothing, api_key = nothing,
                   progress = isinteractive(), fields...)
    id = submit_job(; url, api_key, pull = true, parameters = records(parameters, initial), fields...)
    return resume(id, f; url, api_key, progress)
end

unbounded(problem) = ["x[$i]" => (-Inf, Inf) for i in 1:LogDensityProblems.dimension(problem)]

"Submit a request made of these fields, and return the job's id."
submit_job(; url = nothing, api_key = nothing, fields...) =
    call(Service(url, api_key), "POST", "/v1/jobs", Dict(fields))["id"]

"The marginals of a registered model. A table is a named tuple of columns."
fit_model(model, data = nothing; url = nothing, api_key = nothing, fields...) =
    wait_for_job(submit_job(; url, api_key, model, data, fields...); url, api_key)

"Go on from an ended job with other `fields`. A pull job needs its function again."
function refine(job, f = nothing; url = nothing, api_key = nothing, progress = isinteractive(), fields...)
    old = job isa Fit ? job.id : job
    id = call(Service(url, api_key), "POST", "/v1/jobs/$old/refine", Dict(fields))["id"]
    return f === nothing ? wait_for_job(id; url, api_key) : resume(id, f; url, api_key, progress)
end

"Answer a pull job until it ends. Ctrl-C cancels it."
function resume(id, f; url = nothing, api_key = nothing, progress = isinteractive())
    service, log_density = Service(url, api_key), as_function(f)
    batches, claim = "/v1/jobs/$id/batches", "wait=$LONG_POLL_SECONDS"
    batch, done = nothing, 0
    while true
        try
            if batch === nothing
                batch = call(service, "POST", "$batches?$claim")
            else
                path = batches * "/" * batch["batch_id"]
                answers = [evaluate(service, path, log_density, Float64.(x)) for x in batch["points"]]
                done += length(answers)
                progress && print(stderr, "\r$done evaluations")
                batch = call(service, "PUT", "$path?next=true&$claim", answers)
            end
        catch e
            interrupted(e) && call(Service(url, api_key), "POST", "/v1/jobs/$id/cancel")
            code = e isa MarginaldError ? e.code : ""
            code == "job_ended" && break
            code in ("batch_already_answered", "batch_not_found") || rethrow()
            batch = nothing
        end
    end
    progress && println(stderr)
    return wait_for_job(id; url, api_key)
end

function evaluate(service, path, log_density, point)
    try
        return log_density(copy(point))
    catch e
        interrupted(e) && rethrow()
        call(service, "DELETE", path)
        id = split(path, "/")[4]
        detail = "The function failed at $point: $(sprint(showerror, e)). Mend it, and resume job $id."
        throw(MarginaldError("function_error", detail))
    end
end

"The result of a job, once it has ended."
function wait_for_job(id; url = nothing, api_key = nothing)
    service = Service(url, api_key)
    job = call(service, "GET", "/v1/jobs/$id")
    while job["ended_at"] === nothing
        job = call(service, "GET", "/v1/jobs/$id?wait=$LONG_POLL_SECONDS")
    end
    haskey(job, "error") && throw(MarginaldError(job["error"]["code"], job["error"]["detail"]))
    fit = Fit(id, call(service, "GET", "/v1/jobs/$id/result"))
    for warning in fit.result["warnings"]
        warning["blocking"] && @warn warning["message"]
    end
    return fit
end

everything(fit::Fit) = vcat(fit.result["marginals"], fit.result["derived"], fit.result["latents"])

"One marginal's table, as `(; x, density, cdf)`."
function marginal(fit::Fit, name)
    found = only(filter(each -> each["name"] == string(name), everything(fit)))
    return (x = Float64.(found["x"]), density = Float64.(found["density"]), cdf = Float64.(found["cdf"]))
end

"A row for each marginal, as `DataFrame` takes them."
function Base.summary(fit::Fit)
    return map(everything(fit)) do each
        q = each["quantiles"]
        (variable = each["name"], mean = something(each["mean"], missing), sd = something(each["sd"], missing),
         q2_5 = q["0.025"], q25 = q["0.25"], q50 = q["0.5"], q75 = q["0.75"], q97_5 = q["0.975"],
         mode = each["mode"], cdf_error = something(each["cdf_error"], missing))
    end
end

function Base.show(io::IO, ::MIME"text/plain", fit::Fit)
    verdict = fit.result["converged"] ? "Converged" : "Not converged"
    print(io, verdict, " after ", fit.result["evaluations"], " evaluations (job ", fit.id, ")")
    for row in first(summary(fit), 50)
        low, median, high = round.((row.q2_5, row.q50, row.q97_5); sigdigits = 4)
        print(io, "\n  ", row.variable, ": median ", median, ", 95% from ", low, " to ", high)
    end
end

end
