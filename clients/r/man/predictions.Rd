\name{predict.marginald_fit}
\alias{predict.marginald_fit}
\alias{fitted.marginald_fit}
\alias{residuals.marginald_fit}
\alias{simulate.marginald_fit}
\alias{observed}
\alias{log_lik}
\alias{plot_predictions}
\title{What a calibration predicts}
\description{
Bands, residuals, simulated data and pointwise log likelihoods of a fit from \code{\link{calibrate}},
whose page has examples. \code{predict} and \code{plot_predictions} cover every value. The others
leave out values that were not observed, so that they line up with \code{observed}.
}
\usage{
\method{predict}{marginald_fit}(object, series = NULL,
        interval = c("prediction", "confidence"), level = 0.95, ...)
\method{fitted}{marginald_fit}(object, series = NULL, ...)
\method{residuals}{marginald_fit}(object, series = NULL, type = c("quantile", "response"), ...)
\method{simulate}{marginald_fit}(object, nsim = 1, seed = NULL, series = NULL, ...)
observed(fit, series = NULL)
log_lik(object, ...)
plot_predictions(fit, series = NULL, ..., xlab = "", col = "#1f5fa8")
}
\arguments{
\item{object, fit}{A result of \code{\link{calibrate}}.}
\item{series}{Names or positions of series. By default all, or for the plot the first six.}
\item{interval}{The band for a new observation, noise included, or for the model's own value.}
\item{level}{The probability within the band.}
\item{type}{Normal scores, which are near standard normal for any family if the model is right, or
  the data less the fitted values.}
\item{nsim, seed}{How many sets of data to give, and a seed for choosing them.}
\item{xlab, col}{The label of the x axis, and the colour of the bands.}
\item{...}{For \code{log_lik}, \code{series}. For the plot, graphical parameters such as
  \code{log = "y"}.}
}
\value{
\code{predict} gives a data frame with the columns \code{series}, \code{x}, \code{observed},
\code{fit} (the posterior median), \code{lwr} and \code{upr}. \code{observed}, \code{fitted} and
\code{residuals} give vectors.

\code{simulate} gives a data frame with a column for each simulation, chosen from those that the fit
holds, with a warning if some must be repeated. \code{log_lik} gives a matrix with a row for each draw. \code{loo::loo},
\code{bayesplot::pp_check}, \code{rstantools::posterior_predict} and \code{rstantools::log_lik} take
a fit too, each with an optional \code{series}.

\code{plot_predictions} draws the data, both 95\% bands and the residuals. A triangle is a value that
is only known to lie beyond a limit.
}
