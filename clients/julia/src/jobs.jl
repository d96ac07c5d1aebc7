# The calls that start, follow and stop jobs.

"The jobs that this process is following, each with what its `resume` needs besides the id."
const OPEN_JOBS = Dict{String,String}()
const OPEN_JOBS_LOCK = ReentrantLock()

"""
    marginals(f, parameters; initial, args, parallel, timeout, progress, url, api_key, fields...)

The marginals of the log density `f(x, args...)`, which runs here. It leaves out any prior that
`parameters` declares. A LogDensityProblems object may stand for it.

`parameters` is like `(mu = (-Inf, Inf), sigma = (0, Inf))`, or a vector of such pairs. `x` is a
vector in their order, or a named tuple if any of them is a vector, like `beta = (size = 5,)`.
`parallel` is `:threads`, `:distributed`, or a vector of workers. `fields` go into the request:
`tolerance`, `seed`, `modes`, `on_error`, `earlier_evaluations` and so on.
"""
function marginals(@nospecialize(f), @nospecialize(parameters = unbounded(f)); initial = nothing, args = (),
                   parallel = nothing, timeout = nothing, progress = isinteractive(), url = nothing,
                   api_key = nothing, fields...)
    request = job_request((; pull = true, fields...), parameters, initial)
    engine = engine_for(f, args, parallel, timeout)
    service = Service(url, api_key)
    return finish(service, create_job(service, "/v1/jobs", request)["id"], progress, engine)
end

"Submit a request made of these fields, and return the job's id."
function submit_job(; parameters = nothing, initial = nothing, url = nothing, api_key = nothing, fields...)
    request = job_request(values(fields), parameters, initial)
    return create_job(Service(url, api_key), "/v1/jobs", request)["id"]
end

"The marginals of a registered model. A table is a named tuple of columns, or the text of a CSV file."
function fit_model(model, data = nothing; progress = isinteractive(), url = nothing, api_key = nothing, fields...)
    id = submit_job(; url, api_key, model, data, fields...)
    return finish(Service(url, api_key), id, progress, nothing)
end

"""
    refine(job, f; parameters, fields...)

Go on from an ended job with other `fields`, or other priors or bounds for some `parameters`, and
pay only for new points. A job whose function ran here needs it again. The rest is as in `marginals`.
"""
function refine(job, @nospecialize(f = nothing); parameters = nothing, args = (), parallel = nothing,
                timeout = nothing, progress = isinteractive(), url = nothing, api_key = nothing, fields...)
    service = service_of(job, url, api_key)
    old, changes = get_job(service, job_id(job)), request_fields(values(fields))
    haskey(changes, "callback") || check_function(old, f)
    if parameters !== nothing
        changes["parameters"] = are_records(parameters) ? parameters : declare(parameters; existing = old["parameters"])[1]
    end
    engine = engine_for(f, args, parallel, timeout)
    return finish(service, create_job(service, job_path(old["id"], "/refine"), changes)["id"], progress, engine)
end

"""
    resume(job, f)

Go on with a job that failed, was cancelled, or whose session ended. Several processes may do so at
once. The keywords are those of `marginals`.
"""
function resume(id, @nospecialize(f = nothing); args = (), parallel = nothing, timeout = nothing,
                progress = isinteractive(), url = nothing, api_key = nothing)
    service = service_of(id, url, api_key)
    job = get_job(service, job_id(id))
    check_function(job, f)
    engine = engine_for(f, args, parallel, timeout)
    # The key leads everyone who resumes an ended job to one successor, and on to the latest.
    while job["status"] in ("failed", "cancelled")
        job = create_job(service, job_path(job["id"], "/refine"), Object(), "resume-" * job["id"])
    end
    return finish(service, job["id"], progress, engine)
end

"The result of a job, once it has ended. Ctrl-C leaves the job running."
function wait_for_job(id; progress = isinteractive(), url = nothing, api_key = nothing)
    service = service_of(id, url, api_key)
    follow(service, job_id(id), progress, nothing)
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

"A row for each of the newest jobs."
function list_jobs(limit = 20; url = nothing, api_key = nothing)
    return map(call_json(Service(url, api_key), "GET", "/v1/jobs?limit=$limit")["jobs"]) do job
        (id = job["id"], status = job["status"], label = something(job["label"], missing),
         parameters = String.(job["parameters"]), evaluations = job["progress"]["evaluations"],
         created_at = job["created_at"])
    end
end

"A job's points and values, as a named tuple of columns. They can be another job's `earlier_evaluations`."
fetch_evaluations(job; url = nothing, api_key = nothing) =
    as_table(read_csv(call_service(service_of(job, url, api_key), "GET", job_path(job_id(job), "/evaluations.csv"))))

job_id(job) = job isa Fit ? job.id : String(job)

# A fit remembers where it came from.
service_of(job, url, api_key) = Service(url === nothing && job isa Fit ? job.url : url, api_key)

check_function(job, @nospecialize f) = f === nothing && job["source"] == "pull" &&
    throw(ArgumentError("This job's log density runs here. Pass it as the second argument."))

engine_for(@nospecialize(f), @nospecialize(args), parallel, timeout) =
    f === nothing ? nothing : new_engine(Density(f, args), parallel, timeout)

function finish(service::Service, id::String, progress::Bool, @nospecialize engine)
    more = engine === nothing ? "" : ", f"
    @lock OPEN_JOBS_LOCK OPEN_JOBS[id] = more
    causes = try
        follow(service, id, progress, engine)
    catch e
        is_interrupt(e) || rethrow()
        service.is_hurried = true
        is_cancelled = if_possible(() -> call_service(service, "POST", job_path(id, "/cancel")))
        tell_how_to_go_on(is_cancelled ? "Cancelled" : "Stopped", id, more)
        throw(InterruptException())
    finally
        @lock OPEN_JOBS_LOCK delete!(OPEN_JOBS, id)
    end
    return fetch_fit(service, id, causes)
end

"Returns when the job has ended. With an engine, it returns the function's exceptions."
function follow(service::Service, id::String, progress::Bool, @nospecialize engine)
    bar = Progress(service, id, progress)
    try
        engine === nothing || return answer_batches(service, id, engine, bar)
        while look!(bar, 1)["ended_at"] === nothing
        end
    finally
        draw(bar, "", "\r")
    end
end

tell_how_to_go_on(what, id, more) = print(stderr,
    "\n$what, and the evaluations are kept.\ninterim(\"$id\") gives the answer so far, and\nresume(\"$id\"$more) goes on.\n")

# In a script, Ctrl-C ends Julia with no exception to catch.
tell_of_open_jobs() = foreach(((id, more),) -> tell_how_to_go_on("Stopped", id, more), OPEN_JOBS)
