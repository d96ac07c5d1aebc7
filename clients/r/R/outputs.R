# Read what the user's function returns for `n` points. An output with several numbers at each point
# becomes a matrix with a row for each point.
#
# These functions also run on a cluster's nodes, so they use base R and one another only.

output_readers <- c(
  "read_output", "read_log_density", "read_simulation", "read_series", "read_gradient",
  "named_columns", "as_rows", "is_numbers"
)

# `series` has the length of each series of a calibration, and is NULL for a log density.
read_output <- function(value, n, series) {
  answer <- if (length(series)) read_simulation(value, n, series) else read_log_density(value, n)
  if (!is.null(answer[["derived"]])) {
    answer$derived <- lapply(named_columns(answer$derived, "derived quantities"), function(each) {
      if (is_numbers(each) && length(each) > n) matrix(as.double(each), n) else c(each)
    })
  }
  if (!is.null(answer[["latents"]])) {
    answer$latents <- lapply(named_columns(answer$latents, "latents"), named_columns, "latents' means and sds")
  }
  answer
}

read_log_density <- function(value, n) {
  log_density <- if (is.list(value)) value[["log_density"]] else value
  if (length(log_density) != n || !(is.numeric(log_density) || all(is.na(log_density)))) {
    stop(sprintf(
      "it must return %d number(s), or a list with `log_density`, not %s of length %d%s",
      n, class(value)[1], length(value), if (length(value) > n) ". For a simulator, use calibrate()" else ""
    ), call. = FALSE)
  }
  answer <- if (is.list(value)) as.list(value) else list()
  answer$log_density <- as.double(log_density)
  answer
}

# The series stand in `predictions`, or beside `log_density`, `derived` and `latents`.
read_simulation <- function(value, n, series) {
  if (n == 1 && is.numeric(value) && identical(as.double(value), -Inf)) return(list(log_density = -Inf))
  fields <- if (is.list(value)) as.list(value)[setdiff(names(value), names(series))]
  answer <- fields[intersect(names(fields), c("derived", "latents"))]
  term <- if (is.null(fields[["log_density"]])) numeric(n) else fields$log_density
  answer$log_density <- read_log_density(term, n)$log_density
  if (!all(answer$log_density %in% -Inf)) {
    answer$predictions <- read_series(if (is.null(fields[["predictions"]])) value else fields$predictions, n, series)
  }
  answer
}

read_series <- function(value, n, series) {
  is_table <- n == 1 && is.matrix(value) && !is.null(colnames(value)) && length(value) != series[[1]]
  if (is_table) value <- as.data.frame(unclass(value)) # such as deSolve's
  if (is.atomic(value) && length(series) == 1) value <- structure(list(value), names = names(series))
  if (is.matrix(value) && n == 1) value <- as.data.frame(unclass(value))
  if (length(absent <- setdiff(names(series), names(value)))) {
    stop(sprintf(
      "it gave no predictions of the series '%s'%s. Return a list like list(%s)", absent[1],
      if (length(names(value))) paste0(", only of ", toString(sQuote(names(value), FALSE), 200)) else "",
      toString(paste(names(series), "= ..."), 100)
    ), call. = FALSE)
  }
  Map(function(name, width) {
    as_rows(value[[name]], n, width, sprintf("the series '%s'", name), "value of its observations, NA included")
  }, names(series), series)
}

# Slopes are taken by name if they have the parameters' names, and else in the parameters' order.
read_gradient <- function(value, n, layout) {
  if (is.null(value)) {
    stop(paste(
      "it gave no gradient, and this job uses one.",
      "Return list(log_density = , gradient = ), or pass a function as `gradient`"
    ), call. = FALSE)
  }
  if (is.list(value)) {
    owners <- if (is.null(layout$columns)) layout$names else names(layout$columns)
    value <- unlist(if (setequal(names(value), owners)) value[owners] else value, use.names = FALSE)
    if (length(value) %% n == 0) value <- matrix(value, n)
  }
  given <- if (is.matrix(value)) colnames(value) else names(value)
  rows <- as_rows(value, n, length(layout$names), "the gradient", "parameter, fixed ones included")
  if (setequal(given, layout$names)) rows[, match(layout$names, given), drop = FALSE] else rows
}

named_columns <- function(value, what) {
  value <- as.list(if (is.matrix(value)) as.data.frame(value) else value)
  if (length(value) && is.null(names(value))) stop("it must give each of its ", what, " a name", call. = FALSE)
  value
}

# A matrix of `n` rows and `width` columns. The errors say that `what` needs a number for each `each`.
as_rows <- function(value, n, width, what, each) {
  if (!is_numbers(value)) stop(sprintf("it gave %s for %s, which needs numbers", class(value)[1], what), call. = FALSE)
  if (length(value) != n * width || (n > 1 && NROW(value) != n)) {
    stop(sprintf(
      "it gave %d number(s) for %s, which needs %d: one for each %s", length(value) %/% n, what, width, each
    ), call. = FALSE)
  }
  matrix(as.double(value), n)
}

is_numbers <- function(value) is.numeric(value) || is.logical(value)
