skip_without_service()

test_that("the marginals and the evidence are the known ones", {
  expect_cdf(fit, "rate", pgamma, 4, 2)
  expect_equal(summary(fit)$mean, c(3, 2), tolerance = 0.01)
  expect_equal(summary(fit)$q97.5[1], qnorm(0.975, 3, 2), tolerance = 0.01)
  expect_lt(abs(fit$log_evidence), 0.01)
  expect_identical(colnames(marginal(fit, "mu")), c("x", "y"))
})

test_that("numbers travel exactly, so a vectorised function gives the same result", {
  all_at_once <- function(p) dnorm(p[, "mu"], 3, 2, log = TRUE) + dgamma(p[, "rate"], 4, 2, log = TRUE)
  expect_identical(summary(marginals(all_at_once, bounds, vectorised = TRUE, seed = 1)), summary(fit))
  seen <- NULL
  found <- marginals(function(p) {
    seen <<- p[["third"]]
    -p[["x"]]^2
  }, list(x = c(-Inf, Inf), third = 1 / 3))
  expect_identical(seen, 1 / 3)
  expect_output(print(found), "Fixed: third = 0.333333")
})

test_that("a spent budget warns, and refine goes on from it", {
  expect_warning(early <- marginals(log_density, bounds, seed = 1, max_evaluations = 60, tolerance = 1e-4), class = "marginald_not_converged")
  expect_error(refine(early), "Pass it to refine")
  expect_cdf(refine(early, log_density, max_evaluations = 1e5, tolerance = 0.01), "rate", pgamma, 4, 2)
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

test_that("set.seed repeats a job", {
  seeds <- vapply(c(1, 1, 2), function(seed) {
    set.seed(seed)
    marginals(function(p) -p^2, "x", modes = "one")$seed
  }, 0)
  expect_identical(seeds == seeds[1], c(TRUE, TRUE, FALSE))
})

test_that("a job can be listed, cancelled and taken up again", {
  id <- submit_job(pull = TRUE, parameters = bounds, seed = 1, label = "to be cancelled")
  jobs <- list_jobs(100)
  expect_identical(jobs$label[jobs$id == id], "to be cancelled")
  expect_error(interim(id), class = "marginald_no_interim")
  expect_identical(cancel_job(id), "cancelled")
  expect_error(resume_job(id), "Pass it to resume_job")
  expect_cdf(resume_job(id, log_density), "mu", pnorm, 3, 2)
})

test_that("a job can be exported, deleted and imported", {
  id <- marginals(function(p) -p^2, "x", modes = "one")$id
  runs <- fetch_evaluations(id)
  file <- export_job(id, tempfile())
  delete_job(id)
  expect_error(export_job(id, file), class = "marginald_job_not_found")
  expect_identical(fetch_evaluations(import_job(file)), runs)
})

test_that("a client that waits says why, though it shows no bar", {
  id <- submit_job(pull = TRUE, parameters = "x", modes = "one", seed = 1)
  call_service(new_service(NULL, NULL), "POST", job_path(id, "/batches?wait=30&heartbeat=2")) # a client that then dies
  expect_message(resume_job(id, function(p) -p^2, progress = FALSE), "is waiting.*another client")
})

test_that("the progress line has the bound and the time left, once they are known", {
  job <- list(progress = list(stage = "sampling", evaluations = 1200, expected_evaluations = 2400, cdf_error = 0.031))
  expect_identical(progress_line(job, 2), "[=====     ] 1,200 evaluations, CDF error 0.031, about 10 min left")
  expect_identical(progress_line(list(progress = job$progress[1:2]), NaN), "sampling: 1,200 evaluations")
  shown <- capture_messages(marginals(function(p) -p^2, "x", modes = "one", progress = TRUE))
  expect_match(shown, "evaluations", all = FALSE)
})
