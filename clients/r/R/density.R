# Call the user's function on a batch of points, wherever that runs.

# The user's function, and how to call it. `gradient` is a function, or anything else if there is none.
new_density <- function(fn, args, vectorised, timeout, gradient = NULL) {
  if (!is.null(timeout) && !(is.numeric(timeout) && length(timeout) == 1 && isTRUE(timeout > 0))) {
    stop("`timeout` must be a number of seconds above 0.", call. = FALSE)
  }
  if (!is.null(gradient) && !is.function(gradient) && !isTRUE(gradient) && !isFALSE(gradient)) {
    stop("`gradient` must be a function, or TRUE if `fn` returns list(log_density = , gradient = ).", call. = FALSE)
  }
  if (is_tmb(fn)) return(list(fn = tmb_log_density(fn), takes_layout = TRUE, vectorised = FALSE, timeout = timeout))
  if (!is.function(fn)) stop("`fn` must be a function, or an object from TMB::MakeADFun().", call. = FALSE)
  list(fn = fn, args = args, vectorised = vectorised, timeout = timeout, gradient = if (is.function(gradient)) gradient)
}

# A function that can be sent to an R session that lacks this package. `...` are its variables, and
# `helpers` names the functions of this package that it or they call.
portable <- function(fn, ..., helpers = character()) {
  shared <- list2env(list(...), parent = baseenv())
  for (name in helpers) shared[[name]] <- `environment<-`(get(name), shared)
  `environment<-`(fn, shared)
}

# A function of points and a layout that gives their answers.
runner_of <- function(density) {
  portable(
    function(points, layout) evaluate_points(density, points, layout),
    density = density, helpers = c("evaluate_points", "argument_at", output_readers)
  )
}

# What a batch says about the function's argument, and about the outputs that are wanted of it.
layout_of <- function(batch) {
  context <- if (is.list(batch$context)) batch$context
  names <- unlist(batch$names)
  list(
    names = names, columns = columns_of(names, unlist(context[["vector_parameters"]])),
    series = unlist(batch[["series"]]), wants_gradient = isTRUE(batch[["gradient"]]),
    reported = unlist(context[["tmb_report"]])
  )
}

# Where each parameter is in a point, if the job has vectors and the function so takes a list.
columns_of <- function(names, vectors) {
  if (!length(vectors)) return(NULL)
  owners <- ifelse(vector_name(names) %in% vectors, vector_name(names), names)
  split(seq_along(names), factor(owners, unique(owners)))
}

# The first argument of the user's function, for these rows of points.
argument_at <- function(points, columns, vectorised) {
  if (!vectorised) {
    point <- structure(points[1, ], names = colnames(points))
    return(if (is.null(columns)) point else lapply(columns, function(at) unname(point[at])))
  }
  if (is.null(columns)) return(points)
  Map(function(at, drop) unname(points[, at, drop = drop]), columns, names(columns) %in% colnames(points))
}

# A list of answers: one for each row of `points`, or one for all of them. An answer is a list like
# a callback's reply, or the error that the function raised.
evaluate_points <- function(density, points, layout) {
  call_at <- function(rows) {
    if (!is.null(density$timeout)) {
      setTimeLimit(elapsed = density$timeout * length(rows), transient = TRUE)
      on.exit(setTimeLimit(elapsed = Inf))
    }
    argument <- argument_at(points[rows, , drop = FALSE], layout$columns, density$vectorised)
    arguments <- c(list(argument), density$args, if (isTRUE(density$takes_layout)) list(layout))
    value <- do.call(density$fn, arguments, quote = TRUE)
    answer <- read_output(value, length(rows), layout$series)
    if (!layout$wants_gradient) return(answer)
    answer$gradient <- if (any(is.finite(answer$log_density))) {
      slopes <- if (is.list(value)) value[["gradient"]] else attr(value, "gradient")
      if (!is.null(density$gradient)) slopes <- do.call(density$gradient, arguments, quote = TRUE)
      read_gradient(slopes, length(rows), layout)
    }
    answer
  }
  answer <- function(rows) tryCatch(call_at(rows), error = identity)

  rows <- seq_len(nrow(points))
  if (density$vectorised && length(rows) > 1) {
    together <- answer(rows)
    if (!inherits(together, "error")) return(list(together)) # otherwise, find the points to blame
  }
  lapply(rows, answer)
}
