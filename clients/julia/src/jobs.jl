# The calls that start, follow and stop jobs.

"The jobs that this process is following, each with what its `resume` needs besides the id."
const OPEN_JOBS = Dict{String,String}()
const OPEN_JOBS_LOCK = ReentrantLock()

"""
    marginals(f, parameters; initial, args, gradient, parallel, timeout, progress, url, api_key, fields...)

The marginals of the log density `f(x, args...)`, which runs here. It leaves out any prior that
`parameters` declares. A LogDensityProblems object may stand for it.

`parameters` is like `(mu = (-Inf, Inf), sigma = (0, Inf))`, or a vector of such pairs. `x` is a
vector in their order, or a named tuple if any of them is a vector, like `beta = (size = 5,)`.
`gradient` is a function of the same arguments, or `true` if `f` returns `(value, gradient)`.
`parallel` is `:threads`, `:distributed`, or a vector of workers. `fields` go into the request:
`tolerance`, `seed`, `modes`, `retries`, `on_error`, `earlier_evaluations` and so on.
"""
function marginals(@nospecialize(f), @nospecialize(parameters = unbounded(f)); initial = nothing, args = (),
                   gradient = nothing, parallel = nothing, timeout = nothing, progress = isinteractive(),
                   url = nothing, api_key = nothing, fields...)
    density = Density(f, args, gradient)
    request = Object(named_items(values(fields)))
    request["pull"], request["gradient"] = true, gradient
    gradient === nothing && has_own_gradient(density) && method_name(request) != "box" && (request["gradient"] = true)
    request = job_request(request, parameters, initial)
    check_dimension(density, length(get(request, "parameters", ())))
    model = Model(density, parallel, timeout)
    service = Service(url, api_key)
    return finish(service, create_job(service, "/v1/jobs", with_workers!(request, model))["id"], progress, model, false)
end

"""
    calibrate(simulate, parameters, observations; noise, keywords...)

The marginals of a simulator's parameters, and bands for what it predicts. `simulate(x, args...)`
returns a named tuple with a vector for each series, or the bare vector if there is one series.

`observations` is a vector, a named tuple of series, a table, or the path of a CSV file. A series is
its values, in which `missing` is predicted but not fitted, or a named tuple like
`(values = y, x = days, family = :negative_binomial, size = :phi)`. `noise` gives such fields to all
series, or by name to some. A parameter that a field names, like `phi`, is left out of `x`.
The other keywords are those of `marginals`.
"""
function calibrate(@nospecialize(simulate), @nospecialize(parameters), @nospecialize(observations); keywords...)
    observations === nothing && throw(ArgumentError("Give observations: a vector, a named tuple, a table or a file."))
    return marginals(simulate, parameters; observations, keywords...)
end

"Submit a request made of these fields, and return the job's id."
function submit_job(; parameters = nothing, initial = nothing, url = nothing, api_key = nothing, fields...)
    request = job_request(values(fields), parameters, initial)
    return create_job(Service(url, api_key), "/v1/jobs", request)["id"]
end

"The marginals of a registered model. A table is a named tuple of columns, or the text of a CSV file."
function fit_model(model, data = nothing; progress = isinteractive(), url = nothing, api_key = nothing, fields...)
    id = submit_job(; url, api_key, model, data, fields...)
    return finish(Service(url, api_key), id, progress, nothing, false)
end

"""
    refine(job, f; parameters, fields...)

Go on from an ended job with other `fields`, or other priors or bounds for some `parameters`, and
pay only for new points. A job whose function ran here needs it again, and is refused if the
function now gives other values. `observations` and `noise` replace a calibration's own. The rest is
as in `marginals`.
"""
function refine(job, @nospecialize(f = nothing); parameters = nothing, args = (), parallel = nothing,
                timeout = nothing, progress = isinteractive(), url = nothing, api_key = nothing, fields...)
    service = service_of(job, url, api_key)
    old, changes = get_job(service, job_id(job)), request_fields(values(fields))
    haskey(changes, "callback") || check_function(old, f)
    if parameters !== nothing
        changes["parameters"] = are_records(parameters) ? parameters : declare(parameters; existing = old["parameters"])[1]
    end
    model = model_for(old, f, args, get(fields, :gradient, nothing), parallel, timeout)
    # The function may now give longer series or a gradient, which only the new job can judge.
    has_new_outputs = haskey(changes, "observations") || haskey(changes, "gradient")
    has_new_outputs || haskey(changes, "callback") || check_model(service, old, model, progress)
    new = create_job(service, job_path(old["id"], "/refine"), with_workers!(changes, model))
    has_new_outputs && check_or_delete(service, new, old["id"], model, progress)
    return finish(service, new["id"], progress, model, false)
end

function check_or_delete(service, new, old_id, model, progress)
    try
        check_model(service, new, model, progress)
    catch e
        if_possible(() -> call_service(service, "DELETE", job_path(new["id"])))
        has_code(e, "model_changed") || rethrow()
        throw(MarginaldError(e.code, replace(e.detail, new["id"] => old_id); job_id = old_id, e.cause))
    end
end

