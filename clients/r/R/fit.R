# A job's result, and its methods.

new_fit <- function(id, result, service) {
  all <- c(result$marginals, result$derived, result$latents)
  names <- pluck(all, "name", "")
  quantiles <- do.call(rbind, lapply(all, function(each) unlist(each$quantiles)))
  colnames(quantiles) <- paste0("q", 100 * as.numeric(colnames(quantiles)))
  by_name <- function(f) stats::setNames(lapply(all, f), names)
  parameters <- unlist(result$correlation$names)
  structure(list(
    id = id,
    converged = result$converged,
    cdf_error = pluck(list(result), "cdf_error"),
    evaluations = result$evaluations,
    seed = result$seed,
    log_evidence = result$log_evidence$value,
    summary = data.frame(
      variable = names, mean = pluck(all, "mean"), sd = pluck(all, "sd"), quantiles,
      mode = pluck(all, "mode"), cdf_error = pluck(all, "cdf_error")
    ),
    marginals = by_name(function(each) cbind(x = unlist(each$x), y = unlist(each$density))),
    cdfs = by_name(function(each) cbind(x = unlist(each$x), y = unlist(each$cdf))),
    hdi = by_name(function(each) matrix(unlist(each$hdi), ncol = 2, byrow = TRUE)),
    mode = unlist(result$mode),
    correlation = matrix(unlist(result$correlation$matrix), length(parameters), dimnames = list(parameters, parameters)),
    warnings = data.frame(
      code = pluck(result$warnings, "code", ""),
      message = pluck(result$warnings, "message", ""),
      blocking = pluck(result$warnings, "blocking", NA)
    ),
    draws = list(names = unlist(result$draws$names), effective = result$draws$effective),
    method = result$method,
    report_url = sprintf("%s/v1/jobs/%s/report", service$url, id),
    service = service
  ), class = "marginald_fit")
}

pluck <- function(records, field, missing = NA_real_) {
  vapply(records, function(record) if (is.null(record[[field]])) missing else record[[field]], missing)
}

marginal <- function(fit, name) {
  if (!name %in% names(fit$marginals)) {
    stop(sprintf("There is no marginal '%s'. summary(fit) lists them.", name), call. = FALSE)
  }
  fit$marginals[[name]]
}

draws <- function(fit) {
  text <- text_of(call_service(fit$service, "GET", sprintf("/v1/jobs/%s/draws.csv", fit$id)))
  # The file's own header guards names against spreadsheets.
  table <- stats::setNames(utils::read.csv(text = text, check.names = FALSE), fit$draws$names)
  structure(table, effective = fit$draws$effective)
}

as_draws.marginald_fit <- function(x, ...) posterior::as_draws_df(draws(x))

summary.marginald_fit <- function(object, ...) object$summary

print.marginald_fit <- function(x, digits = 4, ...) {
  verdict <- if (x$converged) "Converged" else "Not converged"
  cat(sprintf("%s after %s evaluations (job %s)\n", verdict, format(x$evaluations, big.mark = ","), x$id))
  shown <- utils::head(x$summary[setdiff(names(x$summary), c("q25", "q75"))], 50)
  shown$cdf_error <- signif(shown$cdf_error, 2)
  print(shown, digits = digits, row.names = FALSE, ...)
  if (nrow(x$summary) > 50) cat(sprintf("... and %d more\n", nrow(x$summary) - 50))
  writeLines(strwrap(sprintf("%s: %s", x$warnings$code, x$warnings$message), exdent = 2))
  invisible(x)
}

plot.marginald_fit <- function(x, variables = utils::head(names(x$marginals), 16), ...) {
  old <- graphics::par(mfrow = rev(grDevices::n2mfrow(length(variables))), mar = c(2.5, 1, 2, 1))
  on.exit(graphics::par(old))
  for (name in variables) {
    table <- marginal(x, name)
    table <- table[abs(x$cdfs[[name]][, "y"] - 0.5) < 0.499, , drop = FALSE]
    graphics::plot(table, type = "l", main = name, xlab = "", ylab = "", yaxt = "n", bty = "n", ylim = c(0, max(table[, "y"])), ...)
    for (row in seq_len(nrow(x$hdi[[name]]))) {
      piece <- x$hdi[[name]][row, ]
      inside <- table[table[, "x"] >= piece[1] & table[, "x"] <= piece[2], , drop = FALSE]
      ends <- inside[c(1, nrow(inside))[nrow(inside) > 0], "x"]
      graphics::polygon(c(ends[1], inside[, "x"], ends[2]), c(0, inside[, "y"], 0), col = "#1f5fa833", border = NA)
    }
  }
  invisible(x)
}
