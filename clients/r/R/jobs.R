# The calls that start, follow and stop jobs.

marginals <- function(fn, parameters = NULL, ..., initial = NULL, args = list(), vectorised = FALSE,
                      cores = NULL, cluster = NULL, timeout = NULL,
                      progress = interactive(), url = NULL, api_key = NULL) {
  if (is.character(fn)) fn <- match.fun(fn)
  given <- split_arguments(named_arguments(...), fn, args)
  run_here(fn, parameters, initial, given, vectorised, cores, cluster, timeout, progress, url, api_key)
}

calibrate <- function(fn, parameters, observations, ..., noise = NULL, initial = NULL, args = list(),
                      vectorised = FALSE, cores = NULL, cluster = NULL, timeout = NULL,
                      progress = interactive(), url = NULL, api_key = NULL) {
  if (is.character(fn)) fn <- match.fun(fn)
  if (!is.function(fn)) stop("`fn` must be a function that returns predictions. For a TMB object, call marginals().", call. = FALSE)
  if (is.null(observations)) stop("`observations` is NULL. Give a vector, a list, a data frame or a file.", call. = FALSE)
  given <- split_arguments(named_arguments(...), fn, args)
  given$fields <- c(given$fields, list(observations = observations, noise = noise))
  run_here(fn, parameters, initial, given, vectorised, cores, cluster, timeout, progress, url, api_key)
}

