"""
A refused request, a failed job, or a failure of the log density. `code` is stable. `job_id`,
`point` and `cause`, the function's own exception, are `nothing` where there is none.
"""
struct MarginaldError <: Exception
    code::String
    detail::String
    job_id::Union{String,Nothing}
    point::Any
    cause::Any
end

MarginaldError(code, detail; job_id = nothing, point = nothing, cause = nothing) =
    MarginaldError(code, detail, job_id, point, cause)

function Base.showerror(io::IO, e::MarginaldError)
    print(io, e.detail, " [", e.code, "]")
    e.cause isa CapturedException && print(io, "\nCaused by: ", sprint(showerror, e.cause))
end

has_code(e, codes...) = e isa MarginaldError && e.code in codes

"Whether this is Ctrl-C, however a task or another process has wrapped it."
is_interrupt(e) = e isa InterruptException
is_interrupt(e::CapturedException) = is_interrupt(e.ex)
is_interrupt(e::CompositeException) = any(is_interrupt, e.exceptions)
is_interrupt(e::TaskFailedException) = is_interrupt(e.task.result)
is_interrupt(e::Distributed.RemoteException) = is_interrupt(e.captured)

"Call `f`, which tidies up, and go on even if the service cannot be reached."
function if_possible(f)
    try
        f()
        return true
    catch e
        e isa MarginaldError || rethrow()
        return false
    end
end
