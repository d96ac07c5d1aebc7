# Read a table from a text file, however a person, a spreadsheet or write.csv2() saved it.
#
# A table is a list: `columns` by heading, `places` that name each row in a message, the `decimal`
# mark, and whether that mark is `is_known` or a guess.

separators <- c("\t", ";", ",", "\\|", "[ \t]+")
missing_words <- c("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "missing", "-", "\u2013", ".")
limit_signs <- "^[<>\u2264\u2265]=? *"
# So many lines are enough to tell the separator and find the header.
sniffed_lines <- 100

frame_table <- function(frame) {
  list(columns = as.list(frame), places = sprintf("row %d", seq_len(NROW(frame[[1]]))), decimal = ".", is_known = TRUE)
}

file_table <- function(path) {
  lines <- read_lines(path)
  shapes <- lapply(separators, shape_of, lines = utils::head(lines, sniffed_lines))
  shape <- shapes[[which.max(pluck(shapes, "score"))]]
  if (is.null(shape$header)) {
    stop(sprintf("%s is not a table of numbers under a header. Start it with a line that names each column.", path), call. = FALSE)
  }
  header <- shape$header
  numbers <- which(seq_along(lines) > shape$start & !is_comment(lines))
  rows <- split_cells(lines[numbers], shape$separator)
  is_filled <- vapply(rows, function(row) any(nzchar(row)), NA)
  # In a lone column an empty line is a gap, and to drop it would shift every later value.
  is_kept <- if (length(header) == 1) seq_along(rows) <= max(which(is_filled)) else is_filled
  is_kept[1] <- is_kept[1] && !are_units(rows[[1]])
  rows <- rows[is_kept]
  places <- sprintf("line %d of %s", numbers[is_kept], path)
  for (odd in which(lengths(rows) != length(header))) {
    if (any(nzchar(c(rows[[odd]][-seq_along(header)], header[-seq_along(rows[[odd]])])))) {
      stop(sprintf(
        "There are %d cells in %s, and %d in its header. Mend that line, and write NA where a value is missing.",
        length(rows[[odd]]), places[odd], length(header)
      ), call. = FALSE)
    }
  }
  if (twice <- anyDuplicated(header, incomparables = "")) {
    stop(sprintf("%s has two columns named '%s'. Rename one.", path, header[twice]), call. = FALSE)
  }
  columns <- lapply(which(nzchar(header)), function(at) vapply(rows, `[`, "", at))
  names(columns) <- unguarded(header[nzchar(header)])
  c(list(columns = columns, places = places), decimal_mark(unlist(columns, use.names = FALSE), shape$separator))
}

read_lines <- function(path) {
  is_url <- grepl("://", path, fixed = TRUE)
  if (!is_url && !utils::file_test("-f", path)) {
    stop(sprintf("There is no file '%s'. R looks for it from %s.", path, getwd()), call. = FALSE)
  }
  if (grepl("\\.(xlsx?|ods)$", path, ignore.case = TRUE)) stop(path, " is a workbook. Save the sheet as CSV.", call. = FALSE)
  connection <- if (is_url) url(path, "rb") else gzfile(path, "rb")
  on.exit(close(connection))
  bytes <- raw()
  while (length(more <- readBin(connection, "raw", 2^22))) bytes <- c(bytes, more)
  wide <- c(fffe = "UTF-16LE", feff = "UTF-16BE")[paste(bytes[1:2], collapse = "")]
  text <- if (is.na(wide)) rawToChar(bytes[bytes != 0]) else iconv(list(bytes), wide, "UTF-8")
  if (!validUTF8(text)) text <- iconv(text, "CP1252", "UTF-8", sub = "?")
  Encoding(text) <- "UTF-8"
  strsplit(gsub("\r\n?", "\n", sub("^\ufeff", "", text)), "\n", fixed = TRUE)[[1]]
}

# How the lines look when split so: the `header`, its line `start`, and a `score` for being a table.
shape_of <- function(separator, lines) {
  rows <- split_cells(ifelse(is_comment(lines), sub("^#+ *", "", lines), lines), separator)
  counts <- vapply(rows, function(row) sum(looks_like_data(row)), 0) * !is_comment(lines)
  if (!any(counts > 0)) return(list(score = 0))
  width <- as.integer(names(which.max(table(lengths(rows)[counts > 0]))))
  above <- seq_len(which(counts > 0 & lengths(rows) == width)[1] - 1)
  # write.table() gives its column of row names no heading.
  widths <- c(width, if (grepl("\t", separator) && width > 1) width - 1)
  heads <- above[!counts[above] & lengths(rows)[above] %in% widths]
  heads <- Filter(function(at) !all(is_missing(rows[[at]])) && !"NA" %in% rows[[at]] && !are_units(rows[[at]]), heads)
  if (!length(heads)) return(list(score = 0))
  # A title has fewer cells than the header, and a comment is the header only if nothing else is.
  filled <- vapply(rows[heads], function(row) sum(nzchar(row)), 0)
  start <- heads[order(is_comment(lines[heads]), -filled, -heads)[1]]
  header <- c(rep("", width - length(rows[[start]])), rows[[start]])
  list(score = sum(counts), separator = separator, start = start, header = header)
}

split_cells <- function(lines, separator) {
  if (separator == "[ \t]+") lines <- trimws(lines)
  marked <- gsub(paste0('"[^"]*"(*SKIP)(*FAIL)|', separator), "\x1f", lines, perl = TRUE)
  rows <- strsplit(sprintf("%s\x1f", marked), "\x1f", fixed = TRUE)
  cells <- gsub('""', '"', sub('^"(.*)"$', "\\1", trimws(unlist(rows))), fixed = TRUE)
  unname(split(trimws(cells), rep(seq_along(rows), lengths(rows))))
}

is_comment <- function(lines) grepl("^#(?!N/A)", lines, perl = TRUE)

are_units <- function(row) any(nzchar(row)) && all(grepl("^(\\(.*\\)|\\[.*\\]|-)?$", row)) && !all(is_missing(row))

is_missing <- function(cells) is.na(cells) | tolower(trimws(cells)) %in% missing_words

looks_like_data <- function(cells) {
  grepl("^[+-]?(\\d*[.,]?\\d+|\\d+\\.|\\d{1,3}(,\\d{3})+(\\.\\d*)?|\\d{1,3}(\\.\\d{3})+(,\\d*)?|inf)([ed][+-]?\\d+)?$|^\\d+[-/.]\\d+[-/.]\\d+([ T][0-9:.+Z-]+)?$",
        plain_number(sub(limit_signs, "", cells)), ignore.case = TRUE, perl = TRUE)
}

# Without a typographer's minus, or spaces between groups of digits.
plain_number <- function(cells) gsub("(?<=\\d)[ '\u00a0\u202f](?=\\d{3}(?!\\d))", "", sub("\u2212", "-", trimws(cells)), perl = TRUE)

is_grouped <- function(cells, mark) {
  grepl(sprintf("^[+-]?[1-9]\\d{0,2}([%s]\\d{3})+([%s]\\d*)?$", mark, setdiff(c(".", ","), mark)), cells, perl = TRUE)
}

# The mark of the first number that has only one reading, or else a guess.
decimal_mark <- function(cells, separator) {
  cells <- plain_number(sub(limit_signs, "", cells))
  cells <- cells[grepl("^[+-]?([0-9.,]*\\d)?[.,]\\d+([ed][+-]?\\d+)?$", cells, ignore.case = TRUE, perl = TRUE)]
  marks <- gsub("[^.,]", "", cells)
  is_sure <- grepl(",\\.$|\\.,$", marks) | (nchar(marks) == 1 & !is_grouped(cells, ",") & !is_grouped(cells, "."))
  if (any(is_sure)) return(list(decimal = sub(".*(.)$", "\\1", marks[is_sure][1]), is_known = TRUE))
  list(decimal = if (separator == ";") "," else ".", is_known = separator == ",")
}

# The numbers of one column, or of `cells`, which are parts of its cells. What is missing is NA.
column_numbers <- function(table, heading, cells = table$columns[[heading]]) {
  if (is_numbers(cells)) return(as.double(cells))
  refuse <- function(is_wrong, why) {
    if (is.na(row <- which(is_wrong)[1])) return()
    cell <- substr(as.character(table$columns[[heading]][row]), 1, 60)
    stop(sprintf("The column '%s' has '%s' in %s, %s", heading, cell, table$places[row], why), call. = FALSE)
  }
  text <- plain_number(as.character(cells))
  group <- setdiff(c(".", ","), table$decimal)
  has_groups <- is_grouped(text, group)
  refuse(
    has_groups & !table$is_known & nchar(gsub("[^.,]", "", text)) == 1,
    sprintf("where '%s' may mark thousands or decimals. Remove it, or add a 0 at the end.", group)
  )
  text[has_groups] <- gsub(group, "", text[has_groups], fixed = TRUE)
  numbers <- suppressWarnings(as.double(sub(table$decimal, ".", text, fixed = TRUE)))
  refuse(is.na(numbers) & !is_missing(text), "which is not a number. Write one, or NA if there is none.")
  numbers
}

# A heading without its case, its spacing or a unit: "Time (h)" is "time".
folded <- function(headings) gsub("[[:space:]._-]+", "_", tolower(sub("\\s+\\[[^]]*\\]$|\\s*\\([^)]*\\)$", "", trimws(headings))))

# The service's CSV files put a quote before a name that a spreadsheet would run.
unguarded <- function(names) sub("^'( *[-=+@\t\r\n])", "\\1", names)

# One of the service's own CSV files, as a data frame.
service_table <- function(text) {
  table <- utils::read.csv(text = sub("^\ufeff", "", text), check.names = FALSE)
  stats::setNames(table, unguarded(names(table)))
}
