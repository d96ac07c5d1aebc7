# Where the function runs. An engine is a list of four functions:
#
#   width()                      how many tasks it can run at once
#   start(key, points, layout)   begin a task
#   collect(seconds)             by key, the answers of the tasks that have ended, as soon as there
#                                are any; for a task whose process was lost, a text that says how
#   close()                      end whatever still runs

# For a future plan that sets no limit, such as a scheduler's queue.
unlimited_workers <- 64
poll_seconds <- 0.01

new_engine <- function(density, cores, cluster) {
  if (!is.null(cores) && !(is.numeric(cores) && length(cores) == 1 && isTRUE(cores >= 1 && cores %% 1 == 0))) {
    stop("`cores` must be a whole number above 0. A cluster goes in `cluster`.", call. = FALSE)
  }
  run <- runner_of(density)
  if (identical(cluster, "future")) return(future_engine(run, density, cores))
  if (!is.null(cluster)) return(cluster_engine(run, cluster))
  if (is.null(cores)) session_engine(run) else fork_engine(run, cores, density$timeout %||% Inf)
}

session_engine <- function(run) {
  task <- NULL
  list(
    width = function() 1,
    start = function(key, points, layout) task <<- list(key = key, points = points, layout = layout),
    # The function runs here and now, unless the caller has no time to wait.
    collect = function(seconds) if (seconds > 0) stats::setNames(list(run(task$points, task$layout)), task$key),
    close = function() NULL
  )
}

# A child process for each task, so that a crash or a hang in compiled code ends only that one.
fork_engine <- function(run, cores, timeout) {
  if (.Platform$OS.type == "windows") {
    stop("Windows cannot fork. Give `cluster = parallel::makeCluster(n)` in place of `cores`.", call. = FALSE)
  }
  children <- list()
  deadlines <- numeric()
  reap <- function(jobs, ...) suppressWarnings(parallel::mccollect(jobs, ...))
  kill <- function(keys) tools::pskill(vapply(children[keys], `[[`, 0L, "pid"), tools::SIGKILL)
  list(
    width = function() cores,
    start = function(key, points, layout) {
      # R's own time limit gets a second to act first, since it keeps the task's other points.
      deadlines[key] <<- now() + timeout * nrow(points) + 1
      children[[key]] <<- parallel::mcparallel(run(points, layout), name = key)
    },
    collect = function(seconds) {
      overdue <- names(children)[deadlines[names(children)] < now()]
      kill(overdue)
      ended <- reap(children, wait = FALSE, timeout = seconds)
      children[names(ended)] <<- NULL
      deadlines <<- deadlines[names(children)]
      Map(function(key, answers) {
        if (is.list(answers)) return(answers)
        if (key %in% overdue) sprintf("it gave no answer within %g s", timeout) else "its R process crashed"
      }, names(ended), ended)
    },
    close = function() {
      kill(names(children))
      reap(children)
    }
  )
}

cluster_engine <- function(run, cluster) {
  has_socket <- function(node) inherits(node$con, "sockconn")
  if (!inherits(cluster, "cluster") || !all(vapply(cluster, has_socket, NA))) {
    stop('`cluster` must be a socket cluster, as from parallel::makeCluster(), or "future".', call. = FALSE)
  }
  # parallel exports only calls that wait for the slowest node. future relies on these two as well.
  send <- utils::getFromNamespace("sendCall", "parallel")
  receive <- utils::getFromNamespace("recvResult", "parallel")
  parallel::clusterCall(cluster, portable(function(run) is.null(options(marginald.run = run))), run)
  run_there <- portable(function(points, layout) getOption("marginald.run")(points, layout))
  nodes <- unclass(cluster)
  keys <- character(length(nodes)) # of each node's task, or "" if it is idle
  collect <- function(seconds) {
    # An idle node's socket is readable only once the node has died.
    ready <- which(socketSelect(lapply(nodes, `[[`, "con"), timeout = seconds))
    ended <- lapply(nodes[ready], function(node) tryCatch(receive(node), error = function(error) NULL))
    names(ended) <- keys[ready]
    is_lost <- !vapply(ended, is.list, NA)
    ended[is_lost] <- "its node of the cluster was lost"
    keys[ready] <<- ""
    alive <- setdiff(seq_along(nodes), ready[is_lost])
    nodes <<- nodes[alive]
    keys <<- keys[alive]
    ended[nzchar(names(ended))]
  }
  list(
    width = function() length(nodes),
    start = function(key, points, layout) {
      idle <- match("", keys)
      keys[idle] <<- key
      try(send(nodes[[idle]], run_there, list(points, layout)), silent = TRUE) # collect() sees a loss
    },
    collect = collect,
    close = function() {
      if (any(nzchar(keys))) message("Waiting for the cluster's nodes to finish their points.")
      # An answer left unread would go to the cluster's next caller. An interrupted node sends none,
      # so each is read up to the answer of one last call.
      forget <- portable(function() !is.null(options(marginald.run = NULL)))
      for (node in nodes) {
        try(silent = TRUE, {
          send(node, forget, list())
          while (!isTRUE(receive(node))) next
        })
      }
    }
  )
}

future_engine <- function(run, density, cores) {
  if (!requireNamespace("future", quietly = TRUE)) {
    stop('`cluster = "future"` needs that package. Run install.packages("future").', call. = FALSE)
  }
  workers <- future::nbrOfWorkers()
  width <- min(workers, cores %||% if (is.finite(workers)) workers else unlimited_workers)
  # What the user's functions take from the workspace and from attached packages.
  functions <- Filter(is.function, c(density$fn, density$gradient, density$args))
  names(functions) <- paste0(".marginald_function_", seq_along(functions))
  needs <- future::getGlobalsAndPackages(
    as.call(lapply(c("list", names(functions)), as.name)),
    envir = list2env(functions, parent = globalenv())
  )
  globals <- as.list(needs$globals)[setdiff(names(needs$globals), names(functions))]
  futures <- list()
  list(
    width = function() width,
    start = function(key, points, layout) {
      futures[[key]] <<- future::future(
        quote(do.call(.marginald_run, .marginald_task)),
        substitute = FALSE, envir = globalenv(), seed = NULL, packages = needs$packages,
        globals = c(globals, list(.marginald_run = run, .marginald_task = list(points, layout)))
      )
    },
    collect = function(seconds) {
      deadline <- now() + seconds
      while (!any(has_ended <- vapply(futures, future::resolved, NA)) && now() < deadline) Sys.sleep(poll_seconds)
      ended <- lapply(futures[has_ended], future::value)
      futures <<- futures[!has_ended]
      ended
    },
    close = function() NULL
  )
}
