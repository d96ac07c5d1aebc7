# R's usual generics, for a fit.

most_printed <- 50

summary.marginald_fit <- function(object, ...) object$summary

print.marginald_fit <- function(x, digits = 4, ...) {
  verdict <- if (x$converged) "Converged" else "Not converged"
  cat(sprintf("%s after %s evaluations (job %s)\n", verdict, with_commas(x$evaluations), x$id))
  shown <- utils::head(x$summary[setdiff(names(x$summary), c("q25", "q75"))], most_printed)
  shown$cdf_error <- signif(shown$cdf_error, 2)
  print(with_digits(shown, digits), row.names = FALSE, ...)
  if (nrow(x$summary) > most_printed) cat(sprintf("... and %d more, in summary()\n", nrow(x$summary) - most_printed))
  writeLines(strwrap(fit_notes(x), exdent = 2))
  invisible(x)
}

# Each number as text. A narrow marginal far from 0, such as a date's, gets the digits to show its width.
with_digits <- function(rows, digits) {
  needed <- 3 + floor(log10(abs(rows$q50) / (rows$q97.5 - rows$q2.5)))
  needed <- pmin(pmax(digits, ifelse(is.finite(needed), needed, 0)), 15)
  for (column in setdiff(names(rows), "variable")) {
    rows[[column]] <- mapply(format, rows[[column]], digits = if (column %in% c("sd", "cdf_error")) digits else needed)
  }
  rows
}

# What the table rests on. A fit that an earlier release saved lacks some of these fields.
fit_notes <- function(fit) {
  series <- vapply(fit[["predictions"]], function(each) {
    sprintf("%d of %d values observed, %s", sum(!is.na(each$values)), length(each$values), each$family)
  }, "")
  error <- fit[["log_evidence_error"]]
  c(
    if (length(series)) paste("Series:", toString(sprintf("%s (%s)", names(series), series), 500)),
    if (length(fit[["fixed"]])) paste("Fixed:", toString(sprintf("%s = %.6g", names(fit$fixed), fit$fixed))),
    if (length(fit[["periodic"]])) paste("Periodic, with a circular mean and sd:", toString(fit$periodic)),
    if (identical(fit$method[["modes_assumed"]], "one")) "One mode was assumed, and no others were looked for.",
    if (is.character(fit$method[["search"]])) fit$method$search,
    if (isTRUE(fit[["reused_evaluations"]] > 0)) {
      sprintf("It also learned from %s earlier evaluations.", with_commas(fit$reused_evaluations))
    },
    # Without proper priors it has no meaning by itself.
    if (isTRUE(fit[["priors_proper"]])) {
      paste0(sprintf("Log evidence: %.3f", fit$log_evidence), if (isTRUE(error > 0)) sprintf(" (standard error %.2g)", error))
    },
    if (!is.null(fit[["expires_at"]])) sprintf("The service keeps its evaluations, which refine() needs,%s.", until(fit$expires_at)),
    sprintf("%s: %s", fit$warnings$code, fit$warnings$message)
  )
}

parameter_names <- function(fit) rownames(fit$correlation)

# One column of the summary, for the parameters.
parameter_column <- function(fit, column) {
  stats::setNames(fit$summary[[column]], fit$summary$variable)[seq_along(parameter_names(fit))]
}

coef.marginald_fit <- function(object, ...) parameter_column(object, "mean")

vcov.marginald_fit <- function(object, ...) object$correlation * tcrossprod(parameter_column(object, "sd"))

confint.marginald_fit <- function(object, parm = parameter_names(object), level = 0.95, ...) {
  p <- tail_probabilities(level)
  ends <- vapply(chosen_names(object, parm), function(name) quantiles_of(object, name, p), p)
  rownames(ends) <- paste(format(100 * p, trim = TRUE, digits = 3), "%")
  t(ends)
}

tail_probabilities <- function(level) {
  if (!(is.numeric(level) && length(level) == 1 && isTRUE(level > 0 && level < 1))) {
    stop("`level` must lie between 0 and 1, like 0.95.", call. = FALSE)
  }
  (1 + c(-level, level)) / 2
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

# posterior takes the 6 of `cyl[6]` for a position, and would pad the vector with NA. So the elements
# of a vector that are not numbered 1, 2, ... get their numbers as names.
as_draws_rvars.marginald_fit <- function(x, ...) {
  values <- draws(x)
  fixed <- x[["fixed"]][vector_name(names(x[["fixed"]])) %in% vector_name(names(values))]
  values[names(fixed)] <- as.list(fixed) # so that the other elements keep their positions
  owners <- vector_name(names(values))
  labelled <- Filter(function(owner) {
    members <- elements(owner, names(values))
    length(members) && !setequal(members, sprintf("%s[%d]", owner, seq_along(members)))
  }, unique(owners))
  names(values) <- ifelse(owners %in% labelled, sub("\\[([0-9]+)\\]$", "[=\\1]", names(values)), names(values))
  variables <- posterior::as_draws_rvars(posterior::as_draws_df(values))
  for (owner in intersect(labelled, names(variables))) names(variables[[owner]]) <- sub("^=", "", names(variables[[owner]]))
  variables
}
