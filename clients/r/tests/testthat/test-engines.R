skip_without_service()
skip_on_os("windows")

# Notes each process that runs it, and ends the first one that it meets past `after` calls in all.
noting <- function(folder, after = Inf) {
  dir.create(folder)
  portable(function(p) {
    file.create(tempfile(paste0(Sys.getpid(), "-"), folder))
    if (length(dir(folder)) > after && dir.create(paste0(folder, "-killed"), showWarnings = FALSE)) {
      tools::pskill(Sys.getpid(), tools::SIGKILL)
    }
    log_density(p)
  }, folder = folder, after = after, log_density = log_density)
}
processes <- function(folder) unique(sub("-.*", "", dir(folder)))

test_that("cores give the answer, though a process dies", {
  folder <- tempfile()
  expect_cdf(marginals(noting(folder, 20), bounds, seed = 1, cores = 3), "rate", pgamma, 4, 2)
  expect_true(dir.exists(paste0(folder, "-killed")))
  expect_false(Sys.getpid() %in% processes(folder))
})

test_that("a point that crashes or hangs is an error at that point", {
  crash <- function(p) if (p[["mu"]] > 5) tools::pskill(Sys.getpid(), tools::SIGKILL) else log_density(p)
  error <- expect_error(marginals(crash, bounds, seed = 1, cores = 2, on_error = "fail"), "process crashed")
  expect_gt(error$point[["mu"]], 5)
  hang <- function(p) repeat next
  expect_error(marginals(hang, bounds, timeout = 0.05, on_error = "fail"), "time limit")
  expect_error(marginals(function(p) Sys.sleep(600), bounds, cores = 1, timeout = 0.05, on_error = "fail", retries = 0), "no answer within|time limit")
})

test_that("a cluster gives the same numbers, calibrates, and outlasts a node", {
  cluster <- parallel::makeCluster(2)
  on.exit(for (node in seq_along(cluster)) try(parallel::stopCluster(cluster[node]), silent = TRUE))
  folder <- tempfile()
  expect_identical(summary(marginals(noting(folder), bounds, seed = 1, cluster = cluster, workers = 1)), summary(fit))
  expect_setequal(processes(folder), as.character(parallel::clusterCall(cluster, Sys.getpid)))
  expect_line(calibrate(portable(line, days = days), line_priors, on_line, cluster = cluster, modes = "one", seed = 1))
  expect_cdf(marginals(noting(tempfile(), 20), bounds, seed = 1, cluster = cluster), "rate", pgamma, 4, 2)
})

test_that("a future plan gets the function's global variables", {
  skip_if_not_installed("future")
  old <- future::plan(future::multisession, workers = 2)
  on.exit(future::plan(old))
  assign("centre_in_workspace", 7, globalenv())
  centred <- function(p) -(p[["x"]] - centre_in_workspace)^2 / 2
  environment(centred) <- globalenv()
  expect_cdf(marginals(centred, "x", cluster = "future", modes = "one", seed = 1), "x", pnorm, 7)
})

test_that("a pool sets `workers`, unless the call does", {
  engine <- new_engine(new_density(log_density, list(), FALSE, NULL), 3, NULL)
  expect_identical(with_workers(list(), engine), list(workers = 3))
  expect_identical(with_workers(list(workers = 8), engine), list(workers = 8))
  expect_identical(with_workers(list(), session_engine(NULL)), list())
})

test_that("a wrong engine is named", {
  expect_error(marginals(log_density, bounds, cores = 0), "whole number above 0")
  expect_error(marginals(log_density, bounds, cluster = 4), "socket cluster")
})
