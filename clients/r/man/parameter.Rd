\name{parameter}
\alias{parameter}
\title{Declare a vector, an angle, or a bounded prior}
\description{An entry of \code{parameters} in \code{\link{marginals}} that says more than bounds.}
\usage{
parameter(lower = -Inf, upper = Inf, size = NULL, initial = NULL, prior = NULL,
          periodic = FALSE, sent = FALSE)
}
\arguments{
\item{lower, upper, initial}{Bounds and a first guess: one number, or one for each element.}
\item{size}{The length of a vector, whose elements are named \code{beta[1]} and so on.}
\item{prior}{A formula of \code{normal(mean, sd)}, \code{student_t(df, location, scale)},
  \code{cauchy(location, scale)}, \code{lognormal(meanlog, sdlog)}, \code{exponential(rate)},
  \code{gamma(shape, rate)}, \code{inverse_gamma(shape, scale)}, \code{beta(shape1, shape2)},
  \code{laplace(location, scale)}, \code{log_laplace(location, scale)}, \code{rayleigh(scale)},
  \code{uniform(lower, upper)} or \code{loguniform(lower, upper)}. The service adds it to the
  function's value, normalised between the bounds.}
\item{periodic}{Whether the two bounds are one point.}
\item{sent}{In \code{\link{calibrate}}, whether the simulator gets this parameter although a series
  names it as a setting.}
}
\value{A list of class \code{marginald_parameter}.}
\examples{
list(
  beta = parameter(size = 5, prior = ~ normal(0, 3)),
  sigma = parameter(lower = 0, prior = ~ cauchy(0, 1)),
  phase = parameter(0, 2 * pi, periodic = TRUE)
)
}
