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

# Which of these further arguments are for the function, and not for the request.
is_for_function <- function(given, fn) {
  takes <- if (is.function(fn)) names(formals(fn))[-1]
  as.character(names(given)) %in% setdiff(takes, request_fields)
}

# `declared` comes from declare(), or is NULL.
job_request <- function(fields, declared) {
  request <- with_modes(fields)
  # Drawn from R's own stream, so that set.seed() repeats a job.
  request$seed <- request[["seed"]] %||% sample.int(.Machine$integer.max, 1)
  request$parameters <- declared$records
  # The job remembers its vectors, so that whoever resumes it passes them alike.
  if (length(declared$vectors) && isTRUE(request[["pull"]])) {
    if (length(request[["context"]]) && is.null(names(request$context))) {
      stop("With vector parameters, `context` must be a named list.", call. = FALSE)
    }
    request$context <- c(as.list(request[["context"]]), list(vector_parameters = I(declared$vectors)))
  }
  if (isTRUE(request[["model"]] %in% models_with_factors)) request$data <- with_factors(request[["data"]])
  if (!is.null(request[["earlier_evaluations"]])) {
    request$earlier_evaluations <- as_earlier(request$earlier_evaluations, record_names(declared$records))
  }
  request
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

# From list(points, log_density), a table with a column log_density, or the path of such a CSV file.
as_earlier <- function(given, names) {
  if (is.character(given) && length(given) == 1) given <- read_table(file = given, encoding = "UTF-8")
  if (is.matrix(given)) given <- as.data.frame(given)
  if (!is.list(given) || is.null(given[["log_density"]])) {
    stop(paste(
      "Give `earlier_evaluations` as list(points = , log_density = ), or as a data frame or CSV file",
      "with a column for each parameter and one named log_density."
    ), call. = FALSE)
  }
  if (!is.data.frame(given) && !is.null(given[["points"]])) {
    # Columns are taken by name if they have the parameters' names, and else in their order.
    columns <- colnames(given$points)
    if (length(names) && all(names %in% columns)) given$names <- I(columns)
    if (!is.null(dim(given$points))) given$points <- I(unname(as.matrix(given$points)))
    return(given)
  }
  if (!length(names)) names <- setdiff(names(given), "log_density")
  if (length(absent <- setdiff(names, names(given)))) {
    stop(sprintf("`earlier_evaluations` has no column '%s'.", absent[1]), call. = FALSE)
  }
  list(points = lapply(as.list(given)[names], I), log_density = I(given$log_density))
}

# The service's CSV files put a quote before a name that a spreadsheet would run.
read_table <- function(...) {
  table <- utils::read.csv(..., check.names = FALSE)
  stats::setNames(table, sub("^'( *[-=+@\t\r\n])", "\\1", sub("^\ufeff", "", names(table))))
}
