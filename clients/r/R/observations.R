# Turn observations, as vectors, lists, data frames or files, into the series of a request.

limit_fields <- c("below_limit", "above_limit")
# The fields that may have a number for each value, and so may be columns.
column_fields <- c("extra_sd", "relative_sd", "sd", "scale", "offset", "df", "size", "trials", limit_fields)
x_headings <- "^(x|t|(time|date|year|month|week|day|hour|minute|second)s?|time_.+)$"
unnamed_series <- "y"

# The fields of each series, by its name. `noise` holds fields for every series that lacks them, and
# under a series' name a list of the fields that replace its own.
as_observations <- function(given, noise = NULL) {
  if (length(noise) && (!is.list(noise) || is.null(names(noise)) || !all(nzchar(names(noise))))) {
    stop('Give `noise` as a named list, like list(family = "lognormal", sd = "sigma").', call. = FALSE)
  }
  is_own <- vapply(noise, is.list, NA)
  found <- all_series(given, as.list(noise[!is_own]), noise[is_own])
  if (!length(found)) stop("The observations hold no series. Give at least one column of values.", call. = FALSE)
  if (length(unknown <- setdiff(names(noise)[is_own], names(found)))) {
    stop(sprintf(
      "`noise` names a series '%s', and the observations have only %s.", unknown[1], toString(sQuote(names(found), FALSE))
    ), call. = FALSE)
  }
  Map(plain_series, found, names(found))
}

all_series <- function(given, shared, own) {
  if (is.character(given) && length(given) == 1) {
    if (!grepl("\\.json$", given, ignore.case = TRUE)) return(table_series(file_table(given), shared, own))
    given <- jsonlite::parse_json(paste(read_lines(given), collapse = "\n"), simplifyVector = TRUE)
    if (is.list(given[["observations"]]) && is.null(given$observations[["values"]])) given <- given$observations
  }
  if (is.matrix(given) && !is.null(colnames(given))) {
    if (stats::is.ts(given)) shared <- utils::modifyList(list(x = c(stats::time(given))), shared)
    given <- as.data.frame(given)
  }
  if (is.data.frame(given)) return(if (length(given)) table_series(frame_table(given), shared, own))
  if (!is.list(given) || is.atomic(given[["values"]]) && length(given[["values"]])) {
    given <- stats::setNames(list(given), unnamed_series)
  }
  if (length(given) && (is.null(names(given)) || !all(nzchar(names(given))) || anyDuplicated(names(given)))) {
    stop("Give each series of `observations` a name of its own, as in list(cases = y).", call. = FALSE)
  }
  Map(function(name, series) overlaid(shared, series_fields(series, name), own[[name]]), names(given), given)
}

overlaid <- function(...) {
  fields <- c(...)
  fields[!duplicated(names(fields), fromLast = TRUE)]
}

series_fields <- function(series, name) {
  if (is.data.frame(series)) {
    found <- table_series(frame_table(series), list(), list())
    if (length(found) != 1) stop(sprintf("The series '%s' must be one column of values, not %d.", name, length(found)), call. = FALSE)
    return(found[[1]])
  }
  fields <- if (is.list(series)) series else list(values = series)
  if (stats::is.ts(fields[["values"]])) overlaid(list(x = c(stats::time(fields$values))), fields) else fields
}

# A table has a column for each series, or is long: one column names the series, and one has values.
table_series <- function(table, shared, own) {
  columns_in <- function(fields) Filter(Negate(is.na), lapply(fields[names(fields) %in% c("x", column_fields)], heading_named, table))
  for_all <- columns_in(shared)
  for_one <- lapply(own, columns_in)
  free <- setdiff(names(table$columns), unlist(c(for_all, for_one)))
  free <- setdiff(free, row_name_column(table))
  is_x <- grepl(x_headings, folded(free)) | vapply(table$columns[free], inherits, NA, c("Date", "POSIXt"))
  if (is.null(for_all[["x"]]) && any(is_x) && length(free) > 1) {
    for_all$x <- free[is_x][1]
    free <- setdiff(free, for_all$x)
  }
  for (heading in free[folded(free) %in% column_fields]) {
    if (length(free) == 1) break
    for_all <- overlaid(stats::setNames(list(heading), folded(heading)), for_all)
    free <- setdiff(free, heading)
  }
  labels <- free[folded(free) %in% c("series", "variable")][1]
  values <- free[folded(free) %in% c("value", "values")][1]
  if (!is.na(labels) && !is.na(values)) {
    labels <- trimws(table$columns[[labels]])
    rows <- split(seq_along(labels), factor(labels, unique(labels)))
    layouts <- lapply(rows, function(each) list(values = values))
  } else {
    layouts <- wide_layouts(free)
    layouts <- layouts[!vapply(table$columns[names(layouts)], is_words, NA)]
    rows <- lapply(layouts, function(each) seq_along(table$places))
  }
  Map(function(name, layout, rows) {
    part <- utils::modifyList(table, list(places = table$places[rows]))
    part$columns <- lapply(table$columns, `[`, rows)
    headings <- overlaid(for_all, layout, for_one[[name]])
    read <- do.call(c, unname(Map(read_field, names(headings), headings, list(part))))
    overlaid(shared, read, own[[name]][setdiff(names(own[[name]]), names(for_one[[name]]))])
  }, names(layouts), layouts, rows)
}

