# HTTP calls to the service, which ride out a restart.

greeting_seconds <- 8
request_seconds <- 60
# A service that has answered before is waited for this long.
patience_seconds <- 120
silent_seconds <- 3
# A local service that keeps stopping is started no more often than this in one call.
most_starts <- 3

# What this R session knows, and no fit may hold: API keys, and where the local service is.
session <- new.env(parent = emptyenv())

new_service <- function(url, api_key) {
  url <- url %||% Sys.getenv("MARGINALD_URL")
  service <- new.env(parent = emptyenv())
  service$is_local <- !nzchar(url)
  service$api_key <- api_key
  service$has_answered <- FALSE
  if (service$is_local) {
    service$url <- local_url()
  } else {
    service$url <- sub("/+$", "", if (grepl("://", url, fixed = TRUE)) url else paste0("http://", url))
    # A real request may take long, so it cannot tell a hung service within seconds.
    greeting <- http_request(paste0(service$url, "/healthz"), seconds = greeting_seconds)
    if (inherits(greeting, "error")) stop(problem_of(service, greeting))
  }
  service
}

# The service of a job, which is an id or a fit. A fit remembers where it came from.
service_of <- function(job, url, api_key) {
  if (!inherits(job, "marginald_fit") || !is.null(url)) return(new_service(url, api_key))
  origin <- job$service
  api_key <- api_key %||% session$keys[[job$report_url]] %||% origin$api_key
  new_service(if (!isTRUE(origin$is_local)) origin$url, api_key)
}

job_id <- function(job) {
  id <- if (inherits(job, "marginald_fit")) job$id else job
  if (!is.character(id) || length(id) != 1) stop("Give a fit, or one job's id as text.", call. = FALSE)
  id
}

job_path <- function(id, ...) paste0("/v1/jobs/", curl::curl_escape(id), ...)

# A URL's query, from a list. Fields that are NULL are left out.
as_query <- function(fields) {
  values <- vapply(Filter(length, fields), paste, "", collapse = ",")
  paste0("?", paste(names(values), curl::curl_escape(values), sep = "=", collapse = "&"))
}

marginald_error <- function(code, detail, ...) {
  errorCondition(detail, code = code, ..., class = c(paste0("marginald_", code), "marginald_error"))
}

# The text of a successful reply. Any other is raised as a `marginald_error`.
call_service <- function(service, method, path, body = NULL, headers = NULL) {
  headers <- c(headers, headers_of(service))
  content <- if (!is.null(body)) to_json(body)
  began <- now()
  starts <- 0
  has_told <- FALSE
  repeat {
    reply <- http_request(paste0(service$url, path), method, content, headers)
    if (!inherits(reply, "error") && reply$status < 300) {
      service$has_answered <- TRUE
      return(reply$text)
    }
    problem <- problem_of(service, reply)
    # Another program may have taken the port of a local service that stopped.
    has_moved <- service$is_local && problem$code == "unexpected_reply" && !starts
    is_passing <- inherits(reply, "error") || reply$status %in% 502:504 || has_moved
    if (!is_passing || isTRUE(service$is_hurried)) stop(problem)
    # A service that refuses for now, as when its disk is full, is alive and has said why.
    is_refusing <- !inherits(reply, "error") && problem$code != "unexpected_reply"
    if (service$is_local && !is_refusing && starts < most_starts) {
      service$url <- local_url(afresh = TRUE)
      starts <- starts + 1
      next
    }
    # Answers are paid for, so they are kept in hand for as long as a live service cannot store them.
    patience <- if (is_refusing && method == "PUT") Inf else patience_seconds
    if (!(service$has_answered || is_refusing && service$is_local) || now() - began >= patience) stop(problem)
    if (!has_told && now() - began >= silent_seconds) {
      has_told <- TRUE
      message("\n", conditionMessage(problem), if (is.finite(patience)) sprintf(" Trying for %d s.", patience) else " Trying until it works.")
    }
    Sys.sleep(0.5)
  }
}

headers_of <- function(service) {
  key <- trimws(service$api_key %||% Sys.getenv("MARGINALD_API_KEY"))
  c(`Content-Type` = "application/json", Authorization = if (nzchar(key)) paste("Bearer", key))
}

# The reply as lists, or NULL if it is empty.
call_json <- function(...) {
  text <- call_service(...)
  if (nzchar(text)) jsonlite::parse_json(text)
}

# A list of `status` and `text`, or the error that kept the reply from arriving. `content` is
# text or bytes. With `to`, the body of a successful reply goes to that file.
http_request <- function(url, method = "GET", content = NULL, headers = NULL, seconds = request_seconds, to = NULL) {
  session$pid <- session$pid %||% Sys.getpid()
  is_fork <- session$pid != Sys.getpid() # it must not share its parent's connections
  handle <- curl::new_handle(
    customrequest = method, timeout = seconds, connecttimeout = 5, followlocation = TRUE,
    noproxy = "localhost,127.0.0.1,::1", fresh_connect = is_fork, forbid_reuse = is_fork
  )
  if (method %in% c("POST", "PUT")) {
    bytes <- if (is.raw(content)) content else charToRaw(content %||% "{}")
    curl::handle_setopt(handle, postfieldsize = length(bytes), postfields = bytes)
  }
  if (length(headers)) curl::handle_setheaders(handle, .list = as.list(headers))
  reply <- tryCatch(if (is.null(to)) curl::curl_fetch_memory(url, handle) else curl::curl_fetch_disk(url, to, handle), error = identity)
  if (inherits(reply, "error")) {
    # Some releases of curl turn the user's interrupt into this error.
    if (grepl("aborted by an application callback", conditionMessage(reply), fixed = TRUE)) {
      signalCondition(structure(list(), class = c("interrupt", "condition")))
      invokeRestart("abort")
    }
    return(reply)
  }
  if (!is.null(to)) reply$content <- if (reply$status_code < 300) raw() else readBin(to, "raw", file.size(to))
  text <- rawToChar(reply$content[reply$content != as.raw(0)])
  Encoding(text) <- "UTF-8"
  list(status = reply$status_code, text = text)
}

problem_of <- function(service, reply) {
  if (inherits(reply, "error")) {
    return(marginald_error("unreachable", sprintf(
      "%s does not answer (%s). Start it with `marginald serve`, or set `url` or MARGINALD_URL.",
      service$url, gsub("\\s+", " ", conditionMessage(reply))
    ), parent = reply))
  }
  problem <- tryCatch(jsonlite::parse_json(reply$text), error = function(error) NULL)
  if (is.list(problem) && is.character(problem[["code"]]) && is.character(problem[["detail"]])) {
    return(marginald_error(problem$code, problem$detail))
  }
  marginald_error("unexpected_reply", sprintf("%s answered %d. Is it a marginald service?", service$url, reply$status))
}

# The key makes a repeated request safe.
create_job <- function(service, path, body, key = NULL) {
  call_json(service, "POST", path, body, c(`Idempotency-Key` = key %||% unique_text()))
}

unique_text <- function() paste(Sys.getpid(), sprintf("%.6f", now()), basename(tempfile()))

get_job <- function(service, id, wait = 0) call_json(service, "GET", job_path(id, "?wait=", wait))

# " until <date>" if the service will delete this job, and otherwise "".
kept_until <- function(service, id) {
  until(tryCatch(get_job(service, id)[["expires_at"]], marginald_error = function(error) NULL))
}

until <- function(time) if (is.null(time)) "" else sprintf(" until %s UTC", sub("T", " ", substr(time, 1, 16)))

now <- function() as.numeric(Sys.time())
