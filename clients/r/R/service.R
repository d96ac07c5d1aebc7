# HTTP calls to the service, which ride out a restart.

long_poll_seconds <- 20
patience_seconds <- 120

new_service <- function(url, api_key) {
  if (is.null(url)) url <- Sys.getenv("MARGINALD_URL")
  if (!nzchar(url)) url <- "http://127.0.0.1:8000"
  if (!grepl("://", url, fixed = TRUE)) url <- paste0("http://", url)
  service <- new.env(parent = emptyenv())
  service$url <- sub("/+$", "", url)
  # A key from the environment is read for each call, so that a saved fit does not hold it.
  service$api_key <- api_key
  service$has_answered <- FALSE
  service
}

fail <- function(code, detail, ...) {
  stop(errorCondition(detail, code = code, ..., class = c(paste0("marginald_", code), "marginald_error")))
}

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

call_service <- function(service, method, path, body = NULL, headers = list()) {
  request <- httr2::request(paste0(service$url, path)) |>
    httr2::req_method(method) |>
    httr2::req_timeout(3 * long_poll_seconds) |>
    httr2::req_options(noproxy = "localhost,127.0.0.1,::1") |>
    httr2::req_error(is_error = function(response) FALSE)
  key <- if (is.null(service$api_key)) Sys.getenv("MARGINALD_API_KEY") else service$api_key
  if (nzchar(key)) request <- httr2::req_auth_bearer_token(request, trimws(key))
  if (length(headers)) request <- do.call(httr2::req_headers, c(list(request), headers))
  if (!is.null(body)) request <- httr2::req_body_raw(request, charToRaw(to_json(body)), "application/json")
  deadline <- Sys.time() + patience_seconds * service$has_answered
  repeat {
    response <- tryCatch(httr2::req_perform(request), error = identity)
    if (!inherits(response, "error") && httr2::resp_status(response) < 300) {
      service$has_answered <- TRUE
      return(response)
    }
    passing <- inherits(response, "error") || httr2::resp_status(response) %in% 502:504
    if (!passing || Sys.time() >= deadline) raise_problem(service, response)
    Sys.sleep(0.5)
  }
}

raise_problem <- function(service, response) {
  if (inherits(response, "error")) {
    fail("unreachable", paste(
      service$url, "does not answer. Start it with `marginald serve`, or set `url` or MARGINALD_URL."
    ), parent = response)
  }
  problem <- tryCatch(from_json(response), error = function(error) NULL)
  if (is.list(problem) && is.character(problem$code)) fail(problem$code, problem$detail)
  fail("unexpected_reply", sprintf(
    "%s answered %d. Is it a marginald service?", service$url, httr2::resp_status(response)
  ))
}

text_of <- function(response) {
  text <- rawToChar(httr2::resp_body_raw(response))
  Encoding(text) <- "UTF-8"
  text
}

from_json <- function(response) jsonlite::parse_json(text_of(response))

create_job <- function(service, path, body) {
  # The key makes a repeated request safe. It leaves the user's random numbers alone.
  key <- paste(Sys.getpid(), sprintf("%.6f", as.numeric(Sys.time())), basename(tempfile()))
  from_json(call_service(service, "POST", path, body, list(`Idempotency-Key` = key)))$id
}

get_job <- function(service, id, wait = 0) {
  from_json(call_service(service, "GET", sprintf("/v1/jobs/%s?wait=%d", id, wait)))
}
