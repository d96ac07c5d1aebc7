# Keep this session's leases alive while it computes.
#
# R has one thread, and the user's function may hold it for hours. So a second, small R process
# renews the leases. It ends with this session, and the service then offers the points to others.

beat_seconds <- 5

# `renew(path)` sets the request to repeat, and `is_beating()` says whether the process is at work.
new_heartbeat <- function(service) {
  folder <- tempfile("heartbeat")
  dir.create(folder, mode = "0700") # the request holds the API key
  file <- function(name) file.path(folder, name)
  saveRDS(portable(beat), file("beat.rds"))
  start <- as.call(list(call("readRDS", file("beat.rds")), folder, Sys.getpid(), beat_seconds, .libPaths()))
  writeLines(deparse(start), file("start.R"))
  system2(
    file.path(R.home("bin"), "Rscript"), c("--vanilla", "--default-packages=NULL", shQuote(file("start.R"))),
    stdout = FALSE, stderr = FALSE, wait = FALSE
  )
  list(
    renew = function(path) {
      saveRDS(list(url = paste0(service$url, path), headers = headers_of(service)), file("next.rds"), compress = FALSE)
      suppressWarnings(file.rename(file("next.rds"), file("request.rds"))) # so that it is never read half written
    },
    is_beating = function() isTRUE(now() - as.numeric(file.mtime(file("pulse"))) < 2 * beat_seconds),
    close = function() unlink(folder, recursive = TRUE)
  )
}

# The second process. It runs until the folder or its parent is gone.
beat <- function(folder, parent, seconds, libraries) {
  on.exit(unlink(folder, recursive = TRUE))
  .libPaths(libraries)
  loadNamespace("curl")
  due <- Sys.time()
  # psnice() is the one way to ask after a process that is harmless on Windows too.
  while (file.create(file.path(folder, "pulse")) && !is.na(tools::psnice(parent))) {
    if (Sys.time() >= due && file.exists(file.path(folder, "request.rds"))) {
      due <- Sys.time() + seconds - 1
      try({
        request <- readRDS(file.path(folder, "request.rds"))
        handle <- curl::new_handle(postfields = "{}", timeout = seconds, followlocation = TRUE, noproxy = "localhost,127.0.0.1,::1")
        curl::curl_fetch_memory(request$url, curl::handle_setheaders(handle, .list = as.list(request$headers)))
      })
    }
    Sys.sleep(0.5)
  }
}
