# What a calibration predicts: bands, residuals, simulated data and pointwise log likelihoods.
#
# predict() covers every value. The others cover those that were observed, as they do for lm(), so
# that they line up with observed() in bayesplot and loo.

prediction_draws <- c("fitted", "predictive", "log_likelihood")

# One series of a result, with its bands as matrices that have a column for each probability.
new_series <- function(series) {
  column <- function(cells, missing = NA_real_) vapply(cells, function(cell) cell %||% missing, missing)
  values <- column(series$values)
  flags <- function(field) if (is.null(series[[field]])) logical(length(values)) else as.logical(unlist(series[[field]]))
  list(
    family = series$family, x = as_positions(unlist(series[["x"]])) %||% seq_along(values), values = values,
    below_limit = flags("below_limit"), above_limit = flags("above_limit"),
    fitted = do.call(cbind, lapply(series$fitted, column)), predictive = do.call(cbind, lapply(series$predictive, column)),
    residuals = column(series$residuals)
  )
}

as_positions <- function(x) {
  if (!is.character(x)) return(x)
  times <- if (all(grepl("^\\d{4}-\\d\\d-\\d\\d$", x))) {
    as.Date(x, "%Y-%m-%d")
  } else {
    as.POSIXct(sub("T", " ", x), "UTC", format = "%Y-%m-%d %H:%M:%OS")
  }
  if (anyNA(times)) x else times
}

# For each kind, a matrix with a row for each draw and a column for each value.
fetch_prediction_draws <- function(service, fit) {
  names <- value_names(fit$predictions)
  lapply(stats::setNames(nm = prediction_draws), function(kind) {
    text <- call_service(service, "GET", job_path(fit$id, "/draws/", kind, ".csv"))
    numbers <- scan(text = text, sep = ",", skip = 1, quiet = TRUE) # read.csv() is slow on wide tables
    matrix(numbers, ncol = length(names), byrow = TRUE, dimnames = list(NULL, names))
  })
}

value_names <- function(series) {
  unlist(Map(function(name, each) sprintf("%s[%d]", name, seq_along(each$values)), names(series), series), use.names = FALSE)
}

# The series that a user means, or all of them.
chosen_series <- function(fit, series) {
  known <- fit[["predictions"]]
  if (!length(known)) {
    stop("This fit has no predictions. They come from calibrate(), which takes a simulator and observations.", call. = FALSE)
  }
  chosen <- known[series %||% TRUE]
  if (anyNA(names(chosen))) {
    stop(sprintf(
      "There is no series '%s'. This fit has %s.", series[is.na(names(chosen))][1], toString(sQuote(names(known), FALSE))
    ), call. = FALSE)
  }
  chosen
}

# One number for each observed value, named like `cases[1]`.
for_observed <- function(fit, series, numbers_of) {
  chosen <- chosen_series(fit, series)
  joined <- function(f) unlist(lapply(chosen, f), use.names = FALSE)
  stats::setNames(joined(numbers_of), value_names(chosen))[!is.na(joined(function(each) each$values))]
}

held_draws <- function(fit, kind) {
  chosen_series(fit, NULL)
  fit$draws[[kind]] %||% stop_for_whole_fit(fit, "draws")
}

observed_draws <- function(fit, kind, series) held_draws(fit, kind)[, names(observed(fit, series)), drop = FALSE]

observed <- function(fit, series = NULL) for_observed(fit, series, function(each) each$values)

fitted.marginald_fit <- function(object, series = NULL, ...) for_observed(object, series, function(each) each$fitted[, "0.5"])

residuals.marginald_fit <- function(object, series = NULL, type = c("quantile", "response"), ...) {
  if (match.arg(type) == "response") return(observed(object, series) - fitted.marginald_fit(object, series))
  for_observed(object, series, function(each) each$residuals)
}

predict.marginald_fit <- function(object, series = NULL, interval = c("prediction", "confidence"), level = 0.95, ...) {
  if (is.list(series) || "newdata" %in% names(list(...))) {
    stop(paste(
      "A fit predicts only the values of its observations. To forecast, add values that are NA,",
      "and call refine(fit, fn, observations = )."
    ), call. = FALSE)
  }
  kind <- c(prediction = "predictive", confidence = "fitted")[[match.arg(interval)]]
  p <- tail_probabilities(level)
  chosen <- chosen_series(object, series)
  is_alike <- length(unique(lapply(chosen, function(each) if (!is.numeric(each$x)) class(each$x)))) == 1
  do.call(rbind, unname(Map(function(name, each) {
    ends <- each[[kind]][, match(round(p, 9), as.numeric(colnames(each[[kind]]))), drop = FALSE]
    if (anyNA(colnames(ends))) {
      values <- held_draws(object, kind)[, value_names(chosen[name]), drop = FALSE]
      ends <- t(apply(values, 2, stats::quantile, p, na.rm = TRUE))
    }
    data.frame(
      series = name, x = if (is_alike) each$x else as.character(each$x), observed = each$values,
      fit = each$fitted[, "0.5"], lwr = ends[, 1], upr = ends[, 2], row.names = NULL
    )
  }, names(chosen), chosen)))
}

simulate.marginald_fit <- function(object, nsim = 1, seed = NULL, series = NULL, ...) {
  if (!is.null(seed)) {
    # As stats::simulate() does, leave the user's own stream of random numbers where it was.
    if (!exists(".Random.seed", globalenv())) stats::runif(1)
    stream <- get(".Random.seed", globalenv())
    on.exit(assign(".Random.seed", stream, globalenv()))
    set.seed(seed)
  }
  rows <- posterior_predict.marginald_fit(object, series, nsim)
  stats::setNames(as.data.frame(t(rows)), paste0("sim_", seq_len(nsim)))
}

posterior_predict.marginald_fit <- function(object, series = NULL, ndraws = NULL, ...) {
  rows <- observed_draws(object, "predictive", series)
  if (is.null(ndraws)) return(rows)
  if (!(is.numeric(ndraws) && length(ndraws) == 1 && isTRUE(ndraws >= 1 && ndraws %% 1 == 0))) {
    stop("The number of simulations must be a whole number above 0.", call. = FALSE)
  }
  if (ndraws > nrow(rows)) {
    warning(sprintf("This fit holds %d simulations, so some of the %d are repeats.", nrow(rows), ndraws), call. = FALSE)
  }
  rows[rep_len(sample.int(nrow(rows)), ndraws), , drop = FALSE]
}

# It passes other models on, so that it does no harm where it masks the generic of rstantools.
log_lik <- function(object, ...) {
  if (inherits(object, "marginald_fit")) log_lik.marginald_fit(object, ...) else rstantools::log_lik(object, ...)
}

log_lik.marginald_fit <- function(object, series = NULL, ...) observed_draws(object, "log_likelihood", series)

loo.marginald_fit <- function(x, series = NULL, ...) {
  values <- log_lik.marginald_fit(x, series)
  loo::loo(values, r_eff = rep(min(1, x$draws$effective / nrow(values)), ncol(values)), ...)
}

pp_check.marginald_fit <- function(object, type = "dens_overlay", series = 1, ndraws = NULL, ...) {
  # An overlay has a curve for each draw, and these others a panel.
  if (is.null(ndraws) && grepl("overlay", type)) ndraws <- 50
  if (is.null(ndraws) && type %in% c("hist", "dens", "freqpoly", "boxplot", "scatter", "error_hist", "error_scatter")) ndraws <- 8
  simulated <- posterior_predict.marginald_fit(object, series, ndraws)
  getExportedValue("bayesplot", paste0("ppc_", type))(unname(observed(object, series)), simulated, ...)
}
