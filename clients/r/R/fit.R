# A job's result, as a value that needs no service.

# `causes` are the errors of the user's function, if it ran here.
fetch_fit <- function(service, id, causes = NULL) {
  result <- tryCatch(call_json(service, "GET", job_path(id, "/result")), marginald_no_result = function(error) {
    error$job_id <- id
    job <- get_job(service, id)
    stop(if (is.null(job[["error"]])) error else job_failure(job, causes))
  })
  fit <- new_fit(id, result, service)
  fit$draws$values <- fetch_draws(service, fit)
  if (isTRUE(result$draws[["with_predictions"]] > 0)) fit$draws[prediction_draws] <- fetch_prediction_draws(service, fit)
  fit$expires_at <- get_job(service, id)[["expires_at"]]
  # The numbers are worth having without it.
  fit$report <- tryCatch(fetch_report(service, id), marginald_error = function(error) NULL)
  if (!fit$converged) {
    reasons <- paste(fit$warnings$message[fit$warnings$blocking], collapse = " ")
    warning(warningCondition(paste("Not converged.", reasons), class = "marginald_not_converged"))
  }
  fit
}

job_failure <- function(job, causes) {
  id <- job$id
  problem <- job$error
  point <- unlist(problem[["point"]])
  if (is.null(causes) || problem$code != "model_error") {
    return(marginald_error(problem$code, problem$detail, point = point, job_id = id))
  }
  detail <- sprintf(
    '%s\nThe evaluations are kept%s. Once it is mended, resume_job("%s", fn) goes on.',
    problem$detail, until(job[["expires_at"]]), id
  )
  marginald_error("function_error", detail, point = point, job_id = id, parent = causes[[point_key(point)]])
}

fetch_draws <- function(service, fit) {
  text <- call_service(service, "GET", job_path(fit$id, "/draws.csv"))
  stats::setNames(utils::read.csv(text = text, colClasses = "numeric"), fit$draws$names)
}

fetch_report <- function(service, id) call_service(service, "GET", job_path(id, "/report?standalone=true"))

new_fit <- function(id, result, service) {
  all <- c(result$marginals, result$derived, result$latents)
  names <- pluck(all, "name", "")
  quantiles <- do.call(rbind, lapply(all, function(each) unlist(each$quantiles)))
  colnames(quantiles) <- paste0("q", 100 * as.numeric(colnames(quantiles)))
  by_name <- function(f) stats::setNames(lapply(all, f), names)
  parameters <- unlist(result$correlation$names)
  # A URL may carry a password.
  url <- sub("://[^/]*@", "://", service$url)
  report_url <- paste0(url, job_path(id, "/report"))
  if (!is.null(service$api_key)) session$keys[report_url] <- list(service$api_key)
  structure(list(
    id = id,
    converged = result$converged,
    cdf_error = pluck(list(result), "cdf_error"),
    evaluations = result$evaluations,
    reused_evaluations = result$reused_evaluations,
    seed = result$seed,
    log_evidence = result$log_evidence$value,
    log_evidence_error = pluck(list(result$log_evidence), "error"),
    priors_proper = result$priors_proper %||% NA,
    summary = data.frame(
      variable = names, mean = pluck(all, "mean"), sd = pluck(all, "sd"), quantiles,
      mode = pluck(all, "mode"), cdf_error = pluck(all, "cdf_error")
    ),
    marginals = by_name(function(each) cbind(x = unlist(each$x), y = unlist(each$density))),
    cdfs = by_name(function(each) cbind(x = unlist(each$x), y = unlist(each$cdf))),
    hdi = by_name(function(each) matrix(unlist(each$hdi), ncol = 2, byrow = TRUE)),
    mode = unlist(result$mode),
    fixed = unlist(result$fixed),
    periodic = as.character(result$periodic),
    correlation = matrix(unlist(result$correlation$matrix), length(parameters), dimnames = list(parameters, parameters)),
    warnings = data.frame(
      code = pluck(result$warnings, "code", ""),
      message = pluck(result$warnings, "message", ""),
      blocking = pluck(result$warnings, "blocking", NA)
    ),
    draws = list(names = unlist(result$draws$names), effective = result$draws$effective),
    predictions = lapply(result[["predictions"]], new_series),
    method = result$method,
    report_url = report_url,
    service = list(url = url, is_local = service$is_local)
  ), class = "marginald_fit")
}

marginal <- function(fit, name) {
  if (!name %in% names(fit$marginals)) {
    why <- if (name %in% names(fit$fixed)) "It is fixed." else "summary(fit) lists them."
    stop(sprintf("There is no marginal '%s'. %s", name, why), call. = FALSE)
  }
  fit$marginals[[name]]
}

draws <- function(fit, of = c("parameters", "fitted", "predictive", "log_likelihood")) {
  if ((of <- match.arg(of)) != "parameters") return(held_draws(fit, of))
  structure(fit$draws$values %||% fetch_draws(old_service(fit, "draws"), fit), effective = fit$draws$effective)
}

save_report <- function(fit, file) {
  writeBin(charToRaw(fit[["report"]] %||% fetch_report(old_service(fit, "report"), fit$id)), file)
  invisible(file)
}

# A fit that the first release saved holds a connection in place of its draws and report.
old_service <- function(fit, what) {
  if (is.environment(fit$service)) return(service_of(fit, NULL, NULL))
  stop_for_whole_fit(fit, what)
}

stop_for_whole_fit <- function(fit, what) {
  detail <- sprintf("This fit holds no %s. Once its job has succeeded, fetch_job() gives a whole one.", what)
  stop(marginald_error("no_result", detail, job_id = fit$id))
}
