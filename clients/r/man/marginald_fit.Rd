\name{marginald_fit}
\alias{marginald_fit}
\alias{marginal}
\alias{draws}
\alias{summary.marginald_fit}
\alias{print.marginald_fit}
\alias{plot.marginald_fit}
\title{The result of a job}
\description{
A list with \code{id}, \code{converged}, \code{cdf_error}, \code{evaluations}, \code{seed},
\code{log_evidence}, \code{mode}, \code{correlation}, \code{warnings}, \code{method} and
\code{report_url}; and, by name, \code{marginals}, \code{cdfs} and \code{hdi}.
}
\usage{
marginal(fit, name)
draws(fit)
\method{summary}{marginald_fit}(object, ...)
\method{print}{marginald_fit}(x, digits = 4, ...)
\method{plot}{marginald_fit}(x, variables = utils::head(names(x$marginals), 16), ...)
}
\arguments{
\item{fit, object, x}{A result of \code{\link{marginals}}.}
\item{name, variables}{Names of parameters, derived quantities or latents.}
\item{digits}{Significant digits.}
\item{...}{Passed on.}
}
\value{
\code{marginal} gives a matrix with columns \code{x} and \code{y}, as the \code{inla.*marginal}
functions of R-INLA take it. \code{summary} gives a data frame.

\code{draws} fetches a data frame of joint draws of equal weight. Its attribute \code{effective}
says how many independent draws they are worth. \code{posterior::as_draws} takes a fit too.
}
