@testset "the marginals, the draws and the evidence are the known ones" begin
    @test is_gamma(FIT)
    @test is_near(FIT, "mu", 3, 2)
    @test FIT.log_evidence ≈ log(sqrt(8π) * 6 / 16) atol = 0.01
    @test sum(draws(FIT).rate) / length(draws(FIT).rate) ≈ 2 atol = 0.05
    @test_throws "no marginal absent" marginal(FIT, :absent)
end

@testset "a saved fit needs no service, and holds no key" begin
    file = tempname()
    serialize(file, fetch_job(FIT.id; api_key = "a-secret-key"))
    @test !occursin("a-secret-key", read(file, String))
    withenv("MARGINALD_URL" => "not a URL") do
        saved = deserialize(file)
        @test draws(saved) == draws(FIT)
        @test occursin("<svg", read(save_report(saved, file), String))
        @test occursin(">rate</text>", repr("image/svg+xml", triangle(saved)))
    end
end

@testset "fits that the releases saved still load and print" begin
    for release in ("0b49dd2", "5f12c9a")
        saved = deserialize(joinpath(@__DIR__, "fit-$release.jls"))
        @test occursin("Converged after", repr("text/plain", saved)) && is_near(saved, "mu", 3, 2)
        @test_throws "come from calibrate" predictions(saved)
    end
end

@testset "a contour holds its share of the mass" begin
    xs, ys = eachcol(randn(Xoshiro(1), 4000, 2))
    density, (outer, inner) = Marginald.pair_density(xs, ys, [(-5, 5), (-5, 5)], 4000)
    area(polygon) = sum(a[1] * b[2] - a[2] * b[1] for (a, b) in zip(polygon, circshift(polygon, -1))) / 2
    @test sum(area, Marginald.polygons_above(density, inner)) * 0.2^2 ≈ -2π * log(0.32) rtol = 0.1
end

@testset "a job can be exported, deleted and imported" begin
    runs, file = fetch_evaluations(FIT), export_job(FIT, tempname())
    delete_job(FIT)
    @test thrown(() -> export_job(FIT, file)).code == "job_not_found"
    @test fetch_evaluations(import_job(file)) == runs
end

@testset "a client that waits says why, though it shows no bar" begin
    id, file = submit_job(pull = true, parameters = BOUNDS, seed = 1), tempname()
    Marginald.call_service(Marginald.Service(nothing, nothing), "POST", "/v1/jobs/$id/batches?wait=30&heartbeat=2.5")  # and then dies
    redirect_stdio(() -> resume(id, log_density; progress = false); stderr = file)
    @test occursin(r"is waiting.*another client", read(file, String))
end

@testset "a result with no bound prints, as do its search and its date of expiry" begin
    unbounded = deepcopy(FIT)
    unbounded.result["cdf_error"] = unbounded.marginals[1]["cdf_error"] = nothing
    @test occursin(r"mu .* -\n", repr("text/plain", unbounded))
    unbounded.result["expires_at"], unbounded.method["search"] = "2030-01-02T03:04:05Z", "Nine climbs agreed."
    @test occursin(r"Nine climbs agreed.*until 2030-01-02 03:04 UTC"s, repr("text/plain", unbounded))
    @test ismissing(row(unbounded, "mu").cdf_error)
end

@testset "a spent budget warns, and refine goes on from it" begin
    early = @test_logs (:warn, r"Not converged") marginals(log_density, BOUNDS; seed = 1, max_evaluations = 60, tolerance = 1e-4)
    @test !early.converged
    @test_throws "second argument" refine(early)
    @test is_gamma(refine(early, log_density; max_evaluations = 100_000, tolerance = 0.01))
end

@testset "a job can be listed, cancelled and taken up again" begin
    Random.seed!(1)
    id = submit_job(pull = true, parameters = [(name = "mu",), (name = "rate", lower = 0)], label = "to be cancelled")
    @test only(filter(job -> job.id == id, list_jobs(100))).label == "to be cancelled"
    @test thrown(() -> interim(id)).code == "no_interim"
    @test cancel_job(id) == "cancelled"
    @test thrown(() -> wait_for_job(id)).code == "no_result"
    resumed = resume(id, log_density)
    @test is_gamma(resumed)
    @test resumed.seed == rand(Random.seed!(1), 1:typemax(Int32))
end

@testset "a registered model takes columns, and a factor with its levels" begin
    group = (levels = ["8", "4"], values = repeat(["4", "8"], 20))
    y = repeat([5.0, 0.0, 6.0, 1.0], 10)
    fit = fit_model("glm", (table = (; y, group), response = "y"); modes = :one, seed = 1)
    @test [each.mean for each in summary(fit)[1:2]] ≈ [0.5, 5] atol = 0.03
end
