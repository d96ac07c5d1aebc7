# A callback in Julia: julia callback.jl 8100
# The posterior of callback.py. It needs HTTP.jl and JSON.jl, so the project's tests do not run it.

import HTTP, JSON

const TIMES = [28, 26, 33, 24, 34, -44, 27, 16, 40, -2]

log_density(mu, sigma) = -(length(TIMES) + 1) * log(sigma) - sum(abs2, TIMES .- mu) / (2 * sigma^2)

HTTP.serve("127.0.0.1", parse(Int, ARGS[1])) do request
    points = JSON.parse(String(request.body))["points"]
    values = [log_density(point...) for point in points]
    # JSON has no infinity, so it travels as text.
    spelled = [isfinite(value) ? value : string(value) for value in values]
    HTTP.Response(200, JSON.json(Dict("log_density" => spelled)))
end
