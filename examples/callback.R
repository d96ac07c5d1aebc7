# A callback in R: Rscript callback.R 8100
# A logistic regression of a car's gearbox on its weight and power, with Normal(0, 10) priors.

design <- cbind(1, mtcars$wt, mtcars$hp / 100)

log_density <- function(beta) {
  sum(dbinom(mtcars$am, 1, plogis(design %*% beta), log = TRUE), dnorm(beta, 0, 10, log = TRUE))
}

plumber::pr() |>
  plumber::pr_post("/log-density", function(req) list(log_density = apply(req$body$points, 1, log_density))) |>
  plumber::pr_run(host = "127.0.0.1", port = as.integer(commandArgs(TRUE)[1]), docs = FALSE)
