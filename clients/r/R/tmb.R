# Take an object from TMB::MakeADFun as it is.

is_tmb <- function(x) is.list(x) && is.function(x[["fn"]]) && is.numeric(x[["par"]]) && is.environment(x[["env"]])

# Each costs time at every point, so more than these are reported only if `report` names them.
most_reported <- 1000

# It has `gradient` unless that is turned off, and what `report` names of the object's further outputs.
tmb_request <- function(object, fields, parameters, initial) {
  method <- if (is.list(fields[["method"]])) fields$method[["name"]] else fields[["method"]]
  if (is.null(fields[["gradient"]]) && !identical(method, "box")) fields$gradient <- TRUE
  declared <- c(declare_tmb(object, parameters, initial), list(reported = reported_names(object, fields[["report"]])))
  job_request(fields[names(fields) != "report"], declared)
}

# The names of the ADREPORT values and random effects that the result will hold.
reported_names <- function(object, report) {
  if (isFALSE(report)) return(NULL)
  outputs <- tmb_outputs(object)
  owners <- c(outputs$report_names[outputs$is_new], names(object$env$par)[object$env$random])
  if (is.character(report)) {
    if (length(unknown <- setdiff(report, owners))) {
      stop(sprintf(
        "The TMB object has no ADREPORT value or random effect '%s'. It has %s.", unknown[1],
        if (length(owners)) toString(unique(owners)) else "none"
      ), call. = FALSE)
    }
    return(report)
  }
  sizes <- sort(table(owners))
  if (length(left_out <- names(sizes)[cumsum(sizes) > most_reported])) {
    message(sprintf(
      "The result leaves out %s, to stay within %s reported values. To have them, name them in `report`.",
      toString(left_out), with_commas(most_reported)
    ))
  }
  setdiff(owners, left_out)
}

# A function of a point and a layout. TMB gives the negative log density, with any random effects
# integrated out by Laplace's method.
tmb_log_density <- function(object) {
  outputs <- tmb_outputs(object)
  portable(function(point, layout) {
    # Unless it is told not to, TMB prints every step at every point.
    state <- object$env
    loud <- list(inner.control = state$inner.control, tracemgc = state$tracemgc)
    on.exit(list2env(loud, state))
    state$inner.control$trace <- state$tracemgc <- FALSE
    point <- unlist(point, use.names = FALSE)
    answer <- list(log_density = -as.numeric(object$fn(point)))
    if (!is.finite(answer$log_density)) return(answer)
    if (length(layout$reported)) answer <- c(answer, tmb_report(object, outputs, layout$reported))
    if (layout$wants_gradient) answer$gradient <- -as.numeric(object$gr(point))
    answer
  }, object = object, outputs = outputs, helpers = "tmb_report")
}

# The `derived` quantities and `latents` at the point that the object evaluated last.
#
# Given the parameters, Laplace's method takes the random effects as normal, with the inverse of the
# Hessian H as their covariance. An ADREPORT value that depends on them through the Jacobian J is
# uncertain too, so it is a latent whose variance is the diagonal of J H^-1 J'.
tmb_report <- function(object, outputs, reported) {
  par <- object$env$last.par
  random <- object$env$random
  is_wanted <- outputs$is_new & outputs$report_names %in% reported
  values <- if (any(is_wanted)) structure(as.numeric(outputs$tape$fn(par)), names = outputs$report_labels)
  found <- list(derived = values[is_wanted & !outputs$is_random])
  effects <- which(names(object$env$par)[random] %in% reported)
  dependents <- which(is_wanted & outputs$is_random)
  if (length(effects) + length(dependents)) {
    slopes <- Matrix::sparseMatrix(effects, seq_along(effects), x = 1, dims = c(length(random), length(effects)))
    if (length(dependents)) slopes <- cbind(slopes, t(outputs$tape$gr(par)[dependents, random, drop = FALSE]))
    hessian <- object$env$spHess(par, random = TRUE)
    hessian@factors <- list() # TMB reuses the matrix, so a cached factor would be another point's
    variances <- Matrix::colSums(slopes * Matrix::solve(Matrix::Cholesky(hessian), slopes))
    means <- c(structure(par[random], names = outputs$effect_labels)[effects], values[dependents])
    found$latents <- Map(function(mean, sd) list(mean = mean, sd = sd), means, sqrt(variances))
  }
  Filter(length, found)
}

# The `tape` of an object's ADREPORT values, their names and labels, and its random effects' labels.
# `is_random` marks the values that depend on random effects, and `is_new` those that are no parameter.
tmb_outputs <- function(object) {
  state <- object$env
  # As in TMB::sdreport(). With no ADREPORT in the model, the tape has nothing to evaluate.
  tape <- try(silent = TRUE, TMB::MakeADFun(
    state$data, state$parameters, type = "ADFun", ADreport = TRUE, DLL = state$DLL, silent = TRUE
  ))
  at <- function(par) tryCatch(tape$fn(par), error = function(error) numeric())
  # A point with no zeros or ties, at which a dependence could vanish by chance.
  anywhere <- state$par + 0.1 * sin(seq_along(state$par))
  values <- at(anywhere)
  moved <- at(replace(anywhere, state$random, anywhere[state$random] + cos(seq_along(state$random))))
  names <- as.character(names(values))
  list(
    tape = tape, report_names = names, report_labels = tmb_labels(names),
    is_new = !names %in% names(state$par), is_random = length(state$random) > 0 & !(values == moved) %in% TRUE,
    effect_labels = tmb_labels(names(state$par)[state$random])
  )
}

# TMB repeats a vector's name for each element. These are `beta[1]`, `beta[2]`.
tmb_labels <- function(names) {
  index <- stats::ave(seq_along(names), names, FUN = seq_along)
  as.character(ifelse(names %in% names[duplicated(names)], sprintf("%s[%d]", names, index), names))
}

# What makes one object's values differ from another's, for its fingerprint.
tmb_contents <- function(object) {
  state <- object$env
  library <- getLoadedDLLs()[[state$DLL]][["path"]]
  list(state$data, state$parameters, state$random, state$profile, state$MCcontrol, unname(tools::md5sum(library)))
}

# Its parameters, with any bounds and priors that `parameters` gives some of them.
declare_tmb <- function(object, parameters, initial) {
  names <- tmb_labels(names(object$par))
  records <- lapply(names, function(name) list(name = name))
  for (record in if (length(parameters)) declare(parameters, existing = names)$records) {
    if (!record$name %in% names) {
      stop(sprintf(
        "The TMB object has no parameter '%s'. It has %s.", record$name, toString(unique(names(object$par)))
      ), call. = FALSE)
    }
    records[[match(record$name, names)]] <- record
  }
  records <- Map(function(record, start) {
    is_inside <- !isTRUE(start <= record$lower) && !isTRUE(start >= record$upper)
    if (is.null(record$initial) && is_inside) record$initial <- start
    record
  }, records, unname(object$par))
  # A whole vector in TMB's own form, such as an optimiser's `par`.
  if (identical(names(initial), names(object$par))) initial <- unname(initial)
  list(records = with_initial(records, initial), vectors = character())
}
