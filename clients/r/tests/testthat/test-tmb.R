skip_without_service()
skip_if_not_installed("TMB")

test_that("a TMB object goes in as it is, with its random effects integrated out", {
  source <- file.path(tempdir(), "groups.cpp")
  file.copy(test_path("groups.cpp"), source)
  TMB::compile(source, flags = "-O0 -w")
  dyn.load(TMB::dynlib(file.path(tempdir(), "groups")))
  start <- list(mean = c(0, 0), effect = numeric(4))
  object <- TMB::MakeADFun(list(y = c(1, 6, 3, 8)), start, random = "effect", DLL = "groups", silent = TRUE)

  found <- marginals(object, modes = "one", seed = 1)
  expect_cdf(found, "mean[1]", pnorm, 2, 1)
  expect_cdf(found, "mean[2]", pnorm, 7, 1)
  shrunk <- marginals(object, list(mean = ~ normal(0, 1)), modes = "one", cores = 2, seed = 1)
  expect_cdf(shrunk, "mean[2]", pnorm, 3.5, sqrt(1 / 2))
  expect_error(marginals(object, list(effect = c(0, 1))), "no parameter 'effect'")
})
