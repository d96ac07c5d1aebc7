# Evaluate the user's function for a pull job.

answer_batches <- function(service, id, fn, vectorised, on_answer) {
  batches <- sprintf("/v1/jobs/%s/batches", id)
  claim <- sprintf("wait=%d", long_poll_seconds)
  response <- NULL
  repeat {
    response <- tryCatch(
      if (is.null(response) || httr2::resp_status(response) == 204) {
        call_service(service, "POST", paste0(batches, "?", claim))
      } else {
        batch <- from_json(response)
        path <- paste0(batches, "/", batch$batch_id)
        answer <- tryCatch(evaluate_batch(batch, fn, vectorised), marginald_function_error = function(error) {
          try(call_service(service, "DELETE", path), silent = TRUE)
          stop(error)
        })
        on_answer()
        call_service(service, "PUT", paste0(path, "?next=true&", claim), answer)
      },
      marginald_job_ended = function(error) FALSE,
      marginald_batch_already_answered = function(error) NULL,
      marginald_batch_not_found = function(error) NULL
    )
    if (isFALSE(response)) return(invisible())
  }
}

evaluate_batch <- function(batch, fn, vectorised) {
  names <- unlist(batch$names)
  points <- matrix(as.double(unlist(batch$points)), ncol = length(names), byrow = TRUE, dimnames = list(NULL, names))
  at_row <- function(row) {
    point <- stats::setNames(points[row, ], names)
    tryCatch(
      checked(fn(if (vectorised) points[row, , drop = FALSE] else point), 1),
      error = function(error) function_failed(error, point, batch$job_id)
    )
  }
  if (!vectorised) {
    answers <- lapply(seq_len(nrow(points)), at_row)
    return(if (any(vapply(answers, is.list, NA))) answers else list(log_density = I(unlist(answers))))
  }
  tryCatch(checked(fn(points), nrow(points)), error = function(error) {
    lapply(seq_len(nrow(points)), at_row) # finds the point, if one is to blame
    function_failed(error, NULL, batch$job_id)
  })
}

# Numbers, or a list of `log_density`, `derived` and `latents` as a callback gives them.
checked <- function(value, n) {
  log_density <- if (is.list(value)) value[["log_density"]] else value
  if (length(log_density) != n || !(is.numeric(log_density) || all(is.na(log_density)))) {
    stop(sprintf("it must return %d number(s), not %s of length %d", n, class(log_density)[1], length(log_density)))
  }
  if (!is.list(value)) return(as.double(value))
  value$log_density <- as.double(log_density)
  if (is.matrix(value$derived)) value$derived <- as.data.frame(value$derived)
  if (!is.null(value$derived)) value$derived <- as.list(value$derived)
  if (!is.null(value$latents)) value$latents <- lapply(value$latents, as.list)
  value
}

function_failed <- function(error, point, id) {
  place <- if (is.null(point)) "on a batch" else paste("at", paste(names(point), "=", signif(point, 9), collapse = ", "))
  fail("function_error", sprintf(
    'The function failed %s: %s\nMend it, and go on with resume_job("%s", fn).', place, conditionMessage(error), id
  ), point = point, job_id = id, parent = error)
}
