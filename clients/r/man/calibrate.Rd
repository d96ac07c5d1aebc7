\name{calibrate}
\alias{calibrate}
\title{Fit a simulator to observations}
\description{
Finds the marginals of a simulator's parameters from its predictions, the observations and their
noise. The fit also holds bands, residuals and simulated data: see \code{\link{predict.marginald_fit}}.
}
\usage{
calibrate(fn, parameters, observations, ..., noise = NULL, initial = NULL,
          args = list(), vectorised = FALSE, cores = NULL, cluster = NULL,
          timeout = NULL, progress = interactive(), url = NULL, api_key = NULL)
}
\arguments{
\item{fn}{The simulator. It takes a named vector, or a named list if any parameter is a vector. It
  returns a prediction for each value of each series: a list, data frame or matrix with the series'
  names, or a bare vector if there is one series. A list may also hold \code{derived},
  \code{latents} and \code{log_density}, a further term. \code{-Inf} rules a point out. With
  \code{vectorised}, each series is a matrix with a row for each point.}
\item{parameters}{As in \code{\link{marginals}}. One that a series names as a setting, such as the
  \code{sd} of its noise, is not passed to \code{fn}, unless it is declared with
  \code{parameter(sent = TRUE)}.}
\item{observations}{A vector, which is the series \code{y}; a named list of series; a data frame; or
  the path of a CSV or JSON file. A series is its values, or a list of \code{values}, \code{x} and
  the fields of \code{noise}. A value that is \code{NA} is predicted but not fitted.

  A table has a column for each series, or the columns \code{series} and \code{value}. A column named
  like \code{x}, \code{time}, \code{day} or \code{date} says where each value lies, and one named
  like \code{sd} or \code{cases_sd} gives that field. A value written \code{<0.5} lies below a limit.}
\item{noise}{A list of fields for every series, and under a series' name a list of its own.
  \code{family} is \code{"normal"} (the default), \code{"lognormal"}, \code{"student_t"},
  \code{"laplace"}, \code{"poisson"}, \code{"negative_binomial"} or \code{"binomial"}. Each of the
  settings \code{sd}, \code{extra_sd}, \code{relative_sd}, \code{scale}, \code{offset},
  \code{autocorrelation}, \code{df}, \code{size} and \code{trials} is a number, a vector, or the
  name of a parameter or of a column. The page \file{docs/noise.md} of marginald defines them.}
\item{..., initial, args, vectorised, cores, cluster, timeout, progress, url, api_key}{As in
  \code{\link{marginals}}.}
}
\value{A \code{\link{marginald_fit}}.}
\examples{
\donttest{
stopping <- function(p, speed) p[["braking"]] * speed^2
fit <- calibrate(
  stopping, list(braking = c(0, 1), sigma = ~ exponential(0.1)),
  data.frame(x = cars$speed, dist = cars$dist), noise = list(sd = "sigma"),
  speed = cars$speed, modes = "one", tolerance = 0.05
)
fit
plot_predictions(fit, xlab = "Speed")
head(predict(fit))
cor(observed(fit), fitted(fit))
qqnorm(residuals(fit))
dim(simulate(fit, 10))
dim(log_lik(fit))
}
}
