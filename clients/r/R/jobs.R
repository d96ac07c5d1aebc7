marginals <- function(fn, parameters, ..., initial = NULL, vectorised = FALSE,
                      progress = interactive(), url = NULL, api_key = NULL) {
  fn <- match.fun(fn)
  service <- new_service(url, api_key)
  request <- c(list(pull = TRUE, parameters = parameter_records(parameters, initial)), fields(...))
  finish(service, create_job(service, "/v1/jobs", request), progress, fn, vectorised)
}

fit_model <- function(model, data = NULL, ..., progress = interactive(), url = NULL, api_key = NULL) {
  id <- submit_job(model = model, data = data, ..., url = url, api_key = api_key)
  finish(new_service(url, api_key), id, progress)
}

submit_job <- function(..., parameters = NULL, initial = NULL, url = NULL, api_key = NULL) {
  request <- fields(...)
  if (!is.null(parameters)) request$parameters <- parameter_records(parameters, initial)
  create_job(new_service(url, api_key), "/v1/jobs", request)
}

wait_for_job <- function(id, progress = interactive(), url = NULL, api_key = NULL) {
  service <- new_service(url, api_key)
  follow(service, id, progress)
  fetch_fit(service, id)
}

fetch_job <- function(id, url = NULL, api_key = NULL) fetch_fit(new_service(url, api_key), id)

resume_job <- function(id, fn, vectorised = FALSE, progress = interactive(), url = NULL, api_key = NULL) {
  finish(new_service(url, api_key), id, progress, match.fun(fn), vectorised)
}

refine <- function(job, fn = NULL, ..., vectorised = FALSE, progress = interactive(), url = NULL, api_key = NULL) {
  is_fit <- inherits(job, "marginald_fit")
  service <- if (is_fit && is.null(url)) job$service else new_service(url, api_key)
  old <- if (is_fit) job$id else job
  changes <- fields(...)
  if (is.null(fn) && is.null(changes$callback) && get_job(service, old)$source == "pull") {
    stop("This job's log density runs here. Pass it to refine() as `fn`.", call. = FALSE)
  }
  finish(service, create_job(service, sprintf("/v1/jobs/%s/refine", old), changes), progress, fn, vectorised)
}

fields <- function(...) {
  given <- list(...)
  if (length(given) && (is.null(names(given)) || !all(nzchar(names(given))))) {
    stop("Name every further argument, as in `tolerance = 0.005`.", call. = FALSE)
  }
  given
}

parameter_records <- function(parameters, initial) {
  if (is.data.frame(parameters)) {
    records <- lapply(seq_len(nrow(parameters)), function(row) as.list(parameters[row, , drop = FALSE]))
  } else {
    if (is.character(parameters)) parameters <- stats::setNames(vector("list", length(parameters)), parameters)
    if (!is.list(parameters) || is.null(names(parameters)) || any(lengths(parameters) > 2)) {
      stop("Give `parameters` like list(mu = c(-Inf, Inf), sigma = c(0, Inf)).", call. = FALSE)
    }
    records <- Map(
      function(name, bounds) list(name = name, lower = bounds[1], upper = bounds[length(bounds)]),
      names(parameters), parameters, USE.NAMES = FALSE
    )
  }
  names <- vapply(records, function(record) as.character(record$name), "")
  if (is.null(names(initial)) && length(initial) == length(names)) names(initial) <- names
  if (length(initial) && (is.null(names(initial)) || !all(names(initial) %in% names))) {
    stop("`initial` needs a value for every parameter, or the names of those that it gives.", call. = FALSE)
  }
  for (name in names(initial)) records[[match(name, names)]]$initial <- initial[[name]]
  records
}

finish <- function(service, id, progress, fn = NULL, vectorised = FALSE) {
  force(id)
  withCallingHandlers(
    follow(service, id, progress, fn, vectorised),
    interrupt = function(condition) {
      service$has_answered <- FALSE # someone who interrupts does not want to wait
      try(call_service(service, "POST", sprintf("/v1/jobs/%s/cancel", id)), silent = TRUE)
      message(sprintf('\nCancelled. refine("%s", ...) goes on from here.', id))
    }
  )
  fetch_fit(service, id)
}

follow <- function(service, id, progress, fn = NULL, vectorised = FALSE) {
  looked <- Sys.time()
  look <- function(wait) {
    job <- get_job(service, id, wait)
    looked <<- Sys.time()
    state <- job$progress
    error <- if (is.null(state$cdf_error)) "" else sprintf(", CDF error %.2g", state$cdf_error)
    line <- sprintf("%s: %d evaluations%s", state$stage, state$evaluations, error)
    if (progress) message(sprintf("\r%-60s", line), appendLF = FALSE)
    job
  }
  if (progress) on.exit(message(sprintf("\r%60s\r", ""), appendLF = FALSE))
  if (is.null(fn)) {
    while (is.null(look(1)$ended_at)) next
  } else {
    answer_batches(service, id, fn, vectorised, function() if (progress && Sys.time() > looked + 0.5) look(0))
  }
}

fetch_fit <- function(service, id) {
  response <- tryCatch(
    call_service(service, "GET", sprintf("/v1/jobs/%s/result", id)),
    marginald_no_result = function(error) {
      problem <- get_job(service, id)$error
      if (is.null(problem)) stop(error) else fail(problem$code, problem$detail, job_id = id)
    }
  )
  fit <- new_fit(id, from_json(response), service)
  if (!fit$converged) {
    reasons <- paste(fit$warnings$message[fit$warnings$blocking], collapse = " ")
    warning(warningCondition(paste("Not converged.", reasons), class = "marginald_not_converged"))
  }
  fit
}
