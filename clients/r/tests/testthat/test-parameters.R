skip_without_service()

test_that("a vector arrives as a vector, with the function's other arguments", {
  centred <- function(p, centres, scale) sum(dnorm(p$beta, centres, scale, log = TRUE), dnorm(p$z, log = TRUE))
  declared <- list(beta = parameter(size = 2), z = NULL)
  found <- marginals(centred, declared, centres = c(1, 5), args = list(scale = 2), modes = "one", seed = 1)
  expect_identical(names(coef(found)), c("beta[1]", "beta[2]", "z"))
  expect_cdf(found, "beta[2]", pnorm, 5, 2)
  expect_identical(rownames(confint(found, "beta")), c("beta[1]", "beta[2]"))

  rows <- function(p) dnorm(p$beta[, 1], 1, 2, TRUE) + dnorm(p$beta[, 2], 5, 2, TRUE) + dnorm(p$z, log = TRUE)
  expect_cdf(refine(found, rows, vectorised = TRUE, tolerance = 0.005), "beta[1]", pnorm, 1, 2)
})

test_that("a declared prior is added and normalised, and refine can change it", {
  likelihood <- function(p) dnorm(2, p[["mu"]], log = TRUE)
  found <- marginals(likelihood, list(mu = ~ normal(0, 1)), seed = 1)
  expect_cdf(found, "mu", pnorm, 1, sqrt(1 / 2))
  expect_lt(abs(found$log_evidence - dnorm(2, 0, sqrt(2), log = TRUE)), 0.02)
  expect_true(found$priors_proper)
  expect_cdf(refine(found, likelihood, parameters = list(mu = ~ normal(sd = 2))), "mu", pnorm, 1.6, sqrt(0.8))
})

test_that("a prior brings its own bounds", {
  found <- marginals(function(p) 0, list(rate = ~ gamma(4, 2), share = ~ beta(2, 3), u = ~ uniform(1, 3)), seed = 1)
  expect_cdf(found, "rate", pgamma, 4, 2)
  expect_cdf(found, "share", pbeta, 2, 3)
  expect_cdf(found, "u", punif, 1, 3)
})

test_that("a periodic parameter's mode may lie across its bounds", {
  found <- marginals(function(p) 8 * cos(p[["phase"]]), list(phase = parameter(0, 2 * pi, periodic = TRUE)), seed = 1)
  expect_identical(found$periodic, "phase")
  expect_cdf(found, "phase", Vectorize(function(x) {
    integrate(function(t) exp(8 * cos(t)), 0, x)$value / (2 * pi * besselI(8, 0))
  }))
})

test_that("earlier evaluations come as a table, a file, or a matrix and its values", {
  table <- utils::head(fetch_evaluations(fit), 40)
  file <- tempfile()
  utils::write.csv2(table[3:1], file)
  matrix <- list(points = as.matrix(table[2:1]), log_density = table$log_density)
  for (earlier in list(table, file, matrix)) {
    found <- marginals(log_density, bounds, earlier_evaluations = earlier, modes = "one", seed = 2)
    expect_cdf(found, "rate", pgamma, 4, 2)
    expect_gt(found$reused_evaluations, 0)
  }
  expect_error(marginals(log_density, bounds, earlier_evaluations = table[-1]), "no column 'mu'")
})

test_that("a slip in a declaration is named", {
  expect_error(marginals(log_density, list(beta = rep(0, 5))), "parameter\\(size = 5\\)")
  expect_error(marginals(log_density, list(mu = ~ gauss(0, 1))), "The families are")
  expect_error(marginals(log_density, list(b = parameter(lower = 1:2, size = 3))), "lengths 2 and 3")
  expect_error(marginals(log_density, bounds, initial = c(nu = 1)), "`initial` needs")
  expect_error(marginals(log_density, list(a = parameter(periodic = TRUE))), class = "marginald_invalid_request")
})
