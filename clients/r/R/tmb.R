# Take an object from TMB::MakeADFun as it is.

is_tmb <- function(x) is.list(x) && is.function(x[["fn"]]) && is.numeric(x[["par"]]) && is.environment(x[["env"]])

# TMB gives the negative log density, with any random effects integrated out.
tmb_log_density <- function(object) {
  portable(function(point) {
    # Unless it is told not to, the inner optimiser prints every step at every point.
    control <- object$env$inner.control
    on.exit(object$env$inner.control <- control)
    object$env$inner.control$trace <- FALSE
    -as.numeric(object$fn(unlist(point, use.names = FALSE)))
  }, object = object)
}

# Its parameters, with any bounds and priors that `parameters` gives some of them.
declare_tmb <- function(object, parameters, initial) {
  names <- names(object$par)
  index <- stats::ave(seq_along(names), names, FUN = seq_along)
  names <- ifelse(names %in% names[duplicated(names)], sprintf("%s[%d]", names, index), names)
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
