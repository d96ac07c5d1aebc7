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

end
