skip_without_service()

fragile <- function(p) if (p[["mu"]] > 5) stop("too far") else log_density(p)

test_that("an error where there is mass names the point, and the job can be taken up again", {
  error <- expect_error(marginals(fragile, bounds, seed = 1), "too far", class = "marginald_function_error")
  expect_gt(error$point[["mu"]], 5)
  expect_identical(conditionMessage(error$parent), "too far")
  expect_match(get_job(new_service(NULL, NULL), error$job_id)$error$detail, "too far")
  expect_cdf(resume_job(error$job_id, log_density), "mu", pnorm, 3, 2)
})

test_that("with on_error = 'zero' it is zero density, with one warning", {
  found <- marginals(fragile, bounds, seed = 1, on_error = "zero")
  expect_cdf(found, "mu", function(x) pmin(1, pnorm(x, 3, 2) / pnorm(1)))
  expect_match(found$warnings$message[found$warnings$code == "model_errors"], "too far")
})

test_that("an error far from the mass is zero density, unless on_error = 'fail'", {
  far <- function(p) if (p[["x"]] < 4) stop("too far") else dnorm(p[["x"]], 10, 0.5, log = TRUE)
  wide <- list(x = c(0, 20))
  found <- marginals(far, wide, seed = 1)
  expect_cdf(found, "x", pnorm, 10, 0.5)
  expect_true("model_errors" %in% found$warnings$code)
  expect_error(marginals(far, wide, seed = 1, on_error = "fail"), class = "marginald_function_error")
})

test_that("a function that returns no number is stopped at once", {
  for (value in list(NULL, "1", c(1, 2), list(logdensity = 1))) {
    calls <- 0
    wrong <- function(p) {
      calls <<- calls + 1
      value
    }
    expect_error(marginals(wrong, bounds), "must return 1 number")
    expect_lt(calls, 50)
  }
})
