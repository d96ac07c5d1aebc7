# These need a running service, named by MARGINALD_URL.

using Distributed, Marginald, Random, Serialization, Test

const BOUNDS = (mu = (-Inf, Inf), rate = (0, Inf))

log_density(x) = -(x[1] - 3)^2 / 8 + 3 * log(x[2]) - 2 * x[2]
gamma_cdf(x) = 1 - exp(-2x) * (1 + 2x + 2x^2 + 4x^3 / 3)

function is_gamma(fit, name = :rate)
    table = marginal(fit, name)
    return fit.converged && maximum(abs, table.cdf - gamma_cdf.(table.x)) < 0.01
end

row(fit, name) = only(filter(each -> each.variable == name, summary(fit)))
is_near(fit, name, mean, sd) = abs(row(fit, name).mean - mean) < 0.03sd && abs(row(fit, name).sd - sd) < 0.03sd

# A line through the origin with known noise and a normal prior, so that all about it is normal.
const HEIGHTS = [2.3, 3.6, 6.4, 7.9, 9.7, missing]
const LINE_PRIORS = (slope = (family = :normal, mean = 0, sd = 10),)
const ON_LINE = (height = (values = HEIGHTS, sd = 0.5),)

function slope_posterior(y = HEIGHTS)
    precision = 1 / 100 + sum(abs2, findall(!ismissing, y)) / 0.25
    return sum(skipmissing(eachindex(y) .* y)) / 0.25 / precision, 1 / sqrt(precision)
end

is_line(fit, y = HEIGHTS) = fit.converged && is_near(fit, "slope", slope_posterior(y)...)

function thrown(f)
    try
        f()
    catch e
        return e
    end
end

@testset "Marginald" verbose = true begin
    include("formats.jl")
    include("observations.jl")
    global FIT = marginals(log_density, BOUNDS; seed = 1)
    include("fits.jl")
    include("declarations.jl")
    include("failures.jl")
    include("changes.jl")
    include("calibration.jl")
    include("parallel.jl")
end
