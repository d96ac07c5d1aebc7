# Find or start the service on this machine, for calls that name no URL.

# It is remembered, so pass `afresh` once it has stopped answering.
local_url <- function(afresh = FALSE) {
  settings <- Sys.getenv(c("MARGINALD_DATA_DIR", "MARGINALD_PORT"))
  if (afresh || !identical(settings, session$local$settings)) {
    url <- tryCatch(start_local(), marginald_unreachable = function(error) {
      # The service may run in a container, with only this package installed here.
      default <- paste0("http://127.0.0.1:", if (nzchar(settings[[2]])) settings[[2]] else 8000)
      if (identical(http_request(paste0(default, "/healthz"), seconds = 2)$status, 200L)) default else stop(error)
    })
    session$local <- list(settings = settings, url = url)
  }
  session$local$url
}

start_local <- function() {
  # pipx and `pip install --user` use the second, which a desktop program's PATH often lacks.
  programs <- Sys.which(c("marginald", path.expand("~/.local/bin/marginald")))
  if (!any(nzchar(programs))) {
    stop(marginald_error("unreachable", paste(
      "No service is running, and the program `marginald` is not on the PATH.",
      "Run `pip install .` in a clone of marginald, or set `url` or MARGINALD_URL."
    )))
  }
  errors <- tempfile()
  on.exit(unlink(errors))
  printed <- tryCatch(
    suppressWarnings(system2(programs[nzchar(programs)][1], "local", stdout = TRUE, stderr = errors, env = library_path())),
    error = function(error) NULL
  )
  said <- paste(readLines(errors, warn = FALSE), collapse = "\n")
  if (!length(printed) || !is.null(attr(printed, "status"))) {
    stop(marginald_error("unreachable", if (nzchar(said)) said else "`marginald local` failed. Run it in a terminal to see why."))
  }
  if (nzchar(said)) warning(said, call. = FALSE)
  trimws(printed[length(printed)])
}

# LD_LIBRARY_PATH as it was before R put the system's folders first. They would make a Python from
# pyenv or a container load the system's libpython in place of its own.
library_path <- function() {
  script <- file.path(R.home("etc"), "ldpaths")
  if (!file.exists(script)) return(character())
  command <- sprintf('LD_LIBRARY_PATH=; . %s; echo "$LD_LIBRARY_PATH"', shQuote(script))
  folders <- strsplit(c(Sys.getenv("LD_LIBRARY_PATH"), system(command, intern = TRUE)), ":", fixed = TRUE)
  paste0("LD_LIBRARY_PATH=", shQuote(paste(setdiff(folders[[1]], folders[[2]]), collapse = ":")))
}
