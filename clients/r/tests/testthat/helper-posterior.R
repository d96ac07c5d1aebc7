skip_without_service <- function() skip_if(!nzchar(Sys.getenv("MARGINALD_URL")), "MARGINALD_URL names no running service")

bounds <- list(mu = c(-Inf, Inf), rate = c(0, Inf))
log_density <- function(p) dnorm(p[["mu"]], 3, 2, log = TRUE) + dgamma(p[["rate"]], 4, 2, log = TRUE)
environment(log_density) <- globalenv() # so that it goes to a cluster's nodes alone
delayedAssign("fit", marginals(log_density, bounds, seed = 1))

expect_cdf <- function(fit, name, cdf, ...) {
  expect_true(fit$converged)
  table <- fit$cdfs[[name]]
  expect_lt(max(abs(table[, "y"] - cdf(table[, "x"], ...))), 0.01)
}

# A line through the origin with known noise and a normal prior, so that all about it is normal.
# The last day was not observed.
days <- 1:6
line <- function(p) p[["slope"]] * days
line_priors <- list(slope = ~ normal(0, 10))
on_line <- list(height = list(x = days, values = c(2.3, 3.6, 6.4, 7.9, 9.7, NA), sd = 0.5))

slope_posterior <- function(y = on_line$height$values) {
  precision <- 1 / 100 + sum(which(!is.na(y))^2) / 0.25
  c(mean = sum(seq_along(y) * y, na.rm = TRUE) / 0.25 / precision, sd = 1 / sqrt(precision))
}

expect_line <- function(fit, ...) expect_cdf(fit, "slope", pnorm, slope_posterior(...)[["mean"]], slope_posterior(...)[["sd"]])
