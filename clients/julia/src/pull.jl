# Claim a pull job's batches and answer them, until the job ends.
#
# Each worker of the engine gets a batch of its own, and another as soon as it has answered, so a
# slow point holds up only its own worker.

# How often leases are renewed and a cancel is noticed.
const TICK_SECONDS = 1
const MOST_CAUSES = 1000
const MOST_WORKERS = 8192

struct Batch
    points::Vector{Vector{Float64}}
    work::Any
end

struct Puller
    service::Service
    id::String
    model::Model
    heartbeat::Union{Base.Process,Nothing}
    held::Dict{String,Batch}
    "The function's latest exceptions, with their points."
    causes::Vector{Pair{Vector{Float64},Any}}
end

"""
Returns the function's latest exceptions. With `takes_over`, the first claim frees the leases of
clients that may have died unnoticed.
"""
function answer_batches(service, id, model::Model, bar, takes_over::Bool)
    puller = Puller(service, id, model, start_heartbeat(), Dict(), [])
    try
        takes_over && hold!(puller, call_batches(puller, "POST", claim_query(puller) * "&take_over=true"))
        keep_busy(puller, bar)
    catch e
        stop_heartbeat(puller.heartbeat)
        has_code(e, "job_ended") && return puller.causes
        service.is_hurried = true
        save_finished(puller)
        is_interrupt(e) ? rethrow() : give_up(puller, e)
    finally
        stop!(model.engine)
    end
end

function keep_busy(puller::Puller, bar)
    ticked, may_claim = time(), true
    while true
        if time() - ticked >= TICK_SECONDS
            ticked, may_claim = time(), true
            is_full = !isempty(puller.held) && !has_room(puller)
            is_full && call_batches(puller, "POST", claim_query(puller) * "&max_points=0")
        end
        if has_room(puller) && (may_claim || isempty(puller.held))
            may_claim = hold!(puller, call_batches(puller, "POST", claim_query(puller)))
        elseif (batch_id = findfirst(batch -> is_done(batch.work), puller.held)) !== nothing
            may_claim = send_answers!(puller, batch_id)
        else
            # Ctrl-C goes to the task that ran last, so this one looks often in place of waiting.
            sleep(LOOK_SECONDS)
        end
        update!(bar, isempty(puller.held))
    end
end

# The service asks for a check when another function has joined the job first.
function call_batches(puller::Puller, method, rest, body = nothing)
    send() = call_json(puller.service, method, batches_path(puller, rest), body)
    try
        return send()
    catch e
        has_code(e, "check_needed") && !puller.service.is_hurried || rethrow()
    end
    run_check(puller.service, puller.id, puller.model)
    return send()
end

function batches_path(puller::Puller, rest)
    promise = is_beating(puller.heartbeat) ? "&heartbeat=$BEAT_SECONDS" : ""
    return job_path(puller.id, "/batches$rest$('?' in rest ? '&' : '?')fingerprint=$(puller.model.fingerprint)$promise")
end

# With no worker left it still claims one batch, which fails with the reason.
room(puller::Puller) = clamp(width(puller.model.engine), 1, MOST_WORKERS)
has_room(puller::Puller) = length(puller.held) < room(puller)

# The next round comes only after our answers, so we must not wait while we hold any batch.
claim_query(puller::Puller, holding = keys(puller.held)) =
    "?workers=$(room(puller))&" * (isempty(holding) ? "wait=1" : "holding=" * join(holding, ","))

"Begin to evaluate a batch. Returns whether there was a new one."
function hold!(puller::Puller, batch)
    (batch === nothing || haskey(puller.held, batch["batch_id"])) && return false
    holding = join([keys(puller.held)..., batch["batch_id"]], ",")
    renew!(puller.heartbeat, puller.service, batches_path(puller, "?max_points=0&holding=$holding"))
    points = points_of(batch)
    puller.held[batch["batch_id"]] = Batch(points, start(puller.model.engine, points, Layout(batch)))
    return true
end

points_of(batch) = Vector{Float64}[point for point in batch["points"]]

"Send a batch's answers, and begin the next batch. Returns whether there may be more."
function send_answers!(puller::Puller, batch_id)
    batch = puller.held[batch_id]
    records = Any[record!(puller, point, answer) for (point, answer) in zip(batch.points, answers_of(batch.work))]
    others = setdiff(keys(puller.held), [batch_id])
    query = length(others) < room(puller) ? claim_query(puller, others) * "&next=true" : ""
    following = try
        call_batches(puller, "PUT", "/$batch_id$query", records)
    catch e
        has_code(e, "batch_already_answered", "batch_not_found") || rethrow()
        nothing
    end
    delete!(puller.held, batch_id)
    return hold!(puller, following)
end

record!(::Puller, point, answer::Encoded) = answer

function record!(puller::Puller, point, failure::Failure)
    length(push!(puller.causes, point => failure.cause)) > MOST_CAUSES && popfirst!(puller.causes)
    return as_record(failure)
end

as_record(answer::Encoded) = answer
as_record(failure::Failure) = Object("log_density" => nothing, "error" => failure.message)

"Send the answers that are in hand. Errors are left out, since stopping may have caused them."
function save_finished(puller::Puller)
    for (batch_id, batch) in puller.held
        is_done(batch.work) && !(batch.work isa Task && istaskfailed(batch.work)) || continue
        answers = answers_of(batch.work)
        all(answer -> answer isa Encoded, answers) && if_possible(() -> call_batches(puller, "PUT", "/$batch_id", answers))
    end
end

"Leave the job open for another client, with the reason on its page."
function give_up(puller::Puller, e)
    code, reason = e isa MarginaldError ? (e.code, e.detail) : ("function_error", sprint(showerror, e))
    for batch_id in keys(puller.held)
        if_possible(() -> call_batches(puller, "DELETE", "/$batch_id?error=" * escape_url(first(reason, LONGEST_MESSAGE))))
    end
    code == "model_changed" && throw(e)
    detail = "$reason\nThe job is kept$(kept_until(puller.service, puller.id)), and resume(\"$(puller.id)\", f) goes on with it."
    throw(MarginaldError(code, detail; job_id = puller.id, cause = e))
end
