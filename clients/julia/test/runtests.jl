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

function thrown(f)
    try
        f()
    catch e
        return e
    end
end

@testset "Marginald" verbose = true begin
    include("formats.jl")
    global FIT = marginals(log_density, BOUNDS; seed = 1)
    include("fits.jl")
    include("declarations.jl")
    include("failures.jl")
    include("parallel.jl")
end
