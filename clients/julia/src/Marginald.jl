"Calibrate a simulator, or find the marginals of a log posterior, with a marginald service."
module Marginald

import Dates, Distributed, Downloads, Printf, Serialization
using Printf: @printf, @sprintf

export calibrate, marginals, resume, refine, fit_model, submit_job, wait_for_job, fetch_job, interim, cancel_job
export list_jobs, delete_job, export_job, import_job, fetch_evaluations
export marginal, draws, predictions, save_report, triangle, plot_predictions, MarginaldError

include("errors.jl")
include("json.jl")
include("csv.jl")
include("tables.jl")
include("local.jl")
include("service.jl")
include("parameters.jl")
include("density.jl")
include("outputs.jl")
include("observations.jl")
include("earlier.jl")
include("request.jl")
include("fingerprint.jl")
include("engines.jl")
include("progress.jl")
include("heartbeat.jl")
include("check.jl")
include("pull.jl")
include("fit.jl")
include("printing.jl")
include("predictions.jl")
include("pictures.jl")
include("contours.jl")
include("triangle.jl")
include("plot_predictions.jl")
include("jobs.jl")
include("transfer.jl")

__init__() = atexit(tell_of_open_jobs)

# What every job runs is compiled once, when the package is installed.
for (f, arguments) in (
    Service => (Nothing, Nothing), create_job => (Service, String, Object), to_json => (Object,),
    to_json => (Vector{Any},), declare => (Any, Any), fields_of => (String, Any),
    scalar_records => (String, Object, Vector{String}), finish => (Service, String, Bool, Any, Bool),
    answer_batches => (Service, String, Model, Progress, Bool), hold! => (Puller, Object),
    call_batches => (Puller, String, String, Vector{Any}), start => (InSession, Vector{Vector{Float64}}, Layout),
    fetch_fit => (Service, String, Vector{Pair{Vector{Float64},Any}}), shown => (Float64, Int),
    fingerprint => (Any,), describe => (IOBuffer, Any, IdDict{Any,Int}), start_heartbeat => (), run_check => (Service, String, Model),
)
    precompile(f, arguments)
end
read_csv("a,b\n1,2\n")

end
