# R's usual generics, for a fit.

most_printed <- 50

summary.marginald_fit <- function(object, ...) object$summary

print.marginald_fit <- function(x, digits = 4, ...) {
  verdict <- if (x$converged) "Converged" else "Not converged"
  cat(sprintf("%s after %s evaluations (job %s)\n", verdict, with_commas(x$evaluations), x$id))
  shown <- utils::head(x$summary[setdiff(names(x$summary), c("q25", "q75"))], most_printed)
  shown$cdf_error <- signif(shown$cdf_error, 2)
  print(shown, digits = digits, row.names = FALSE, ...)
  if (nrow(x$summary) > most_printed) cat(sprintf("... and %d more\n", nrow(x$summary) - most_printed))
  fixed <- if (length(x$fixed)) paste("Fixed:", toString(sprintf("%s = %.6g", names(x$fixed), x$fixed)))
  writeLines(strwrap(c(fixed, sprintf("%s: %s", x$warnings$code, x$warnings$message)), exdent = 2))
  invisible(x)
}

parameter_names <- function(fit) rownames(fit$correlation)

# One column of the summary, for the parameters.
parameter_column <- function(fit, column) {
  stats::setNames(fit$summary[[column]], fit$summary$variable)[seq_along(parameter_names(fit))]
}

coef.marginald_fit <- function(object, ...) parameter_column(object, "mean")

vcov.marginald_fit <- function(object, ...) object$correlation * tcrossprod(parameter_column(object, "sd"))

confint.marginald_fit <- function(object, parm = parameter_names(object), level = 0.95, ...) {
  if (!(is.numeric(level) && length(level) == 1 && isTRUE(level > 0 && level < 1))) {
    stop("`level` must lie between 0 and 1, like 0.95.", call. = FALSE)
  }
  p <- (1 + c(-level, level)) / 2
  ends <- vapply(chosen_names(object, parm), function(name) quantiles_of(object, name, p), p)
  rownames(ends) <- paste(format(100 * p, trim = TRUE, digits = 3), "%")
  t(ends)
}

quantiles_of <- function(fit, name, p) {
  cdf <- fit$cdfs[[name]]
  stats::approx(cdf[, "y"], cdf[, "x"], p, rule = 2, ties = "ordered")$y
}

# The marginals that a user means by these names, vectors' names, or positions.
chosen_names <- function(fit, wanted) {
  known <- names(fit$marginals)
  chosen <- if (is.character(wanted)) expand_names(wanted, known) else known[wanted]
  for (name in chosen) marginal(fit, name) # refuses one that is not there
  chosen
}

as.data.frame.marginald_fit <- function(x, row.names = NULL, optional = FALSE, ...) draws(x)

as.matrix.marginald_fit <- function(x, ...) as.matrix(draws(x))

# Iterations, chains and parameters, which is what bayesplot asks of an object.
as.array.marginald_fit <- function(x, ...) {
  values <- as.matrix(x)
  array(values, c(nrow(values), 1, ncol(values)), list(iterations = NULL, chains = "1", parameters = colnames(values)))
}

as.mcmc.marginald_fit <- function(x, ...) coda::mcmc(as.matrix(x))

as.mcmc.list.marginald_fit <- function(x, ...) coda::mcmc.list(as.mcmc.marginald_fit(x))

as_draws.marginald_fit <- function(x, ...) posterior::as_draws_df(draws(x))
