# Build the body of a request from a call's arguments.

# The names in `...` that always belong to the request, even if the function takes them too.
request_fields <- c(
  "tolerance", "seed", "max_evaluations", "max_seconds", "method", "modes", "on_error",
  "earlier_evaluations", "label", "context", "callback", "webhook"
)
# An operator's own model gets plain columns.
models_with_factors <- c("glm", "gaussian-process", "meta-analysis")

named_arguments <- function(...) {
  given <- list(...)
  if (length(given) && (is.null(names(given)) || !all(nzchar(names(given))))) {
    stop("Name every further argument, as in `tolerance = 0.005`.", call. = FALSE)
  }
  given
}

# A call's further arguments, as the `args` of the function and the `fields` of the request. Those
# that the function names go to it, unless they are in `reserved`.
split_arguments <- function(given, fn, args, reserved = character()) {
  takes <- if (is.function(fn)) names(formals(fn))[-1]
  is_for_function <- as.character(names(given)) %in% setdiff(takes, c(request_fields, reserved))
  if (!is.list(args) || is.data.frame(args)) args <- list(args)
  list(args = c(args, given[is_for_function]), fields = given[!is_for_function])
}

# `declared` comes from declare(), or is NULL.
job_request <- function(fields, declared) {
  request <- plain_fields(fields)
  # Drawn from R's own stream, so that set.seed() repeats a job.
  request$seed <- request[["seed"]] %||% sample.int(.Machine$integer.max, 1)
  request$parameters <- declared$records
  # The job remembers how its function is called, so that whoever resumes it calls it alike.
  notes <- Filter(length, list(vector_parameters = declared$vectors, tmb_report = declared$reported))
  if (length(notes) && isTRUE(request[["pull"]])) {
    if (length(request[["context"]]) && is.null(names(request$context))) {
      if (length(declared$vectors)) stop("With vector parameters, `context` must be a named list.", call. = FALSE)
      message("The TMB object's ADREPORT values and random effects are left out, since `context` is not a named list.")
    } else {
      request$context <- c(as.list(request[["context"]]), lapply(notes, I))
    }
  }
  if (isTRUE(request[["model"]] %in% models_with_factors)) request$data <- with_factors(request[["data"]])
  if (!is.null(request[["earlier_evaluations"]])) {
    request$earlier_evaluations <- as_earlier(request$earlier_evaluations, request)
  }
  request
}

# The fields that a new job and a refined one share, as the service takes them.
plain_fields <- function(fields) {
  if (is.function(fields[["gradient"]])) fields$gradient <- TRUE
  if (!is.null(fields[["observations"]])) {
    fields$observations <- as_observations(fields$observations, fields[["noise"]])
  } else if (!is.null(fields[["noise"]])) {
    stop("`noise` describes observations. Give `observations` too.", call. = FALSE)
  }
  fields$noise <- NULL
  with_modes(fields)
}

# The fields, with `modes` moved to its place in `method`.
with_modes <- function(fields) {
  if (is.null(fields[["modes"]])) return(fields)
  method <- fields[["method"]] %||% "adaptive"
  fields$method <- c(if (is.list(method)) method else list(name = method), fields["modes"])
  fields$modes <- NULL
  fields
}

# A factor travels with its levels. Otherwise one whose labels are numbers would look like a slope.
with_factors <- function(data) {
  if (is.factor(data)) return(list(levels = I(levels(data)), values = I(as.character(data))))
  if (is.data.frame(data)) data <- lapply(data, I)
  if (is.list(data) && !is.null(names(data))) lapply(data, with_factors) else data
}
