# Read `earlier_evaluations` from a list, a table or a file.

# `request` says which outputs are needed. Its parameters may be left to a registered model.
as_earlier <- function(given, request) {
  names <- record_names(request[["parameters"]])
  if (is.character(given) && length(given) == 1) return(earlier_from_table(file_table(given), names, request))
  if (is.matrix(given)) given <- as.data.frame(given)
  if (!is.list(given) || !length(given)) stop_for_earlier()
  if (is.data.frame(given) || is.null(given[["points"]])) return(earlier_from_table(frame_table(given), names, request))

  series <- names(request[["observations"]])
  if (is.null(given[[if (length(series)) "predictions" else "log_density"]])) stop_for_earlier()
  as_matrix <- function(rows) if (is.null(dim(rows))) rows else I(unname(as.matrix(rows)))
  # Columns are taken by name if they have the parameters' names, and else in their order.
  columns <- colnames(given$points)
  if (length(names) && all(needed_inputs(names, request) %in% columns)) given$names <- I(columns)
  if (!is.null(dim(given[["predictions"]])) && length(series) == 1) {
    given$predictions <- stats::setNames(list(given$predictions), series)
  }
  if (is.list(given[["predictions"]])) given$predictions <- lapply(given$predictions, as_matrix)
  for (field in intersect(names(given), c("points", "gradient"))) given[[field]] <- as_matrix(given[[field]])
  given
}

# The parameters that no series names as a setting, and so are certainly the function's own.
needed_inputs <- function(names, request) {
  settings <- lapply(request[["observations"]], function(series) series[setdiff(names(series), c("family", "x"))])
  setdiff(names, unlist(lapply(settings, Filter, f = is.character)))
}

# The headings are those of fetch_evaluations(): `cases[1]` for a prediction, `gradient[mu]` for a slope.
earlier_from_table <- function(table, names, request) {
  headings <- names(table$columns)
  # read.csv() makes `cases.1.` of `cases[1]`, and people change the case.
  find <- function(wanted) {
    at <- match(wanted, headings)
    at[is.na(at)] <- match(tolower(make.names(wanted[is.na(at)])), tolower(make.names(headings)))
    headings[at]
  }
  read <- function(wanted) {
    if (anyNA(found <- find(wanted))) {
      stop(sprintf("`earlier_evaluations` has no column '%s'.", wanted[is.na(found)][1]), call. = FALSE)
    }
    I(do.call(cbind, lapply(found, column_numbers, table = table)))
  }
  values <- if ("log_density" %in% names) "log_density_" else "log_density"
  if (is.null(request[["observations"]]) && is.na(find(values))) stop_for_earlier()
  if (!length(names)) names <- setdiff(headings, find(values))
  names <- names[names %in% needed_inputs(names, request) | !is.na(find(names))]
  slopes <- sprintf("gradient[%s]", names)
  Filter(length, list(
    names = I(names), points = read(names),
    log_density = if (!is.na(find(values))) I(c(read(values))),
    gradient = if (isTRUE(request[["gradient"]]) && !all(is.na(find(slopes)))) read(slopes),
    predictions = Map(
      function(name, series) read(sprintf("%s[%d]", name, seq_along(series$values))),
      names(request[["observations"]]), request[["observations"]]
    )
  ))
}

stop_for_earlier <- function() {
  stop(paste(
    "Give `earlier_evaluations` as list(points = , log_density = ), or as a data frame or CSV file",
    "with a column for each parameter and one named log_density.",
    "For calibrate(), give list(points = , predictions = ), or columns named like cases[1], cases[2]."
  ), call. = FALSE)
}
