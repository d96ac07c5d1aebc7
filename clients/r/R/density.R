# Call the user's function on a batch of points, wherever that runs.

# The user's function, and how to call it.
new_density <- function(fn, args, vectorised, timeout) {
  if (!is.list(args) || is.data.frame(args)) args <- list(args)
  if (!is.null(timeout) && !(is.numeric(timeout) && length(timeout) == 1 && isTRUE(timeout > 0))) {
    stop("`timeout` must be a number of seconds above 0.", call. = FALSE)
  }
  if (is_tmb(fn)) return(list(fn = tmb_log_density(fn), args = args, vectorised = FALSE, timeout = timeout))
  if (!is.function(fn)) stop("`fn` must be a function, or an object from TMB::MakeADFun().", call. = FALSE)
  list(fn = fn, args = args, vectorised = vectorised, timeout = timeout)
}

# A function that can be sent to an R session that lacks this package.
portable <- function(fn, ...) {
  environment(fn) <- list2env(list(...), parent = baseenv())
  fn
}

# Where each parameter is in a point, if the job has vectors and the function so takes a list.
columns_of <- function(names, vectors) {
  if (!length(vectors)) return(NULL)
  owners <- ifelse(vector_name(names) %in% vectors, vector_name(names), names)
  split(seq_along(names), factor(owners, unique(owners)))
}

# A list of answers: one for each row of `points`, or one for all of them. An answer is numbers, a
# list like a callback's reply, or the error that the function raised. Only base R is used.
evaluate_points <- function(density, points, columns) {
  argument <- function(rows) {
    if (!density$vectorised) {
      point <- structure(points[rows, ], names = colnames(points))
      return(if (is.null(columns)) point else lapply(columns, function(at) unname(point[at])))
    }
    if (is.null(columns)) return(points[rows, , drop = FALSE])
    is_scalar <- names(columns) %in% colnames(points)
    Map(function(at, drop) unname(points[rows, at, drop = drop]), columns, is_scalar)
  }
  named_columns <- function(value, what) {
    value <- as.list(if (is.matrix(value)) as.data.frame(value) else value)
    if (length(value) && is.null(names(value))) stop("it must give each of its ", what, " a name", call. = FALSE)
    value
  }
  checked <- function(value, n) {
    log_density <- if (is.list(value)) value[["log_density"]] else value
    if (length(log_density) != n || !(is.numeric(log_density) || all(is.na(log_density)))) {
      stop(sprintf(
        "it must return %d number(s), or a list with `log_density`, not %s of length %d",
        n, class(value)[1], length(value)
      ), call. = FALSE)
    }
    if (!is.list(value)) return(as.double(value))
    value <- as.list(value)
    value$log_density <- as.double(log_density)
    if (!is.null(value[["derived"]])) value$derived <- named_columns(value$derived, "derived quantities")
    if (!is.null(value[["latents"]])) {
      value$latents <- lapply(named_columns(value$latents, "latents"), named_columns, "latents' means and sds")
    }
    value
  }
  call_at <- function(rows) {
    if (!is.null(density$timeout)) {
      setTimeLimit(elapsed = density$timeout * length(rows), transient = TRUE)
      on.exit(setTimeLimit(elapsed = Inf))
    }
    checked(do.call(density$fn, c(list(argument(rows)), density$args), quote = TRUE), length(rows))
  }
  answer <- function(rows) tryCatch(call_at(rows), error = identity)

  rows <- seq_len(nrow(points))
  if (density$vectorised && length(rows) > 1) {
    together <- answer(rows)
    if (!inherits(together, "error")) return(list(together)) # otherwise, find the points to blame
  }
  lapply(rows, answer)
}

# A batch's answers as one reply, with a column for each quantity.
as_reply <- function(answers) {
  stack_columns(lapply(answers, function(answer) {
    if (inherits(answer, "error")) return(list(log_density = NA_real_, error = error_text(answer)))
    if (is.list(answer)) answer else list(log_density = answer)
  }))
}

# Joins lists of the same shape, at any depth. What one of them lacks is NA.
stack_columns <- function(parts) {
  if (!any(vapply(parts, is.list, NA))) {
    parts[!lengths(parts)] <- NA
    return(I(unlist(parts, use.names = FALSE)))
  }
  keys <- unique(unlist(lapply(parts, names)))
  aligned <- lapply(parts, function(part) as.list(part)[keys])
  stats::setNames(lapply(seq_along(keys), function(key) stack_columns(lapply(aligned, `[[`, key))), keys)
}

longest_message <- 500

# Never empty or a word like "NA", which the service would read as no error.
error_text <- function(error) {
  text <- iconv(enc2utf8(paste(conditionMessage(error), collapse = " ")), "UTF-8", "UTF-8", sub = "byte")
  substr(paste("Error:", text), 1, longest_message)
}
