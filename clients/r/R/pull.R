# Claim a pull job's batches and answer them, until the job ends.
#
# Each worker of the engine gets a batch of its own, and another as soon as it has answered, so a
# slow point holds up only its own worker.

# How often leases are renewed and a cancel is noticed.
tick_seconds <- 1
most_causes <- 1000

# With `takes_over`, the first claim frees the leases of clients that may have died unnoticed.
new_puller <- function(service, id, engine, takes_over = FALSE) {
  list2env(list(
    service = service, id = id, engine = engine, takes_over = takes_over, heartbeat = NULL,
    held = list(), # batches by id, with the answers that they have so far
    waiting = list(), running = list(), # tasks by key: some rows of a batch
    causes = list()
  ))
}

# Returns the function's latest errors, by point_key().
answer_batches <- function(state, on_progress) {
  on.exit(give_back(state)) # after leaving the debugger, say
  tryCatch(
    withCallingHandlers(keep_busy(state, on_progress), interrupt = function(condition) {
      state$service$is_hurried <- TRUE
      save_finished(state)
      state$held <- list() # the job is about to be cancelled
    }),
    marginald_job_ended = function(error) state$held <- list(),
    error = function(error) give_up(state, error)
  )
  state$causes
}

keep_busy <- function(state, on_progress) {
  state$heartbeat <- new_heartbeat(state$service)
  on.exit(state$heartbeat$close())
  ticked <- now()
  may_claim <- TRUE
  repeat {
    if (now() - ticked >= tick_seconds) {
      ticked <- now()
      may_claim <- TRUE
      if (length(state$held) && !has_room(state)) call_batches(state, "POST", c(claim_query(state), max_points = 0))
    }
    start_tasks(state)
    while (has_room(state) && (may_claim || !length(state$held))) {
      may_claim <- hold(state, call_batches(state, "POST", claim_query(state)))
      state$takes_over <- FALSE
      on_progress(is_idle = !length(state$held))
    }
    if (length(state$running)) take_answers(state, state$engine$collect(tick_seconds))
    for (batch_id in finished_batches(state)) may_claim <- send_answers(state, batch_id)
    on_progress(is_idle = FALSE)
  }
}

# The service asks for a check when another function has joined the job first.
call_batches <- function(state, method, query = list(), batch_id = NULL, body = NULL) {
  if (state$heartbeat$is_beating()) query$heartbeat <- beat_seconds
  send <- function() call_json(state$service, method, batches_path(state, query, batch_id), body)
  tryCatch(send(), marginald_check_needed = function(error) {
    if (isTRUE(state$service$is_hurried)) stop(error)
    run_check(state)
    send()
  })
}

batches_path <- function(state, query, batch_id = NULL) {
  job_path(state$id, "/batches", if (!is.null(batch_id)) paste0("/", batch_id), as_query(c(query, fingerprint = state$engine$fingerprint)))
}

has_room <- function(state) length(state$waiting) + length(state$running) < state$engine$width()

# The next round comes only after our answers, so we must not wait while we hold any batch.
claim_query <- function(state, holding = names(state$held)) {
  list(
    workers = min(max(1, state$engine$width()), most_workers), holding = holding,
    wait = if (!length(holding)) 1, take_over = if (state$takes_over) "true"
  )
}

# Begins to evaluate a batch. Returns whether there was a new one.
hold <- function(state, batch) {
  if (is.null(batch) || batch$batch_id %in% names(state$held)) return(FALSE)
  state$held[[batch$batch_id]] <- unanswered_batch(batch)
  state$heartbeat$renew(batches_path(state, list(max_points = 0, holding = names(state$held), heartbeat = beat_seconds)))
  state$waiting[[batch$batch_id]] <- list(batch_id = batch$batch_id, rows = seq_along(batch$points))
  start_tasks(state)
  TRUE
}

unanswered_batch <- function(batch) {
  layout <- layout_of(batch)
  points <- matrix(as.double(unlist(batch$points)), length(batch$points), byrow = TRUE, dimnames = list(NULL, layout$names))
  list(points = points, layout = layout, answers = list(), unanswered = nrow(points))
}

queue_singly <- function(state, batch_id, rows) {
  for (row in rows) state$waiting[[paste(batch_id, row)]] <- list(batch_id = batch_id, rows = row)
}

start_tasks <- function(state) {
  if (!state$engine$width()) stop("Every node of the cluster was lost.", call. = FALSE)
  while (length(state$waiting) && length(state$running) < state$engine$width()) {
    key <- names(state$waiting)[1]
    task <- state$running[[key]] <- state$waiting[[key]]
    state$waiting[[key]] <- NULL
    batch <- state$held[[task$batch_id]]
    state$engine$start(key, batch$points[task$rows, , drop = FALSE], batch$layout)
  }
}

# A lost task of several points is run again, a point at a time, to find the one to blame. A lost
# point is an error, and the service asks for it again as often as `retries` allows.
take_answers <- function(state, ended) {
  for (key in names(ended)) {
    task <- state$running[[key]]
    state$running[[key]] <- NULL
    answers <- ended[[key]]
    if (is.character(answers) && length(task$rows) > 1) {
      queue_singly(state, task$batch_id, task$rows)
      next
    }
    if (is.character(answers)) answers <- list(simpleError(answers))
    batch <- state$held[[task$batch_id]]
    if (is.null(batch)) next # of a check that was cut short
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
  query <- if (has_room(state)) c(claim_query(state, setdiff(names(state$held), batch_id)), `next` = "true")
  following <- tryCatch(
    call_batches(state, "PUT", as.list(query), batch_id, as_reply(batch$answers)),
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
    try(call_batches(state, "PUT", batch_id = batch_id, body = as_reply(batch$answers)), silent = TRUE)
  }
}

# Ends our leases, so that no other client has to wait for them.
give_back <- function(state, reason = NULL) {
  for (batch_id in names(state$held)) {
    state$service$is_hurried <- TRUE
    try(call_batches(state, "DELETE", list(error = reason), batch_id), silent = TRUE)
  }
  state$held <- list()
}

# Leaves the job open for another client, with the reason on its page.
give_up <- function(state, error) {
  state$service$is_hurried <- TRUE
  save_finished(state)
  give_back(state, error_text(error))
  if (inherits(error, "marginald_model_changed")) stop(error)
  code <- if (inherits(error, "marginald_error")) error$code else "function_error"
  detail <- sprintf(
    '%s\nThe job is kept%s, and resume_job("%s", fn) goes on with it.',
    conditionMessage(error), kept_until(state$service, state$id), state$id
  )
  stop(marginald_error(code, detail, job_id = state$id, parent = error))
}
