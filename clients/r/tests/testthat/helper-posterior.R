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
