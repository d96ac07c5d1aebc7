# A progress bar with the error bound and the time left, and word of why a job waits.

look_seconds <- 0.5
bar_characters <- 10
# A wait is explained once it has lasted this long, also where no bar is shown.
quiet_seconds <- 3

# `update` is cheap enough to call after every batch, and `follow` returns when the job has ended.
new_progress <- function(service, id, is_shown) {
  looked <- 0
  first <- NULL # what a resumed job had before says nothing of its pace
  moved <- now()
  told <- character()
  draw <- function(line, end = "") {
    width <- getOption("width") - 1
    if (is_shown) message("\r", formatC(strtrim(line, width), width = -width), end, appendLF = FALSE)
  }
  explain <- function(why) {
    if (is.null(why)) moved <<- now()
    kind <- gsub("[0-9,]+", "", why) # a queue that gets shorter is no news
    if (is.null(why) || now() - moved < quiet_seconds || kind %in% told) return()
    told <<- c(told, kind)
    draw("", "\r")
    message(sprintf("Job %s is waiting. %s", id, why))
  }
  look <- function(wait, is_idle = TRUE) {
    job <- get_job(service, id, wait)
    looked <<- now()
    explain(if (is_idle) job$progress[["waiting"]])
    first <<- first %||% list(time = looked, evaluations = job$progress$evaluations)
    draw(progress_line(job, (job$progress$evaluations - first$evaluations) / (looked - first$time)))
    job
  }
  list(
    update = function(is_idle) {
      if (!is_idle) moved <<- now()
      if ((is_shown || now() - moved > look_seconds) && now() - looked > look_seconds) look(0, is_idle)
    },
    follow = function() while (is.null(look(1)$ended_at)) next,
    close = function() draw("", "\r")
  )
}

# One line about a job that does `rate` evaluations a second.
progress_line <- function(job, rate) {
  done <- job$progress$evaluations
  expected <- job$progress$expected_evaluations %||% 0
  bar <- paste0(job$progress$stage, ":")
  if (expected > 0) {
    filled <- round(bar_characters * min(done / expected, 1))
    bar <- sprintf("[%s%s]", strrep("=", filled), strrep(" ", bar_characters - filled))
  }
  paste(collapse = ", ", c(
    paste(bar, with_commas(done), "evaluations"),
    sprintf("CDF error %.2g", job$progress$cdf_error),
    if (expected > done && isTRUE(rate > 0)) sprintf("about %s left", duration((expected - done) / rate)),
    if (!is.null(job$model_errors)) paste(with_commas(job$model_errors$count), "failed")
  ))
}

duration <- function(seconds) {
  if (seconds < 100) return(sprintf("%.0f s", ceiling(seconds)))
  if (seconds < 6000) sprintf("%.0f min", seconds / 60) else sprintf("%.1f h", seconds / 3600)
}

with_commas <- function(count) formatC(count, format = "d", big.mark = ",", decimal.mark = ".")
