using Marginald: fingerprint

offsets = [1.0, 2.0]
offset_sum(n) = n == 0 ? 0.0 : sum(each -> each + offsets[n], 1:2) + offset_sum(n - 1)

@testset "a fingerprint follows all that the function reads" begin
    before = fingerprint(Any[offset_sum, (Dict(:a => [1]), "text")])
    @test before == fingerprint(Any[offset_sum, (Dict(:a => [1]), "text")])
    @test before != fingerprint(Any[offset_sum, (Dict(:a => [2]), "text")])
    offsets[2] = 3
    @test before != fingerprint(Any[offset_sum, (Dict(:a => [1]), "text")])
    @test fingerprint(stdout) != fingerprint(stdout)
end

@testset "another function is refused before anything is stored or returned" begin
    runs = fetch_evaluations(FIT)
    shifted(x) = log_density(x + [1, 0])
    @test thrown(() -> refine(FIT, shifted)).code == thrown(() -> resume(FIT, shifted)).code == "model_changed"
    @test_throws "no licence" resume(FIT, x -> error("no licence"))
    @test fetch_evaluations(FIT) == runs
end

@testset "a gradient comes from a function or with the value, by name or in order" begin
    by_name(x) = (rate = 3 / x[2] - 2, mu = (3 - x[1]) / 4)
    fit = marginals(log_density, BOUNDS; gradient = by_name, modes = :one, seed = 1)
    runs = fetch_evaluations(fit)
    @test is_gamma(fit) && runs[Symbol("gradient[mu]")] ≈ (3 .- runs.mu) / 4
    @test is_gamma(resume(fit, x -> (log_density(x), [by_name(x).mu, by_name(x).rate])))
    @test_throws "gave no gradient" resume(fit, log_density)
    @test_throws "for the gradient, which needs 2" marginals(log_density, BOUNDS; gradient = x -> [1])
end