"""
    resume(job, f)

Go on with a job that failed, was cancelled, or whose session ended. Several processes may do so at
once. A function that now gives other values is refused. The keywords are those of `marginals`.
"""
function resume(id, @nospecialize(f = nothing); args = (), gradient = nothing, parallel = nothing, timeout = nothing,
                progress = isinteractive(), url = nothing, api_key = nothing)
    service = service_of(id, url, api_key)
    job = get_job(service, job_id(id))
    check_function(job, f)
    model = model_for(job, f, args, gradient, parallel, timeout)
    check_model(service, job, model, progress)
    checked = job["id"]
    # The key leads everyone who resumes an ended job to one successor, and on to the latest.
    while job["status"] in ("failed", "cancelled")
        job = create_job(service, job_path(job["id"], "/refine"), Object(), "resume-" * job["id"])
    end
    # A successor that has ended asks for no points, so nothing else would check the function on it.
    job["id"] != checked && job["status"] == "succeeded" && check_model(service, job, model, progress)
    return finish(service, job["id"], progress, model, true)
end

"The result of a job, once it has ended. Ctrl-C leaves the job running."
function wait_for_job(id; progress = isinteractive(), url = nothing, api_key = nothing)
    service = service_of(id, url, api_key)
    follow(service, job_id(id), progress, nothing, false)
    return fetch_fit(service, job_id(id))
end

"The result of a job that has ended."
fetch_job(id; url = nothing, api_key = nothing) = fetch_fit(service_of(id, url, api_key), job_id(id))

"The best answer so far, also of a cancelled or failed job. It has no draws or report until the end."
function interim(job; url = nothing, api_key = nothing)
    service, id = service_of(job, url, api_key), job_id(job)
    try
        return Fit(id, call_json(service, "GET", job_path(id, "/interim")), origin(service), nothing, nothing)
    catch e
        has_code(e, "no_interim") && get_job(service, id)["status"] == "succeeded" || rethrow()
    end
    return fetch_fit(service, id)
end

"Stop a job, and return its status. Its evaluations are kept."
cancel_job(job; url = nothing, api_key = nothing) =
    call_json(service_of(job, url, api_key), "POST", job_path(job_id(job), "/cancel"))["status"]

"Delete a job with its evaluations. A fit of it stays whole, but can no longer be refined."
function delete_job(job; url = nothing, api_key = nothing)
    call_service(service_of(job, url, api_key), "DELETE", job_path(job_id(job)))
    return nothing
end

"A row for each of the newest jobs."
function list_jobs(limit = 20; url = nothing, api_key = nothing)
    return map(call_json(Service(url, api_key), "GET", "/v1/jobs?limit=$limit")["jobs"]) do job
        (id = job["id"], status = job["status"], label = something(job["label"], missing),
         parameters = String.(job["parameters"]), evaluations = job["progress"]["evaluations"],
         created_at = job["created_at"], expires_at = something(get(job, "expires_at", nothing), missing),
         stored_bytes = get(job, "stored_bytes", missing))
    end
end

"A job's points and values, as a named tuple of columns. They can be another job's `earlier_evaluations`."
fetch_evaluations(job; url = nothing, api_key = nothing) =
    as_table(read_csv(call_service(service_of(job, url, api_key), "GET", job_path(job_id(job), "/evaluations.csv"))))

job_id(job) = job isa Fit ? job.id : String(job)

# A fit remembers where it came from.
service_of(job, url, api_key) = Service(url === nothing && job isa Fit ? job.url : url, api_key)

check_function(job, @nospecialize f) = f === nothing && job["source"] == "pull" &&
    throw(ArgumentError("This job's function runs here. Pass it as the second argument."))

Model(density::Density, parallel, timeout) =
    Model(new_engine(density, parallel, timeout), fingerprint(Any[density.f, density.gradient, density.args]))

"The model that is handed to an existing job, or `nothing` if there is no function."
function model_for(job, @nospecialize(f), @nospecialize(args), @nospecialize(gradient), parallel, timeout)
    f === nothing && return nothing
    density = Density(f, args, gradient)
    check_dimension(density, length(job["parameters"]))
    return Model(density, parallel, timeout)
end

"With a pool, the method asks for enough points at a time to keep it busy."
function with_workers!(request::Object, model)
    model === nothing || width(model.engine) == 1 || get!(request, "workers", min(width(model.engine), MOST_WORKERS))
    return request
end

function finish(service::Service, id::String, progress::Bool, @nospecialize(model), takes_over::Bool)
    more = model === nothing ? "" : ", f"
    @lock OPEN_JOBS_LOCK OPEN_JOBS[id] = more
    causes = try
        follow(service, id, progress, model, takes_over)
    catch e
        is_interrupt(e) || rethrow()
        service.is_hurried = true
        is_cancelled = if_possible(() -> call_service(service, "POST", job_path(id, "/cancel")))
        tell_how_to_go_on(is_cancelled ? "Cancelled" : "Stopped", id, more, is_cancelled ? kept_until(service, id) : "")
        throw(InterruptException())
    finally
        @lock OPEN_JOBS_LOCK delete!(OPEN_JOBS, id)
    end
    return fetch_fit(service, id, causes)
end

"Returns when the job has ended. With a model, it returns the function's exceptions."
function follow(service::Service, id::String, progress::Bool, @nospecialize(model), takes_over::Bool)
    bar = Progress(service, id, progress)
    try
        model === nothing || return answer_batches(service, id, model, bar, takes_over)
        while look!(bar, 1)["ended_at"] === nothing
        end
    finally
        draw(bar, "", "\r")
    end
end

tell_how_to_go_on(what, id, more, until = "") = print(stderr,
    "\n$what, and the evaluations are kept$until.\ninterim(\"$id\") gives the answer so far, and\nresume(\"$id\"$more) goes on.\n")

# In a script, Ctrl-C ends Julia with no exception to catch.
tell_of_open_jobs() = foreach(((id, more),) -> tell_how_to_go_on("Stopped", id, more), OPEN_JOBS)
