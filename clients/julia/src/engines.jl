# Where the function runs. An engine has a `width`, which is how many batches it can take at once,
# and `start` begins one. That gives work, for `is_done` and `answers_of`.

const LOOK_SECONDS = 0.005
# How long a worker that has timed out may take to exit by itself.
const GRACE_SECONDS = 1

struct InSession
    density::Density
end

struct OnThreads
    density::Density
    is_closed::Threads.Atomic{Bool}
end

struct OnWorkers
    "By worker, the function as it is kept there."
    densities::Dict{Int,Distributed.Future}
    idle::Vector{Int}
    timeout::Float64
    "Why each worker that is gone was lost."
    losses::Vector{String}
    is_closed::Threads.Atomic{Bool}
end

function new_engine(density::Density, parallel, timeout)
    is_remote = parallel === :distributed || parallel isa AbstractVector{<:Integer}
    timeout === nothing || is_remote && timeout isa Real && timeout > 0 || throw(ArgumentError(
        "`timeout` must be seconds above 0, and needs `parallel = :distributed`: Julia cannot stop a task."))
    parallel === nothing && return InSession(density)
    is_remote && return OnWorkers(density, parallel === :distributed ? Distributed.workers() : parallel, timeout)
    parallel === :threads || throw(ArgumentError("`parallel` must be :threads, :distributed, or a vector of workers."))
    Threads.nthreads() == 1 && @warn "Julia has one thread. Start it with `--threads auto`."
    return OnThreads(density, Threads.Atomic{Bool}(false))
end

function OnWorkers(density::Density, workers, timeout)
    workers = setdiff(workers, Distributed.myid())
    isempty(workers) && throw(ArgumentError("There are no workers. Call Distributed.addprocs first."))
    package = Base.PkgId(@__MODULE__)
    densities = try
        asyncmap(workers) do worker
            Distributed.remotecall_wait(Base.require, worker, package)
            Distributed.remotecall_wait(identity, worker, density)
        end
    catch e
        is_interrupt(e) && rethrow()
        detail = "A worker could not take the function. Define it with @everywhere."
        throw(MarginaldError("function_error", detail; cause = CapturedException(e, [])))
    end
    return OnWorkers(Dict(zip(workers, densities)), workers, something(timeout, Inf), [], Threads.Atomic{Bool}(false))
end

width(::InSession) = 1
width(::OnThreads) = Threads.nthreads()
width(engine::OnWorkers) = length(engine.densities)

"No further point is begun."
stop!(::InSession) = nothing
stop!(engine) = engine.is_closed[] = true

# It runs here and now, so that Ctrl-C and a debugger reach the function.
function start(engine::InSession, points, layout)
    return Some([evaluate(engine.density, point, layout) for point in points])
end

function start(engine::OnThreads, points, layout)
    return Threads.@spawn [evaluate(engine.density, point, layout) for point in while_open(engine, points)]
end

start(engine::OnWorkers, points, layout) =
    @async [evaluate_remotely(engine, point, layout) for point in while_open(engine, points)]

while_open(engine, points) = Iterators.takewhile(_ -> !engine.is_closed[], points)

is_done(work::Task) = istaskdone(work)
is_done(::Some) = true

answers_of(work::Task) = istaskfailed(work) ? throw(work.result) : fetch(work)
answers_of(work::Some) = something(work)

function evaluate_kept(kept::Distributed.Future, point, layout, timeout)
    density = fetch(kept)
    end_process_after(isfinite(timeout) ? timeout + GRACE_SECONDS : 0)
    try
        return portable(evaluate(density, point, layout))
    finally
        end_process_after(0)
    end
end

# `rmprocs` only asks a worker to exit, and a busy one does not listen. The system's alarm ends it
# whatever it is doing, and on whichever machine. A time of 0 cancels the alarm.
function end_process_after(seconds)
    @static Sys.isunix() && ccall(:alarm, Cuint, (Cuint,), ceil(Cuint, min(seconds, typemax(Int32))))
end

# An exception may hold what cannot be sent, such as a type that only the worker knows.
portable(answer::Encoded) = answer
portable(failure::Failure) =
    Failure(failure.message, CapturedException(ErrorException(sprint(showerror, failure.cause)), []))

# A point whose worker is lost is an error. The service asks for it again as often as `retries` allows.
function evaluate_remotely(engine::OnWorkers, point, layout)
    while isempty(engine.idle)
        width(engine) == 0 && error("Every worker is gone: $(join(unique(engine.losses), "; ")).")
        sleep(LOOK_SECONDS)
    end
    worker = popfirst!(engine.idle)
    if !(worker in Distributed.procs())
        lose!(engine, worker, "it was removed")
        return evaluate_remotely(engine, point, layout)
    end
    kept = engine.densities[worker]
    call = @async Distributed.remotecall_fetch(evaluate_kept, worker, kept, point, layout, engine.timeout)
    if isfinite(engine.timeout) && timedwait(() -> istaskdone(call), engine.timeout; pollint = LOOK_SECONDS) != :ok
        Distributed.rmprocs(worker; waitfor = 0)
        return lose!(engine, worker, "it gave no answer within $(engine.timeout) s")
    end
    try
        answer = fetch(call)
        push!(engine.idle, worker)
        return answer
    catch
        istaskfailed(call) && call.result isa Union{Distributed.ProcessExitedException,Base.IOError} || rethrow()
    end
    return lose!(engine, worker, "its process ended")
end

function lose!(engine::OnWorkers, worker, why)
    delete!(engine.densities, worker)
    push!(engine.losses, why)
    return Failure("Error: $why", nothing)
end
