# Move a job to another service, as one file.

export_job <- function(job, file, url = NULL, api_key = NULL) {
  # A transfer that fails must not replace an earlier export.
  partial <- tempfile("export", dirname(path.expand(file)))
  on.exit(unlink(partial))
  if (!suppressWarnings(file.create(partial))) stop(sprintf("Cannot write in the folder '%s'.", dirname(file)), call. = FALSE)
  service <- service_of(job, url, api_key)
  transfer(service, job_path(job_id(job), "/export"), to = partial)
  if (!file.rename(partial, file)) stop(sprintf("Cannot write '%s'.", file), call. = FALSE)
  invisible(file)
}

import_job <- function(file, url = NULL, api_key = NULL) {
  if (!utils::file_test("-f", file)) stop(sprintf("There is no file '%s'.", file), call. = FALSE)
  content <- readBin(file, "raw", file.size(file))
  jsonlite::parse_json(transfer(new_service(url, api_key), "/v1/jobs/import", "POST", content))$id
}

# It has no time limit, since a job may be large.
transfer <- function(service, path, method = "GET", content = NULL, to = NULL) {
  if (service$is_local) service$url <- local_url(afresh = TRUE)
  headers <- replace(headers_of(service), "Content-Type", "application/gzip")
  reply <- http_request(paste0(service$url, path), method, content, headers, seconds = 0, to = to)
  if (inherits(reply, "error") || reply$status >= 300) stop(problem_of(service, reply))
  reply$text
}
