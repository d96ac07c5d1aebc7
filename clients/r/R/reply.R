# Join a batch's answers into the reply that the service reads.

longest_message <- 500

# A list with a column for each quantity.
as_reply <- function(answers) {
  stack_columns(lapply(answers, function(answer) {
    if (inherits(answer, "error")) list(log_density = NA_real_, error = error_text(answer)) else answer
  }))
}

# Joins lists of the same shape, at any depth. What one of them lacks is NA, or a null row.
stack_columns <- function(parts) {
  if (!any(vapply(parts, is.list, NA))) {
    if (any(vapply(parts, is.matrix, NA))) return(do.call(c, lapply(parts, rows_of)))
    parts[!lengths(parts)] <- NA
    return(I(unlist(parts, use.names = FALSE)))
  }
  keys <- unique(unlist(lapply(parts, names)))
  aligned <- lapply(parts, function(part) as.list(part)[keys])
  stats::setNames(lapply(seq_along(keys), function(key) stack_columns(lapply(aligned, `[[`, key))), keys)
}

rows_of <- function(part) {
  if (!is.matrix(part)) return(list(part))
  lapply(seq_len(nrow(part)), function(row) I(unname(part[row, ])))
}

# Never empty or a word like "NA", which the service would read as no error.
error_text <- function(error) {
  text <- iconv(enc2utf8(paste(conditionMessage(error), collapse = " ")), "UTF-8", "UTF-8", sub = "byte")
  substr(paste("Error:", text), 1, longest_message)
}
