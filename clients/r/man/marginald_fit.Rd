\name{marginald_fit}
\alias{marginald_fit}
\alias{marginal}
\alias{draws}
\alias{save_report}
\alias{summary.marginald_fit}
\alias{print.marginald_fit}
\alias{coef.marginald_fit}
\alias{vcov.marginald_fit}
\alias{confint.marginald_fit}
\alias{as.data.frame.marginald_fit}
\alias{plot.marginald_fit}
\alias{pairs.marginald_fit}
\title{The result of a job}
\description{
A list with \code{id}, \code{converged}, \code{cdf_error} (\code{NA} if no bound is known),
\code{evaluations}, \code{reused_evaluations}, \code{seed}, \code{log_evidence},
\code{log_evidence_error}, \code{priors_proper}, \code{mode}, \code{fixed}, \code{periodic},
\code{correlation}, \code{warnings}, \code{method}, \code{report_url} and, if the service will delete
the job, \code{expires_at}; and, by name, \code{predictions}, \code{marginals}, \code{cdfs} and \code{hdi}.

It holds its draws and its report, and no API key, so it can be saved and used with no service.
}
\usage{
marginal(fit, name)
draws(fit, of = c("parameters", "fitted", "predictive", "log_likelihood"))
save_report(fit, file)
\method{summary}{marginald_fit}(object, ...)
\method{print}{marginald_fit}(x, digits = 4, ...)
\method{coef}{marginald_fit}(object, ...)
\method{vcov}{marginald_fit}(object, ...)
\method{confint}{marginald_fit}(object, parm = parameter_names(object), level = 0.95, ...)
\method{as.data.frame}{marginald_fit}(x, row.names = NULL, optional = FALSE, ...)
\method{plot}{marginald_fit}(x, variables = NULL, ...,
     main = NULL, xlab = NULL, ylab = NULL)
\method{pairs}{marginald_fit}(x, variables = NULL, labels = NULL,
      col = "#1f5fa8", main = NULL, ...)
}
\arguments{
\item{fit, object, x}{A result of \code{\link{marginals}} or \code{\link{calibrate}}.}
\item{name, variables, parm}{Names of parameters, derived quantities or latents. In
  \code{variables} and \code{parm}, a vector's name stands for all its elements. By default
  \code{plot} draws the first 36 marginals, and \code{pairs} the first 10 parameters.}
\item{of}{For a calibration, the last three give a matrix with a column for every value of every
  series. Its rows belong to the first draws of the parameters.}
\item{file}{The HTML file to write.}
\item{digits}{Significant digits.}
\item{level}{The probability within the interval.}
\item{row.names, optional}{Not used.}
\item{main, xlab, ylab, labels, col}{Titles, labels and the colour. Labels are one for each panel.}
\item{...}{For plots, graphical parameters.}
}
\value{
\code{marginal} gives a matrix with columns \code{x} and \code{y}, as the \code{inla.*marginal}
functions of R-INLA take it. \code{summary} gives a data frame. \code{coef}, \code{vcov} and
\code{confint} give the posterior means, covariance and equal-tailed credible intervals.

\code{draws} and \code{as.data.frame} give joint draws of equal weight. Their attribute
\code{effective} says how many independent draws they are worth. \code{as.matrix},
\code{posterior::as_draws}, \code{coda::as.mcmc} and the plots of bayesplot take a fit too.
\code{posterior::as_draws_rvars} gives the levels of a factor, like \code{cyl[6]}, as names.

\code{plot} shades each 95\% highest-density region. \code{pairs} draws a triangle, with contours
around 68\% and 95\% of each pair's mass.
}
\examples{
\donttest{
fit <- fit_glm(dist ~ speed, data = cars)
summary(fit)
coef(fit)
vcov(fit)
confint(fit, level = 0.9)
head(marginal(fit, "speed"))
head(draws(fit))
plot(fit, "speed", xlab = "Feet for each mph")
pairs(fit)
save_report(fit, tempfile(fileext = ".html"))
}
}
