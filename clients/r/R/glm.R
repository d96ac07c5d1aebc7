# The registered model `glm`, from a formula and a data frame.

# The service's name for each family with its canonical link.
glm_families <- c(`gaussian identity` = "normal", `binomial logit` = "logistic", `poisson log` = "poisson")

fit_glm <- function(formula, family = stats::gaussian, data = environment(formula), priors = list(), ...,
                    parameters = NULL) {
  family <- glm_family(family)
  frame <- stats::model.frame(formula, data, drop.unused.levels = TRUE)
  if (dropped <- length(stats::na.action(frame))) {
    message(sprintf("%d of %d rows have missing values, and were left out.", dropped, dropped + nrow(frame)))
  }
  design <- stats::model.matrix(attr(frame, "terms"), frame)
  is_slope <- attr(design, "assign") > 0
  table <- as.list(as.data.frame(design)[is_slope])
  if (repeated <- anyDuplicated(colnames(design))) {
    stop(sprintf("Two coefficients are named '%s'. Rename a column.", colnames(design)[repeated]), call. = FALSE)
  }
  others <- c(glm_response(stats::model.response(frame), family), offset = list(stats::model.offset(frame)))
  others <- Filter(length, others)
  columns <- stats::setNames(sprintf("(%s)", names(others)), names(others)) # no predictor has such a name
  names(priors) <- sub("^\\(Intercept\\)$", "intercept", names(priors))
  priors <- lapply(priors, as_prior)
  # The model's own priors have no bounds. So it takes a flat one, and the request declares these.
  bounded <- names(Filter(function(prior) identical(prior[["family"]], "loguniform") || any(c("lower", "upper") %in% names(prior)), priors))
  if (length(twice <- intersect(bounded, c(names(parameters), if (is.data.frame(parameters)) parameters$name)))) {
    stop(sprintf("'%s' has bounds in both `priors` and `parameters`. Keep one.", twice[1]), call. = FALSE)
  }
  if (length(bounded)) parameters <- c(as_declarations(parameters), priors[bounded])
  priors[bounded] <- list(list(family = "uniform"))
  model_data <- c(as.list(columns), list(
    family = family, intercept = !all(is_slope), predictors = I(as.character(names(table))),
    table = lapply(c(table, stats::setNames(others, columns)), function(column) I(as.double(column))),
    priors = if (length(priors)) priors
  ))
  fit_model("glm", model_data, ..., parameters = parameters)
}

# A data frame of parameters as a list of them, to which others can be added.
as_declarations <- function(parameters) {
  if (!is.data.frame(parameters)) return(parameters)
  rows <- split(parameters[setdiff(names(parameters), "name")], parameters$name)
  lapply(rows, as.list)
}

glm_family <- function(family) {
  if (is.character(family)) {
    if (family[1] %in% glm_families) return(family[1])
    family <- get0(tolower(family[1]), asNamespace("stats"), mode = "function")
  }
  if (is.function(family)) family <- family()
  name <- if (inherits(family, "family")) unname(glm_families[paste(family$family, family$link)]) else NA
  if (is.na(name)) {
    stop(paste(
      "`family` must be gaussian, binomial or poisson, with its default link, and a data frame goes in `data`.",
      "For another model, write its log density and call marginals()."
    ), call. = FALSE)
  }
  name
}

# As in stats::glm, a factor's first level is failure, and a matrix has successes and failures.
glm_response <- function(response, family) {
  if (family == "logistic" && is.factor(response)) return(list(response = response != levels(response)[1]))
  if (family == "logistic" && NCOL(response) == 2) return(list(response = response[, 1], trials = rowSums(response)))
  if (NCOL(response) != 1 || !(is.numeric(response) || is.logical(response))) {
    stop("The left side of the formula must be one column of numbers, or for binomial a factor.", call. = FALSE)
  }
  list(response = response)
}