# Starts a job whose function runs in this session or its pool, and returns the fit.
run_here <- function(fn, parameters, initial, given, vectorised, cores, cluster, timeout, progress, url, api_key) {
  fields <- c(list(pull = TRUE), given$fields)
  request <- if (is_tmb(fn)) tmb_request(fn, fields, parameters, initial) else job_request(fields, declare(parameters, initial))
  engine <- engine_for(fn, given, vectorised, timeout, cores, cluster)
  on.exit(engine$close())
  service <- new_service(url, api_key)
  finish(service, create_job(service, "/v1/jobs", with_workers(request, engine))$id, progress, engine)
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

delete_job <- function(job, url = NULL, api_key = NULL) {
  call_service(service_of(job, url, api_key), "DELETE", job_path(job_id(job)))
  invisible()
}

list_jobs <- function(limit = 20, url = NULL, api_key = NULL) {
  jobs <- call_json(new_service(url, api_key), "GET", sprintf("/v1/jobs?limit=%d", limit))$jobs
  data.frame(
    id = pluck(jobs, "id", ""), status = pluck(jobs, "status", ""), label = pluck(jobs, "label", NA_character_),
    parameters = vapply(jobs, function(job) toString(job$parameters), ""),
    evaluations = pluck(lapply(jobs, `[[`, "progress"), "evaluations"), created_at = pluck(jobs, "created_at", ""),
    expires_at = pluck(jobs, "expires_at", NA_character_), stored_bytes = pluck(jobs, "stored_bytes")
  )
}

fetch_evaluations <- function(job, url = NULL, api_key = NULL) {
  service_table(call_service(service_of(job, url, api_key), "GET", job_path(job_id(job), "/evaluations.csv")))
}

resume_job <- function(id, fn = NULL, vectorised = FALSE, progress = interactive(), url = NULL, api_key = NULL, ...,
                       args = list(), cores = NULL, cluster = NULL, timeout = NULL) {
  if (is.character(fn)) fn <- match.fun(fn)
  given <- split_arguments(named_arguments(...), fn, args)
  if (length(unknown <- setdiff(names(given$fields), "gradient"))) {
    stop(sprintf("The function takes no `%s`. To change the job, use refine().", unknown[1]), call. = FALSE)
  }
  service <- service_of(id, url, api_key)
  job <- get_job(service, job_id(id))
  if (is.null(fn) && job$source == "pull") stop_for_function("resume_job")
  engine <- engine_for(fn, given, vectorised, timeout, cores, cluster)
  if (!is.null(engine)) on.exit(engine$close())
  check_model(service, job, engine, progress)
  checked <- job$id
  # The key leads everyone who resumes an ended job to one successor, and on to the latest.
  while (job$status %in% c("failed", "cancelled")) {
    job <- create_job(service, job_path(job$id, "/refine"), list(), paste0("resume-", job$id))
  }
  # A successor that has ended asks for no points, so nothing else would check the function on it.
  if (job$id != checked && job$status == "succeeded") check_model(service, job, engine, progress)
  finish(service, job$id, progress, engine, takes_over = TRUE)
}

refine <- function(job, fn = NULL, ..., parameters = NULL, args = list(), vectorised = FALSE,
                   cores = NULL, cluster = NULL, timeout = NULL,
                   progress = interactive(), url = NULL, api_key = NULL) {
  if (is.character(fn)) fn <- match.fun(fn)
  service <- service_of(job, url, api_key)
  old <- get_job(service, job_id(job))
  given <- named_arguments(...)
  # To a log density, `observations` and `noise` may be arguments of its own.
  reserved <- if ("observations" %in% names(given) && is_calibration(service, old)) c("observations", "noise")
  given <- split_arguments(given, fn, args, reserved)
  changes <- plain_fields(given$fields)
  if (is.null(fn) && is.null(changes[["callback"]]) && old$source == "pull") stop_for_function("refine")
  if (!is.null(parameters)) {
    changes$parameters <- declare(parameters, existing = as.character(old$parameters))$records
  }
  engine <- engine_for(fn, given, vectorised, timeout, cores, cluster)
  if (!is.null(engine)) on.exit(engine$close())
  # The function may now give longer series or a gradient, which only the new job can judge.
  has_new_outputs <- any(c("observations", "gradient") %in% names(changes))
  if (!has_new_outputs && is.null(changes[["callback"]])) check_model(service, old, engine, progress)
  new <- create_job(service, job_path(old$id, "/refine"), with_workers(changes, engine))
  if (has_new_outputs) check_or_delete(service, new, old, engine, progress)
  finish(service, new$id, progress, engine)
}

check_or_delete <- function(service, new, old, engine, progress) {
  has_passed <- FALSE
  on.exit(if (!has_passed) try(call_service(service, "DELETE", job_path(new$id)), silent = TRUE))
  tryCatch(check_model(service, new, engine, progress), marginald_model_changed = function(error) {
    error$message <- gsub(new$id, old$id, error$message, fixed = TRUE)
    error$job_id <- old$id
    stop(error)
  })
  has_passed <- TRUE
}

is_calibration <- function(service, job) length(call_json(service, "GET", job_path(job$id, "/observations"))) > 0

stop_for_function <- function(caller) {
  stop(sprintf("This job's function runs here. Pass it to %s() as `fn`.", caller), call. = FALSE)
}

# NULL if there is no function to run. `given` comes from split_arguments().
engine_for <- function(fn, given, vectorised, timeout, cores, cluster) {
  if (is.null(fn)) return(NULL)
  density <- new_density(fn, given$args, vectorised, timeout, given$fields[["gradient"]])
  c(new_engine(density, cores, cluster), fingerprint = fingerprint(list(fn, density$gradient, given$args)))
}

most_workers <- 8192

# With a pool, the method asks for enough points at a time to keep it busy.
with_workers <- function(request, engine) {
  if (is.null(request[["workers"]]) && !is.null(engine) && engine$width() > 1) {
    request$workers <- min(engine$width(), most_workers)
  }
  request
}

finish <- function(service, id, progress, engine = NULL, takes_over = FALSE) {
  force(id)
  causes <- withCallingHandlers(follow(service, id, progress, engine, takes_over), interrupt = function(condition) {
    service$is_hurried <- TRUE
    cancelled <- try(call_service(service, "POST", job_path(id, "/cancel")), silent = TRUE)
    message(sprintf(
      '\n%s, and the evaluations are kept%s.\ninterim("%s") gives the answer so far, and\nresume_job("%s"%s) goes on.',
      if (inherits(cancelled, "try-error")) "Stopped" else "Cancelled",
      if (inherits(cancelled, "try-error")) "" else kept_until(service, id), id, id, if (is.null(engine)) "" else ", fn"
    ))
  })
  fetch_fit(service, id, causes)
}

# Returns when the job has ended. With an engine, it returns the function's errors.
follow <- function(service, id, progress, engine = NULL, takes_over = FALSE) {
  bar <- new_progress(service, id, progress)
  on.exit(bar$close())
  if (is.null(engine)) bar$follow() else answer_batches(new_puller(service, id, engine, takes_over), bar$update)
}
