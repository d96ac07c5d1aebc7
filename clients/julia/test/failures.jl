fragile(x) = x[1] > 5 ? throw(DomainError(x[1], "too far")) : log_density(x)

@testset "an error where there is mass names the point, and the job can be taken up again" begin
    e = thrown(() -> marginals(fragile, BOUNDS; seed = 1))
    @test e.code == "function_error" && occursin("too far", e.detail)
    @test e.cause.ex.val == e.point["mu"] > 5
    @test is_gamma(resume(e.job_id, log_density))
end

@testset "with on_error = :zero it is zero density, with one warning" begin
    fit = marginals(fragile, BOUNDS; on_error = :zero, seed = 1)
    @test is_gamma(fit) && row(fit, "mu").q97_5 < 5
    @test occursin("too far", only(filter(each -> each["code"] == "model_errors", fit.warnings))["message"])
end

@testset "a function that returns no number is stopped at once" begin
    calls = Ref(0)
    for value in (nothing, "1", [1, 2], (logdensity = 1,))
        calls[] = 0
        @test_throws "must return a number" marginals(x -> (calls[] += 1; value), BOUNDS)
        @test calls[] < 50
    end
end

@testset "an answer that the service refuses shows on the job, which is kept" begin
    e = thrown(() -> marginals(x -> (log_density = 0.0, derived = (a = "text",)), BOUNDS))
    @test e.code == "invalid_answer"
    @test occursin("derived", Marginald.get_job(Marginald.Service(nothing, nothing), e.job_id)["client_error"])
    @test is_gamma(resume(e.job_id, log_density))
end
