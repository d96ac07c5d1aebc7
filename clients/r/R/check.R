# Have the service compare the user's function with the values that a job has stored.

# Raises `marginald_model_changed` unless the engine runs the function that the job had.
check_model <- function(service, job, engine, progress) {
  if (is.null(engine) || job$source != "pull") return(invisible())
  if (progress) message("Checking that the function still gives the job's stored values.")
  run_check(new_puller(service, job$id, engine))
}

run_check <- function(state) {
  ask <- function(method, path = "", body = NULL) {
    query <- as_query(list(fingerprint = state$engine$fingerprint))
    call_json(state$service, method, job_path(state$id, "/check", path, query), body)
  }
  batch <- ask("POST")
  while (!is.null(batch)) {
    answers <- evaluate_now(state, batch)
    batch <- tryCatch(
      ask("PUT", paste0("/", batch$batch_id), as_reply(answers)),
      marginald_model_changed = function(error) stop(refusal(error, answers, state$id))
    )
  }
}

# The answers to a batch, whose points are spread over the engine's workers.
evaluate_now <- function(state, batch) {
  id <- batch$batch_id
  state$held[[id]] <- unanswered_batch(batch)
  on.exit(state$held[[id]] <- NULL)
  queue_singly(state, id, seq_along(batch$points))
  while (state$held[[id]]$unanswered) {
    start_tasks(state)
    take_answers(state, state$engine$collect(tick_seconds))
  }
  state$held[[id]]$answers
}

# If the function failed, its own error says more than that the values differ.
refusal <- function(error, answers, id) {
  cause <- Find(function(answer) inherits(answer, "error"), answers)
  detail <- conditionMessage(error)
  if (!is.null(cause)) {
    detail <- sprintf("The function failed at a point where the job has a value: %s\n%s", conditionMessage(cause), detail)
  }
  marginald_error("model_changed", detail, job_id = id, parent = cause)
}
