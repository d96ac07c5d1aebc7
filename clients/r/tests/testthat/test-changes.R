test_that("a fingerprint follows the function's code, and all that it reads", {
  data <- 1:3
  inner <- function(n = data) if (n[1] > 0) inner(n - 1) else 0
  outer <- function(p) p + inner() + stats::dnorm(p)
  first <- fingerprint(outer)
  outer(1)
  expect_identical(fingerprint(outer), first)
  data[2] <- 5L
  expect_false(fingerprint(outer) == first)
  expect_false(fingerprint(function(p) p + 1) == fingerprint(function(p) p + 1.0000000000000002))
  pointer <- curl::new_handle()
  expect_false(fingerprint(pointer) == fingerprint(pointer))
})

skip_without_service()

centred <- function(p, centre, sign = 1) list(log_density = -(p[["x"]] - centre)^2 / 2, derived = c(signed = sign * p[["x"]]))

test_that("another function is refused before anything is stored or returned", {
  first <- marginals(centred, "x", centre = 0, modes = "one", seed = 1)
  runs <- fetch_evaluations(first)
  expect_error(refine(first, centred, centre = 5), class = "marginald_model_changed")
  expect_error(resume_job(first, centred, centre = 0, sign = -1), "signed", class = "marginald_model_changed")
  expect_error(resume_job(first, function(p) stop("no licence")), "no licence")
  expect_identical(fetch_evaluations(first), runs)
  expect_cdf(refine(first, function(p) centred(p, 0), tolerance = 0.005), "x", pnorm)
})

test_that("a function that joins a running job is checked when the service asks", {
  id <- submit_job(pull = TRUE, parameters = "x", modes = "one", seed = 1)
  calls <- 0
  leaving <- function(p) if ((calls <<- calls + 1) > 20) invokeRestart("leave") else centred(p, 0)
  withRestarts(resume_job(id, leaving), leave = function() NULL)
  join <- function(centre) {
    engine <- engine_for(centred, list(args = list(centre)), FALSE, NULL, NULL, NULL)
    finish(new_service(NULL, NULL), id, FALSE, engine, takes_over = TRUE)
  }
  expect_error(join(1), class = "marginald_model_changed")
  expect_cdf(join(0), "x", pnorm)
})

test_that("a gradient comes from a function or with the value, by name or in order", {
  calls <- 0
  slopes <- function(p) {
    calls <<- calls + 1
    c(rate = 3 / p[["rate"]] - 2, mu = (3 - p[["mu"]]) / 4)
  }
  found <- marginals(log_density, bounds, gradient = slopes, modes = "one", seed = 1)
  expect_cdf(found, "rate", pgamma, 4, 2)
  expect_gte(calls, found$evaluations)
  runs <- fetch_evaluations(found)
  expect_equal(runs$`gradient[mu]`, (3 - runs$mu) / 4)

  together <- function(p) list(log_density = log_density(p), gradient = unname(rev(slopes(p))))
  expect_false("wrong_gradient" %in% refine(found, together, tolerance = 0.005)$warnings$code)
  expect_error(resume_job(found, log_density), "gave no gradient")
  expect_error(marginals(log_density, bounds, gradient = function(p) 1), "1 number.* for the gradient, which needs 2")
  expect_true("unused_output" %in% marginals(together, bounds, modes = "one", seed = 1)$warnings$code)
})

test_that("a log density keeps arguments that have the names of newer fields", {
  own <- function(p, observations, gradient) -(p[["x"]] - observations * gradient)^2 / 2
  found <- marginals(own, "x", observations = 2, gradient = 3, modes = "one", seed = 1)
  expect_cdf(refine(found, own, observations = 2, gradient = 3), "x", pnorm, 6)
})
