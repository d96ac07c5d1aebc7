# A digest of a function with all that it reads. The service checks a function whose digest it does
# not know on more points. So when in doubt, a digest must differ.

# It is new for each call if the value holds something that cannot be read, such as a pointer.
fingerprint <- function(value) {
  file <- tempfile()
  on.exit(unlink(file))
  contents <- tryCatch(contents_of(value, new.env()), error = function(error) unique_text())
  saveRDS(contents, file, version = 2, compress = FALSE)
  paste0("r-", unname(tools::md5sum(file)))
}

# The value as plain data, which is the same in any session. `seen$values` stops a cycle.
contents_of <- function(value, seen) {
  if (is_tmb(value)) return(contents_of(tmb_contents(value), seen))
  if (is.function(value) || is.environment(value)) {
    if (!is.na(earlier <- Position(function(each) identical(each, value), seen$values))) return(earlier)
    seen$values <- c(seen$values, list(value))
  }
  if (is.null(value) || is.primitive(value)) return(deparse(value))
  if (is.function(value)) return(code_contents(call("function", formals(value), body(value)), environment(value), seen))
  if (is.language(value)) return(code_contents(value, environment(value), seen))
  if (typeof(value) %in% c("externalptr", "weakref", "bytecode")) stop("Its contents are hidden.")
  own <- if (is.environment(value)) {
    if (is_package(value)) package_contents(value) else as.list(value, all.names = TRUE, sorted = TRUE)
  } else if (typeof(value) != "S4") {
    `attributes<-`(value, NULL)
  }
  # data.table's pointer to itself says nothing about its data.
  tags <- attributes(value)[setdiff(names(attributes(value)), ".internal.selfref")]
  list(if (is.list(own)) lapply(own, contents_of, seen) else own, lapply(tags, function(tag) {
    if (is.atomic(tag)) tag else contents_of(tag, seen)
  }))
}

# The text of some code, and the contents of each variable that it may read from `where`.
code_contents <- function(code, where, seen) {
  text <- deparse(code, control = c("keepInteger", "keepNA", "niceNames", "hexNumeric"))
  if (is.null(where)) return(text)
  if (is_package(where)) return(list(text, package_contents(where)))
  list(text, lapply(sort(unique(names_in(code)), method = "radix"), function(name) {
    home <- home_of(name, where)
    if (is.null(home)) return(NULL)
    if (is_package(home)) package_contents(home) else contents_of(get(name, home), seen)
  }))
}

# Unlike all.names(), it also looks in the defaults of arguments, and at text, which get() may take.
names_in <- function(code) {
  if (is.name(code) || is.character(code)) return(setdiff(as.character(code), c("", NA, "...")))
  if (is.call(code) || is.pairlist(code) || is.expression(code)) unlist(lapply(as.list(code), names_in))
}

home_of <- function(name, where) {
  while (!identical(where, emptyenv())) {
    if (exists(name, where, inherits = FALSE)) return(where)
    where <- parent.env(where)
  }
}

is_package <- function(where) {
  isNamespace(where) || identical(where, baseenv()) || startsWith(environmentName(where), "package:")
}

package_contents <- function(where) {
  name <- sub("^package:", "", environmentName(where))
  c(name, getNamespaceVersion(name))
}
