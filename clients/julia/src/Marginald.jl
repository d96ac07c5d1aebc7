"The marginal distributions of a log posterior, from a marginald service."
module Marginald

import Distributed, Downloads
using Printf: @printf, @sprintf

export marginals, resume, refine, fit_model, submit_job, wait_for_job, fetch_job, interim, cancel_job
export list_jobs, fetch_evaluations, marginal, draws, save_report, triangle, MarginaldError

include("errors.jl")
include("json.jl")
include("csv.jl")
include("local.jl")
include("service.jl")
include("parameters.jl")
include("request.jl")
include("density.jl")
include("engines.jl")
include("progress.jl")
include("pull.jl")
include("fit.jl")
include("triangle.jl")
include("jobs.jl")

__init__() = atexit(tell_of_open_jobs)

# What every job runs is compiled once, when the package is installed.
for (f, arguments) in (
    Service => (Nothing, Nothing), create_job => (Service, String, Object), to_json => (Object,),
    to_json => (Vector{Any},), declare => (Any, Any), fields_of => (String, Any),
    scalar_records => (String, Object, Vector{String}), finish => (Service, String, Bool, Any),
    answer_batches => (Service, String, InSession, Progress), hold! => (Puller, Object),
    call_batches => (Puller, String, String, Vector{Any}), start => (InSession, Vector{Vector{Float64}}, Nothing),
    fetch_fit => (Service, String, Vector{Pair{Vector{Float64},Any}}), shown => (Float64,),
)
    precompile(f, arguments)
end
read_csv("a,b\n1,2\n")

end
