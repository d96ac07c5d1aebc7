line(x, days = 6) = (height = x[1] * (1:days), derived = (ends = x[1] * [1, 6],))
calibrated = calibrate(line, LINE_PRIORS, ON_LINE; modes = :one, seed = 1)

@testset "a calibration's marginals, bands and likelihoods are the known ones" begin
    mean, sd = slope_posterior()
    @test is_line(calibrated) && is_near(calibrated, "ends[2]", 6mean, 6sd)
    @test occursin(r"height \(5 of 6 values observed, normal\).*mode.*Log evidence: -"s, repr("text/plain", calibrated))
    bands = predictions(calibrated)
    @test isequal(bands.observed, HEIGHTS)
    @test bands.fitted_q50 ≈ mean * (1:6) rtol = 0.005
    @test bands.predictive_q97_5 - bands.predictive_q2_5 ≈ 3.92 * hypot.(sd * (1:6), 0.5) rtol = 0.05
    errors = HEIGHTS[1:5] - draws(calibrated).slope[7] * (1:5)
    @test draws(calibrated, :log_likelihood)[7, 1:5] ≈ -2 * errors .^ 2 .- log(0.5 * sqrt(2π)) rtol = 0.01
    @test count("<circle", plot_predictions(calibrated).svg) == 2 * 5 + 1  # data, residuals and the key
end

@testset "refine takes new data, with the same simulator only" begin
    longer = [HEIGHTS[1:5]; 12.4; 13.7]
    @test is_line(refine(calibrated, line; args = 7, observations = (height = longer,), noise = (sd = 0.5,)), longer)
    e = thrown(() -> refine(calibrated, x -> line(2x); observations = ON_LINE))
    @test (e.code, e.job_id) == ("model_changed", calibrated.id)
end

@testset "earlier runs come with their predictions" begin
    runs = map(column -> first(column, 20), fetch_evaluations(calibrated))
    for earlier_evaluations in (runs, (points = reshape(runs.slope, :, 1), predictions = runs.slope * (1:6)'))
        fit = calibrate(x -> x[1] * (1:6), LINE_PRIORS, ON_LINE; earlier_evaluations, modes = :one, seed = 2)
        @test is_line(fit) && fit.reused_evaluations > 0
    end
end

@testset "predictions of the wrong length or name are named" begin
    @test_throws "4 number(s) for the series height, which needs 6" calibrate(line, LINE_PRIORS, ON_LINE; args = 4)
    @test_throws "series height, only of Height" calibrate(x -> (Height = 1:6,), LINE_PRIORS, ON_LINE)
end
