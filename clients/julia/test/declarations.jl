@testset "vectors, fixed values, further arguments and derived quantities" begin
    seen = Ref(0.0)
    function centred(x, centres)
        seen[] = x.third
        return (log_density = -sum(abs2, x.β - centres) / 2, derived = (total = sum(x.β),))
    end
    fit = marginals(centred, (β = (size = 2,), third = 1 / 3); args = ([1, 5],), initial = (β = [0, 4],), modes = :one, seed = 1)
    @test is_near(fit, "β[2]", 5, 1) && is_near(fit, "total", 6, √2)
    @test seen[] == 1 / 3
    @test occursin("Fixed: third = 0.333", repr("text/plain", fit))
    @test count("<polyline", triangle(fit, [:β]).svg) == 2
end

@testset "a declared prior is added and normalised, and refine can change it" begin
    likelihood(x) = -(x[1] - 2)^2 / 2
    fit = marginals(likelihood, (mu = (family = :normal, sd = 1), u = (family = :uniform, lower = 1, upper = 3)); seed = 1)
    @test is_near(fit, "mu", 1, √0.5) && is_near(fit, "u", 2, √(1 / 3))
    @test fit.log_evidence ≈ -1 - log(2) / 2 atol = 0.02
    @test is_near(refine(fit, likelihood; parameters = (mu = (family = :normal, sd = 2),)), "mu", 1.6, √0.8)
end

@testset "a periodic parameter's mode may lie across its bounds" begin
    fit = marginals(x -> 8cos(x[1]), (phase = (lower = 0, upper = 2π, periodic = true),); seed = 1)
    table = marginal(fit, :phase)
    @test fit.converged && fit.periodic == ["phase"]
    @test table.cdf[searchsortedfirst(table.x, π)] ≈ 0.5 atol = 0.01
end

@testset "earlier evaluations come as a table, a file, or a matrix and its values" begin
    table = map(column -> first(column, 40), fetch_evaluations(FIT))
    file = tempname()
    write(file, "log_density,rate,mu\n" * join(map((cells...) -> join(cells, ","), table.log_density, table.rate, table.mu), "\n"))
    for earlier_evaluations in (table, file, (points = [table.mu table.rate], log_density = table.log_density))
        fit = marginals(log_density, BOUNDS; earlier_evaluations, modes = :one, seed = 2)
        @test is_gamma(fit) && fit.reused_evaluations > 0
    end
    @test_throws "no column mu" marginals(log_density, BOUNDS; earlier_evaluations = (; table.rate, table.log_density))
end

@testset "a slip in a declaration is named" begin
    @test_throws "size = 5" marginals(log_density, (beta = zeros(5),))
    @test_throws "family = :normal" marginals(log_density, (mu = (mean = 0, sd = 3),))
    @test_throws "lengths 2 and 3" marginals(log_density, (beta = (lower = [0, 0], size = 3),))
    @test_throws "`initial` needs" marginals(log_density, BOUNDS; initial = (nu = 1,))
    @test_throws "Give the parameters" marginals(log_density)
    @test_throws "must be a function" marginals(BOUNDS, BOUNDS)
    @test_throws "Did you mean 'tolerance'" marginals(log_density, BOUNDS; tolerence = 0.1)
end
