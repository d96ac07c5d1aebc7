skip_if(!nzchar(Sys.getenv("MARGINALD_URL")), "MARGINALD_URL names no running service")

bounds <- list(mu = c(-Inf, Inf), rate = c(0, Inf))
log_density <- function(p) dnorm(p[["mu"]], 3, 2, log = TRUE) + dgamma(p[["rate"]], 4, 2, log = TRUE)
fit <- marginals(log_density, bounds, seed = 1)

test_that("the marginals and the evidence are the known ones", {
  expect_true(fit$converged)
  expect_lt(max(abs(fit$cdfs$rate[, "y"] - pgamma(fit$cdfs$rate[, "x"], 4, 2))), 0.01)
  expect_equal(summary(fit)$mean, c(3, 2), tolerance = 0.01)
  expect_equal(summary(fit)$q97.5[1], qnorm(0.975, 3, 2), tolerance = 0.01)
  expect_lt(abs(fit$log_evidence), 0.01)
  expect_identical(colnames(marginal(fit, "mu")), c("x", "y"))
})

test_that("numbers travel exactly, so a vectorised function gives the same result", {
  all_at_once <- function(p) dnorm(p[, "mu"], 3, 2, log = TRUE) + dgamma(p[, "rate"], 4, 2, log = TRUE)
  expect_identical(summary(marginals(all_at_once, bounds, vectorised = TRUE, seed = 1)), summary(fit))
  seen <- NULL
  marginals(function(p) {
    seen <<- p[["third"]]
    -p[["x"]]^2
  }, list(x = c(-Inf, Inf), third = 1 / 3))
  expect_identical(seen, 1 / 3)
})

test_that("it prints, plots, and gives draws that posterior reads", {
  expect_output(print(fit), "Converged after")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_invisible(plot(fit))
  expect_gt(attr(draws(fit), "effective"), 1000)
  skip_if_not_installed("posterior")
  expect_equal(as.numeric(posterior::summarise_draws(fit, "sd")$sd), c(2, 1), tolerance = 0.03)
})

test_that("an error in the function names the point, and the job can be taken up again", {
  fragile <- function(p) if (p[["mu"]] > 5) stop("too far") else log_density(p)
  error <- expect_error(marginals(fragile, bounds, seed = 1), "too far", class = "marginald_function_error")
  expect_gt(error$point[["mu"]], 5)
  expect_identical(summary(resume_job(error$job_id, log_density)), summary(fit))
  expect_error(marginals(function(p) c(1, 2), bounds), "must return 1 number")
})

test_that("a spent budget warns, and refine goes on from it", {
  expect_warning(early <- marginals(log_density, bounds, seed = 1, max_evaluations = 60), class = "marginald_not_converged")
  expect_error(refine(early), "Pass it to refine")
  expect_identical(summary(refine(early, log_density, max_evaluations = 1e5)), summary(fit))
})

test_that("the service's errors are raised with their codes", {
  expect_error(marginals(function(p) 0, "x"), class = "marginald_improper_posterior")
  expect_error(marginals(log_density, bounds, tolerence = 0.1), "Did you mean 'tolerance'")
  expect_error(fetch_job("absent"), class = "marginald_job_not_found")
})

test_that("derived quantities, latents and awkward names come back", {
  names <- c("\u03c3\u00b2", "=1+1")
  more <- function(p) {
    list(log_density = -sum(p^2) / 2, derived = c(sum = sum(p)), latents = list(z = c(mean = p[[1]], sd = 1)))
  }
  found <- marginals(more, names, initial = c(0.5, 0.5), tolerance = 0.05, seed = 1)
  expect_identical(summary(found)$variable, c(names, "sum", "z"))
  expect_equal(summary(found)$sd, c(1, 1, sqrt(2), sqrt(2)), tolerance = 0.05)
  expect_identical(names(draws(found)), c(names, "sum"))
})

test_that("a registered model takes a data frame", {
  id <- submit_job(model = "glm", data = list(table = cars, response = "dist"), seed = 1)
  expect_equal(summary(wait_for_job(id))$mean[2], coef(lm(dist ~ speed, cars))[[2]], tolerance = 0.01)
  gappy <- data.frame(y = c(1, NA, 3), x = factor(c("a", "b", "a")))
  expect_error(fit_model("glm", gappy), "Column 'y', row 2")
})
