# Turn the ways that users declare parameters into the scalar records of a request.

parameter <- function(lower = -Inf, upper = Inf, size = NULL, initial = NULL, prior = NULL, periodic = FALSE,
                      sent = FALSE) {
  if (!is.null(size) && !(is.numeric(size) && length(size) == 1 && isTRUE(size >= 1 && size %% 1 == 0))) {
    stop("`size` must be a whole number above 0.", call. = FALSE)
  }
  prior <- as_prior(prior)
  # A uniform prior's own arguments are bounds.
  if (!is.null(prior[["lower"]])) lower <- pmax(lower, prior$lower, na.rm = TRUE)
  if (!is.null(prior[["upper"]])) upper <- pmin(upper, prior$upper, na.rm = TRUE)
  prior <- prior[setdiff(names(prior), c("lower", "upper"))]
  structure(
    list(lower = lower, upper = upper, size = size, initial = initial, prior = prior, periodic = periodic, sent = if (any(sent)) sent),
    class = "marginald_parameter"
  )
}

# The arguments of each family of priors, in the order of R's own densities.
prior_families <- list(
  normal = c("mean", "sd"), student_t = c("df", "location", "scale"), cauchy = c("location", "scale"),
  lognormal = c("meanlog", "sdlog"), exponential = "rate", gamma = c("shape", "rate"),
  inverse_gamma = c("shape", "scale"), beta = c("shape1", "shape2"),
  laplace = c("location", "scale"), log_laplace = c("location", "scale"), rayleigh = "scale",
  uniform = c("lower", "upper"), loguniform = c("lower", "upper")
)

# A list of `family` and its fields, from that, a family's name, or a formula like ~ normal(0, 3).
as_prior <- function(prior) {
  if (is.character(prior)) return(list(family = prior))
  if (is.null(prior) || is.list(prior)) return(prior)
  call <- if (inherits(prior, "formula") && length(prior) == 2) prior[[2]]
  family <- if (is.call(call)) deparse1(call[[1]]) else ""
  if (!family %in% names(prior_families)) {
    stop(
      "Write a prior like ~ normal(0, 3). The families are ", paste(names(prior_families), collapse = ", "), ".",
      call. = FALSE
    )
  }
  fields <- prior_families[[family]]
  signature <- as.function(c(stats::setNames(vector("list", length(fields)), fields), list(NULL)))
  given <- tryCatch(match.call(signature, call), error = function(error) {
    stop(sprintf("A %s prior takes %s.", family, paste(fields, collapse = ", ")), call. = FALSE)
  })
  c(list(family = family), lapply(as.list(given)[-1], eval, environment(prior)))
}

as_parameter <- function(name, given) {
  if (inherits(given, "marginald_parameter")) return(given)
  if (is.null(given)) return(parameter())
  if (inherits(given, "formula") || "family" %in% names(given)) return(parameter(prior = given))
  if (is.list(given) && length(names(given)) && all(names(given) %in% names(formals(parameter)))) {
    return(do.call(parameter, given))
  }
  if (!is.vector(given) || !length(given) %in% 1:2) {
    stop(sprintf(paste(
      "Give '%s' c(lower, upper), one value to fix it at, or a prior like ~ normal(0, 3).",
      "For a vector, give parameter(size = 5)."
    ), name), call. = FALSE)
  }
  parameter(given[[1]] %||% -Inf, given[[length(given)]] %||% Inf)
}

# `records` has one for each scalar, and `vectors` names the parameters that are vectors.
# `existing` are the scalars of a model that is being changed, whose vectors keep their size.
declare <- function(parameters, initial = NULL, existing = character()) {
  if (is.data.frame(parameters)) {
    records <- lapply(seq_len(nrow(parameters)), function(row) as.list(parameters[row, , drop = FALSE]))
    return(list(records = with_initial(records, initial), vectors = character()))
  }
  if (is.character(parameters)) parameters <- stats::setNames(vector("list", length(parameters)), parameters)
  if (!is.list(parameters) || is.null(names(parameters))) {
    stop("Give `parameters` like list(mu = c(-Inf, Inf), sigma = c(0, Inf)).", call. = FALSE)
  }
  groups <- Map(
    function(name, given) scalar_records(name, as_parameter(name, given), elements(name, existing)),
    names(parameters), parameters
  )
  is_vector <- vapply(groups, function(group) group[[1]]$name, "") != names(parameters)
  list(records = with_initial(do.call(c, unname(groups)), initial), vectors = names(parameters)[is_vector])
}

scalar_records <- function(name, declared, members) {
  own <- Filter(length, declared[c("lower", "upper", "initial", "periodic", "sent")])
  sizes <- unique(c(setdiff(lengths(c(own, declared$prior)), 1), declared$size, if (length(members)) length(members)))
  if (length(sizes) > 1) {
    stop(sprintf("'%s' has lengths %s. Make them agree.", name, paste(sizes, collapse = " and ")), call. = FALSE)
  }
  if (!length(members)) members <- if (length(sizes)) sprintf("%s[%d]", name, seq_len(sizes)) else name
  lapply(seq_along(members), function(index) {
    element <- function(values) values[[min(index, length(values))]]
    record <- c(list(name = members[index]), lapply(own, element))
    if (length(declared$prior)) record$prior <- lapply(declared$prior, element)
    record
  })
}

with_initial <- function(records, initial) {
  names <- record_names(records)
  if (is.null(names(initial)) && length(initial) == length(names)) names(initial) <- names
  for (index in seq_along(initial)) {
    rows <- match(expand_names(names(initial)[index], names), names)
    if (!length(rows) || anyNA(rows) || !length(initial[[index]]) %in% c(1, length(rows))) {
      stop("`initial` needs a value for every parameter, or the names of those that it gives.", call. = FALSE)
    }
    records[rows] <- Map(function(record, guess) replace(record, "initial", guess), records[rows], initial[[index]])
  }
  records
}

record_names <- function(records) vapply(records, function(record) as.character(record$name), "")

# "beta" for "beta[3]", and any other name as it is.
vector_name <- function(names) sub("\\[[0-9]+\\]$", "", names)

# The elements of the vector `name` among `names`. There are none if it is a scalar's own name.
elements <- function(name, names) if (name %in% names) character() else names[vector_name(names) == name]

# `wanted`, with each vector's name replaced by those of its elements.
expand_names <- function(wanted, names) {
  unlist(lapply(wanted, function(name) if (length(found <- elements(name, names))) found else name))
}
