skip_without_service()

with_ends <- function(p) list(height = line(p), derived = list(ends = line(p)[c(1, 6)]))
delayedAssign("calibrated", calibrate(with_ends, line_priors, on_line, modes = "one", seed = 1))
slope <- slope_posterior()
y <- on_line$height$values[1:5]

test_that("the marginals, the bands and the residuals are the known ones", {
  expect_line(calibrated)
  expect_cdf(calibrated, "ends[2]", pnorm, 6 * slope[["mean"]], 6 * slope[["sd"]])
  expect_output(print(calibrated), "height \\(5 of 6 values observed, normal\\).*mode.*Log evidence: -")

  spread <- sqrt((days * slope[["sd"]])^2 + 0.25)
  bands <- predict(calibrated)
  expect_equal(bands[c("x", "observed")], data.frame(x = days, observed = c(y, NA)))
  expect_equal(bands$upr - bands$lwr, 2 * qnorm(0.975) * spread, tolerance = 0.05)
  narrow <- predict(calibrated, "height", "confidence", level = 0.8)
  expect_equal(narrow$upr - narrow$lwr, 2 * qnorm(0.9) * days * slope[["sd"]], tolerance = 0.1)
  expect_equal(fitted(calibrated), stats::setNames(1:5 * slope[["mean"]], sprintf("height[%d]", 1:5)), tolerance = 0.005)
  expect_equal(unname(residuals(calibrated)), (y - 1:5 * slope[["mean"]]) / 0.5, tolerance = 0.2)
  expect_warning(simulated <- simulate(calibrated, 5000, seed = 1), "are repeats")
  expect_equal(unname(apply(simulated, 1, sd)), spread[1:5], tolerance = 0.15)
  expect_error(predict(calibrated, newdata = cars), "To forecast")
  expect_error(fitted(calibrated, "weight"), "no series 'weight'")
})

test_that("loo and bayesplot work on a fit", {
  for (package in c("loo", "bayesplot", "rstantools")) skip_if_not_installed(package)
  expect_equal(unname(rstantools::log_lik(calibrated)[7, ]), dnorm(y, draws(calibrated)$slope[7] * 1:5, 0.5, log = TRUE), tolerance = 0.01)
  exact <- vapply(1:5, function(day) {
    others <- slope_posterior(replace(y, day, NA))
    dnorm(y[day], day * others[["mean"]], sqrt((day * others[["sd"]])^2 + 0.25), log = TRUE)
  }, 0)
  expect_equal(suppressWarnings(loo::loo(calibrated))$estimates["elpd_loo", 1], sum(exact), tolerance = 0.1)
  intervals <- bayesplot::ppc_intervals_data(observed(calibrated), t(simulate(calibrated, 80, seed = 1)))
  expect_equal(intervals$m, unname(fitted(calibrated)), tolerance = 0.03)
  expect_length(unique(bayesplot::pp_check(calibrated)$data$rep_id), 51)
})

test_that("the plot of the bands names each series, and leaves the device as it was", {
  grDevices::pdf(file <- tempfile(), compress = FALSE, useKerning = FALSE)
  plot_predictions(calibrated, xlab = "Day", log = "y")
  expect_identical(graphics::par("mfrow"), c(1L, 1L))
  grDevices::dev.off()
  for (label in c("height", "Day", "Residual")) expect_true(any(grepl(label, readLines(file, warn = FALSE), useBytes = TRUE)))
})

test_that("refine takes new data, with the same simulator only", {
  longer <- c(y, 12.4, 13.7)
  seven <- function(p, observations = NULL) list(height = p[["slope"]] * 1:7, derived = with_ends(p)$derived)
  table <- data.frame(day = 1:7, height = longer)
  expect_line(refine(calibrated, seven, observations = table, noise = list(sd = 0.5)), longer)
  expect_error(refine(calibrated, with_ends, observations = table, noise = list(sd = 0.5)), "6 number.* 'height', which needs 7")
  steeper <- function(p) with_ends(2 * p)
  error <- expect_error(refine(calibrated, steeper, observations = on_line), class = "marginald_model_changed")
  expect_identical(error$job_id, calibrated$id)
})

test_that("a parameter of the noise never reaches the simulator, which may be vectorised", {
  both <- function(p) {
    stopifnot(identical(colnames(p), "slope"))
    list(up = outer(p[, "slope"], 1:5), down = outer(-p[, "slope"], 1:5))
  }
  priors <- list(slope = c(-10, 10), sigma = ~ loguniform(0.01, 100))
  found <- calibrate(both, priors, list(up = y, down = -y), noise = list(sd = "sigma"), vectorised = TRUE, modes = "one", seed = 1)
  classical <- summary(lm(c(y, y) ~ 0 + c(1:5, 1:5)))$coefficients
  expect_cdf(found, "slope", function(x) pt((x - classical[1]) / classical[2], 9))
  expect_identical(colnames(log_lik(found, "down")), sprintf("down[%d]", 1:5))
})

test_that("earlier runs come with their predictions", {
  runs <- utils::head(fetch_evaluations(calibrated), 20)
  utils::write.csv2(runs, file <- tempfile())
  for (earlier in list(file, list(points = runs["slope"], predictions = outer(runs$slope, days)))) {
    found <- calibrate(line, line_priors, on_line, earlier_evaluations = earlier, modes = "one", seed = 2)
    expect_line(found)
    expect_gt(found$reused_evaluations, 0)
  }
})

test_that("predictions of the wrong length or name are named", {
  expect_error(calibrate(function(p) 1:4, line_priors, on_line), "4 number.* 'height', which needs 6")
  expect_error(calibrate(function(p) list(Height = days), line_priors, on_line), "series 'height', only of 'Height'")
  expect_error(marginals(line, line_priors), "use calibrate")
})
