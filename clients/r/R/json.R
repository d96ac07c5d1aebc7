# JSON that carries every digit, both ways.

# jsonlite stops at 15 digits, and a double needs 17.
exact <- function(x) {
  if (is.data.frame(x)) return(lapply(x, function(column) exact(I(column))))
  if (is.list(x)) return(lapply(x, exact))
  if (!is.double(x)) return(if (is.factor(x)) I(as.character(x)) else x)
  text <- sprintf("%.17g", x)
  text[!is.finite(x)] <- sprintf('"%s"', text[!is.finite(x)])
  if (is.matrix(x)) text <- sprintf("[%s]", apply(matrix(text, nrow(x)), 1, paste, collapse = ","))
  if (length(x) != 1 || inherits(x, "AsIs")) text <- sprintf("[%s]", paste(text, collapse = ","))
  structure(text, class = "json")
}

to_json <- function(body) {
  if (!length(body)) return("{}")
  json <- jsonlite::toJSON(exact(body), auto_unbox = TRUE, json_verbatim = TRUE, null = "null", na = "null")
  enc2utf8(as.character(json))
}

# One field of each record, as a vector.
pluck <- function(records, field, missing = NA_real_) {
  vapply(records, function(record) record[[field]] %||% missing, missing)
}

`%||%` <- function(x, otherwise) if (is.null(x)) otherwise else x
