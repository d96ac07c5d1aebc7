# The calls that start, follow and stop jobs.

marginals <- function(fn, parameters = NULL, ..., initial = NULL, args = list(), vectorised = FALSE,
                      cores = NULL, cluster = NULL, timeout = NULL,
                      progress = interactive(), url = NULL, api_key = NULL) {
  if (is.character(fn)) fn <- match.fun(fn)
  declared <- if (is_tmb(fn)) declare_tmb(fn, parameters, initial) else declare(parameters, initial)
  given <- named_arguments(...)
  request <- job_request(c(list(pull = TRUE), given[!is_for_function(given, fn)]), declared)
  engine <- engine_for(fn, given, args, vectorised, timeout, cores, cluster)
  on.exit(engine$close())
  service <- new_service(url, api_key)
  finish(service, create_job(service, "/v1/jobs", request)$id, progress, engine)
}

fit_model <- function(model, data = NULL, ..., progress = interactive(), url = NULL, api_key = NULL) {
  if (inherits(model, "formula") || inherits(data, "formula")) {
    stop("For a formula, call fit_glm(y ~ x, data = table).", call. = FALSE)
  }
  id <- submit_job(model = model, data = data, ..., url = url, api_key = api_key)
  finish(new_service(url, api_key), id, progress)
}

submit_job <- function(..., parameters = NULL, initial = NULL, url = NULL, api_key = NULL) {
  request <- job_request(named_arguments(...), if (!is.null(parameters)) declare(parameters, initial))
  create_job(new_service(url, api_key), "/v1/jobs", request)$id
}

wait_for_job <- function(id, progress = interactive(), url = NULL, api_key = NULL) {
  service <- service_of(id, url, api_key)
  follow(service, job_id(id), progress)
  fetch_fit(service, job_id(id))
}

fetch_job <- function(id, url = NULL, api_key = NULL) fetch_fit(service_of(id, url, api_key), job_id(id))

interim <- function(job, url = NULL, api_key = NULL) {
  service <- service_of(job, url, api_key)
  id <- job_id(job)
  tryCatch(
    new_fit(id, call_json(service, "GET", job_path(id, "/interim")), service),
    marginald_no_interim = function(error) {
      if (get_job(service, id)$status == "succeeded") fetch_fit(service, id) else stop(error)
    }
  )
}

cancel_job <- function(job, url = NULL, api_key = NULL) {
  invisible(call_json(service_of(job, url, api_key), "POST", job_path(job_id(job), "/cancel"))$status)
}

list_jobs <- function(limit = 20, url = NULL, api_key = NULL) {
  jobs <- call_json(new_service(url, api_key), "GET", sprintf("/v1/jobs?limit=%d", limit))$jobs
  data.frame(
    id = pluck(jobs, "id", ""), status = pluck(jobs, "status", ""), label = pluck(jobs, "label", NA_character_),
    parameters = vapply(jobs, function(job) toString(job$parameters), ""),
    evaluations = pluck(lapply(jobs, `[[`, "progress"), "evaluations"), created_at = pluck(jobs, "created_at", "")
  )
}

fetch_evaluations <- function(job, url = NULL, api_key = NULL) {
  read_table(text = call_service(service_of(job, url, api_key), "GET", job_path(job_id(job), "/evaluations.csv")))
}

resume_job <- function(id, fn = NULL, vectorised = FALSE, progress = interactive(), url = NULL, api_key = NULL, ...,
                       args = list(), cores = NULL, cluster = NULL, timeout = NULL) {
  if (is.character(fn)) fn <- match.fun(fn)
  given <- named_arguments(...)
  if (length(unknown <- names(given)[!is_for_function(given, fn)])) {
    stop(sprintf("The function takes no `%s`. To change the job, use refine().", unknown[1]), call. = FALSE)
  }
  service <- service_of(id, url, api_key)
  job <- get_job(service, job_id(id))
  if (is.null(fn) && job$source == "pull") stop_for_function("resume_job")
  engine <- engine_for(fn, given, args, vectorised, timeout, cores, cluster)
  if (!is.null(engine)) on.exit(engine$close())
  # The key leads everyone who resumes an ended job to one successor, and on to the latest.
  while (job$status %in% c("failed", "cancelled")) {
    job <- create_job(service, job_path(job$id, "/refine"), list(), paste0("resume-", job$id))
  }
  finish(service, job$id, progress, engine)
}

refine <- function(job, fn = NULL, ..., parameters = NULL, args = list(), vectorised = FALSE,
                   cores = NULL, cluster = NULL, timeout = NULL,
                   progress = interactive(), url = NULL, api_key = NULL) {
  if (is.character(fn)) fn <- match.fun(fn)
  service <- service_of(job, url, api_key)
  old <- get_job(service, job_id(job))
  given <- named_arguments(...)
  changes <- with_modes(given[!is_for_function(given, fn)])
  if (is.null(fn) && is.null(changes[["callback"]]) && old$source == "pull") stop_for_function("refine")
  if (!is.null(parameters)) {
    changes$parameters <- declare(parameters, existing = as.character(old$parameters))$records
  }
  engine <- engine_for(fn, given, args, vectorised, timeout, cores, cluster)
  if (!is.null(engine)) on.exit(engine$close())
  finish(service, create_job(service, job_path(old$id, "/refine"), changes)$id, progress, engine)
}

stop_for_function <- function(caller) {
  stop(sprintf("This job's log density runs here. Pass it to %s() as `fn`.", caller), call. = FALSE)
}

# NULL if there is no function to run. `given` are the call's further arguments.
engine_for <- function(fn, given, args, vectorised, timeout, cores, cluster) {
  if (is.null(fn)) return(NULL)
  density <- new_density(fn, args, vectorised, timeout)
  density$args <- c(density$args, given[is_for_function(given, fn)])
  new_engine(density, cores, cluster)
}

finish <- function(service, id, progress, engine = NULL) {
  force(id)
  causes <- withCallingHandlers(follow(service, id, progress, engine), interrupt = function(condition) {
    service$is_hurried <- TRUE
    cancelled <- try(call_service(service, "POST", job_path(id, "/cancel")), silent = TRUE)
    message(sprintf(
      '\n%s, and the evaluations are kept.\ninterim("%s") gives the answer so far, and\nresume_job("%s"%s) goes on.',
      if (inherits(cancelled, "try-error")) "Stopped" else "Cancelled", id, id, if (is.null(engine)) "" else ", fn"
    ))
  })
  fetch_fit(service, id, causes)
}

# Returns when the job has ended. With an engine, it returns the function's errors.
follow <- function(service, id, progress, engine = NULL) {
  bar <- new_progress(service, id, progress)
  on.exit(bar$close())
  if (is.null(engine)) bar$follow() else answer_batches(service, id, engine, bar$update)
}