# The heading that a field's text means, or NA.
heading_named <- function(text, table) {
  if (!is.character(text) || length(text) != 1) return(NA)
  headings <- names(table$columns)
  c(headings[headings == text], headings[folded(headings) == folded(text)], NA)[1]
}

# read.csv() and its kin give such a heading to the row names that write.csv() saved.
row_name_column <- function(table) {
  is_count <- identical(as.character(table$columns[[1]]), as.character(seq_along(table$places)))
  has_other_x <- any(grepl(x_headings, folded(names(table$columns)[-1])))
  if (is_count && (names(table$columns)[1] == "...1" || names(table$columns)[1] == "X" && has_other_x)) names(table$columns)[1]
}

# For each series, the heading of each of its fields: `cases_sd` belongs to `cases`.
wide_layouts <- function(headings) {
  layouts <- lapply(stats::setNames(headings, headings), function(heading) list(values = heading))
  for (field in column_fields) {
    for (owner in names(layouts)) {
      heading <- names(layouts)[folded(names(layouts)) == paste0(folded(owner), "_", field)][1]
      if (is.na(heading) || !owner %in% names(layouts)) next
      layouts[[owner]][[field]] <- heading
      layouts[[heading]] <- NULL
    }
  }
  layouts
}

# Whether a column has text, such as remarks, and no cell that starts like a number.
is_words <- function(cells) {
  if (is_numbers(cells)) return(FALSE)
  cells <- as.character(cells)[!is_missing(cells)]
  length(cells) > 0 && !any(grepl("^\\W*\\d", cells, perl = TRUE))
}

# A list of the fields that one column gives. A value written like "<0.5" also sets a flag.
read_field <- function(field, heading, table) {
  cells <- table$columns[[heading]]
  if (field == "x") return(list(x = read_positions(table, heading)))
  if (field %in% limit_fields) {
    words <- c(true = "1", yes = "1", false = "0", no = "0")[tolower(cells)]
    flags <- column_numbers(table, heading, ifelse(is.na(words), as.character(cells), words))
    return(stats::setNames(list(!is.na(flags) & flags > 0), field))
  }
  if (field != "values" || is_numbers(cells)) return(stats::setNames(list(column_numbers(table, heading)), field))
  cells <- ifelse(is_missing(cells), NA_character_, trimws(cells))
  flags <- list(below_limit = grepl("^[<\u2264]", cells), above_limit = grepl("^[>\u2265]", cells))
  c(list(values = column_numbers(table, heading, sub(limit_signs, "", cells))), Filter(any, flags))
}

# Numbers if they are all numbers. Dates and labels stay text.
read_positions <- function(table, heading) {
  cells <- table$columns[[heading]]
  if (!is.na(gap <- which(is_missing(as.character(cells)))[1])) {
    stop(sprintf("The column '%s' has no value in %s. Give an x for each value.", heading, table$places[gap]), call. = FALSE)
  }
  if (inherits(cells, c("Date", "POSIXt", "difftime"))) return(cells)
  is_label <- !is_numbers(cells) && all(grepl("[^0-9eE.,+ -]|\\d-\\d|\\..*\\.", cells))
  if (is_label) as.character(cells) else column_numbers(table, heading)
}

# The fields as JSON takes them: one value is still a list, and dates are ISO text.
plain_series <- function(fields, name) {
  values <- fields[["values"]]
  if (!is.atomic(values) || !length(values)) {
    stop(sprintf("The series '%s' has no values. Give a vector, or a list with `values`.", name), call. = FALSE)
  }
  if (NCOL(values) > 1) {
    stop(sprintf("The series '%s' is a matrix. Name its columns, or flatten it and the predictions alike.", name), call. = FALSE)
  }
  table <- frame_table(stats::setNames(list(values), name))
  fields <- overlaid(fields, read_field("values", name, table))
  x <- fields[["x"]]
  if (inherits(x, "POSIXt")) x <- format(as.POSIXct(x), "%Y-%m-%dT%H:%M:%SZ", tz = "UTC")
  if (!is.null(x)) fields$x <- if (is.numeric(x) || inherits(x, "difftime")) as.double(x) else as.character(x)
  for (key in intersect(names(fields), c("values", "x", "covariance", limit_fields))) fields[[key]] <- I(unname(fields[[key]]))
  Filter(length, fields)
}
