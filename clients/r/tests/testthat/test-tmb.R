skip_without_service()
skip_if_not_installed("TMB")

test_that("a TMB object goes in as it is, with its gradient, its ADREPORT values and its random effects", {
  # R CMD check works in a copy of the tests, and the manual's recipe is then run with that library.
  folder <- if (nzchar(Sys.getenv("_R_CHECK_PACKAGE_NAME_"))) getwd() else tempdir()
  source <- file.path(folder, "groups.cpp")
  if (!file.exists(source)) file.copy(test_path("groups.cpp"), source)
  TMB::compile(source, flags = "-O0 -w")
  dyn.load(TMB::dynlib(file.path(folder, "groups")))
  start <- list(mean = c(0, 0), log_sd = 0, effect = numeric(4))
  make <- function(y, map = list(log_sd = factor(NA))) {
    TMB::MakeADFun(list(y = y), start, map, random = "effect", DLL = "groups", silent = TRUE)
  }
  object <- make(c(1, 6, 3, 8))

  found <- marginals(object, modes = "one", seed = 1)
  expect_cdf(found, "mean[1]", pnorm, 2, 1)
  expect_cdf(found, "mean[2]", pnorm, 7, 1)
  expect_cdf(found, "difference", pnorm, 5, sqrt(2))
  # Given the means, an effect is normal about half of its residual, with variance 1 / 2.
  expect_cdf(found, "effect[3]", pnorm, 0.5, sqrt(3 / 4))
  expect_cdf(found, "first", pnorm, 1.5, sqrt(3 / 4))
  runs <- fetch_evaluations(found)
  expect_equal(runs$`gradient[mean[2]]`, 7 - runs$`mean[2]`, tolerance = 1e-6)
  expect_error(refine(found, make(c(1, 6, 3, 9))), class = "marginald_model_changed")
  expect_identical(fingerprint(make(c(1, 6, 3, 8))), fingerprint(object))
  expect_error(marginals(object, report = "absent"), "It has difference, first, effect")

  shrunk <- marginals(object, list(mean = ~ normal(0, 1)), report = FALSE, gradient = FALSE, modes = "one", cores = 2, seed = 1)
  expect_cdf(shrunk, "mean[2]", pnorm, 3.5, sqrt(1 / 2))
  expect_identical(names(fetch_evaluations(shrunk)), c("mean[1]", "mean[2]", "log_density"))
  expect_error(marginals(object, list(effect = c(0, 1))), "no parameter 'effect'")

  plain <- TMB::MakeADFun(list(y = 1), list(mean = 0, log_sd = 0, effect = 0), list(log_sd = factor(NA)), DLL = "groups")
  expect_silent(found <- marginals(plain, modes = "one", seed = 1))
  expect_cdf(found, "mean", pnorm, 1, sqrt(2))

  # Each point has a Hessian of its own.
  evaluate <- tmb_log_density(make(c(1, 6, 3, 8), map = list()))
  for (log_sd in c(-1, 1)) {
    latents <- evaluate(c(2, 7, log_sd), list(reported = c("effect", "first"), wants_gradient = FALSE))$latents
    expect_equal(c(latents$`effect[2]`$sd, latents$first$sd)^2, rep(1 / (1 + exp(-2 * log_sd)), 2))
  }
})
