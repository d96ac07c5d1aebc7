# Claim a pull job's batches and answer them, until the job ends.
#
# Each worker of the engine gets a batch of its own, and another as soon as it has answered, so a
# slow point holds up only its own worker.

# How often leases are renewed and a cancel is noticed.
tick_seconds <- 1
most_causes <- 1000

# Returns the function's latest errors, by point_key().
answer_batches <- function(service, id, engine, on_progress) {
  state <- list2env(list(
    service = service, id = id, engine = engine,
    held = list(), # batches by id, with the answers that they have so far
    waiting = list(), running = list(), # tasks by key: some rows of a batch
    causes = list()
  ))
  tryCatch(
    withCallingHandlers(keep_busy(state, on_progress), interrupt = function(condition) {
      service$is_hurried <- TRUE
      save_finished(state)
    }),
    marginald_job_ended = function(error) NULL,
    error = function(error) give_up(state, error)
  )
  state$causes
}

keep_busy <- function(state, on_progress) {
  ticked <- now()
  may_claim <- TRUE
  repeat {
    if (now() - ticked >= tick_seconds) {
      ticked <- now()
      may_claim <- TRUE
      if (length(state$held) && !has_room(state)) call_batches(state, "POST", claim_query(state), "&max_points=0")
    }
    start_tasks(state)
    while (has_room(state) && (may_claim || !length(state$held))) {
      may_claim <- hold(state, call_batches(state, "POST", claim_query(state)))
      on_progress()
    }
    if (length(state$running)) take_answers(state, state$engine$collect(tick_seconds))
    for (batch_id in finished_batches(state)) may_claim <- send_answers(state, batch_id)
    on_progress()
  }
}

call_batches <- function(state, method, ..., body = NULL) {
  call_json(state$service, method, job_path(state$id, "/batches", ...), body)
}

has_room <- function(state) length(state$waiting) + length(state$running) < state$engine$width()

# The next round comes only after our answers, so we must not wait while we hold any batch.
claim_query <- function(state, holding = names(state$held)) {
  rest <- if (length(holding)) paste0("holding=", paste(holding, collapse = ",")) else "wait=1"
  sprintf("?workers=%d&%s", max(1, state$engine$width()), rest)
}

# Begins to evaluate a batch. Returns whether there was a new one.
hold <- function(state, batch) {
  if (is.null(batch) || batch$batch_id %in% names(state$held)) return(FALSE)
  names <- unlist(batch$names)
  points <- matrix(as.double(unlist(batch$points)), ncol = length(names), byrow = TRUE, dimnames = list(NULL, names))
  vectors <- if (is.list(batch$context)) unlist(batch$context[["vector_parameters"]])
  state$held[[batch$batch_id]] <- list(
    points = points, columns = columns_of(names, vectors), answers = list(), unanswered = nrow(points)
  )
  state$waiting[[batch$batch_id]] <- list(batch_id = batch$batch_id, rows = seq_len(nrow(points)), is_retry = FALSE)
  start_tasks(state)
  TRUE
}

start_tasks <- function(state) {
  if (!state$engine$width()) stop("Every node of the cluster was lost.", call. = FALSE)
  while (length(state$waiting) && length(state$running) < state$engine$width()) {
    key <- names(state$waiting)[1]
    task <- state$running[[key]] <- state$waiting[[key]]
    state$waiting[[key]] <- NULL
    batch <- state$held[[task$batch_id]]
    state$engine$start(key, batch$points[task$rows, , drop = FALSE], batch$columns)
  }
}

# A lost task is run once more, a point at a time. That finds the point to blame, if there is one.
take_answers <- function(state, ended) {
  for (key in names(ended)) {
    task <- state$running[[key]]
    state$running[[key]] <- NULL
    answers <- ended[[key]]
    if (is.character(answers) && !task$is_retry) {
      for (row in task$rows) {
        state$waiting[[paste(key, row)]] <- list(batch_id = task$batch_id, rows = row, is_retry = TRUE)
      }
      next
    }
    if (is.character(answers)) answers <- list(simpleError(answers))
    batch <- state$held[[task$batch_id]]
    batch$answers[task$rows[seq_along(answers)]] <- answers
    batch$unanswered <- batch$unanswered - length(task$rows)
    state$held[[task$batch_id]] <- batch
  }
}

finished_batches <- function(state) names(Filter(function(batch) !batch$unanswered, state$held))

failed_rows <- function(batch) which(vapply(batch$answers, inherits, NA, "error"))

point_key <- function(point) paste(sprintf("%.17g", as.double(point)), collapse = " ")

# Sends a batch's answers, and begins the next batch. Returns whether there may be more.
send_answers <- function(state, batch_id) {
  batch <- state$held[[batch_id]]
  for (row in failed_rows(batch)) state$causes[[point_key(batch$points[row, ])]] <- batch$answers[[row]]
  state$causes <- utils::tail(state$causes, most_causes)
  query <- if (has_room(state)) paste0(claim_query(state, setdiff(names(state$held), batch_id)), "&next=true")
  following <- tryCatch(
    call_batches(state, "PUT", "/", batch_id, query, body = as_reply(batch$answers)),
    marginald_batch_already_answered = function(error) NULL,
    marginald_batch_not_found = function(error) NULL
  )
  state$held[[batch_id]] <- NULL
  hold(state, following)
}

# Sends the answers that are in hand. Errors are left out, since stopping may have caused them.
save_finished <- function(state) {
  try(take_answers(state, state$engine$collect(0)), silent = TRUE)
  for (batch_id in finished_batches(state)) {
    batch <- state$held[[batch_id]]
    if (length(failed_rows(batch))) next
    try(call_batches(state, "PUT", "/", batch_id, body = as_reply(batch$answers)), silent = TRUE)
  }
}

# Leaves the job open for another client, with the reason on its page.
give_up <- function(state, error) {
  state$service$is_hurried <- TRUE
  save_finished(state)
  for (batch_id in names(state$held)) {
    try(call_batches(state, "DELETE", "/", batch_id, "?error=", curl::curl_escape(error_text(error))), silent = TRUE)
  }
  code <- if (inherits(error, "marginald_error")) error$code else "function_error"
  detail <- sprintf('%s\nThe job is kept, and resume_job("%s", fn) goes on with it.', conditionMessage(error), state$id)
  stop(marginald_error(code, detail, job_id = state$id, parent = error))
}
