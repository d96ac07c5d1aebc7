\name{fit_model}
\alias{fit_model}
\alias{fit_glm}
\title{Fit a model that the service has}
\description{
\code{fit_model} fits a registered model. \code{fit_glm} fits the one named \code{glm}, and reads
factors, interactions, offsets and missing values as \code{\link[stats]{glm}} does.
}
\usage{
fit_model(model, data = NULL, ..., progress = interactive(), url = NULL,
          api_key = NULL)
fit_glm(formula, family = stats::gaussian, data = environment(formula),
        priors = list(), ..., parameters = NULL)
}
\arguments{
\item{model}{A registered model's name.}
\item{data}{For \code{fit_model}, the model's data, in which a data frame may stand for a table.
  For \code{fit_glm}, a data frame.}
\item{formula}{A model formula.}
\item{family}{\code{gaussian}, \code{binomial} or \code{poisson}, with its default link.}
\item{priors}{By a coefficient's name, priors as in \code{\link{parameter}}. The others keep the
  model's weak priors.}
\item{parameters}{Narrower bounds or fixed values for some coefficients, as in \code{\link{marginals}}.}
\item{..., progress, url, api_key}{As in \code{\link{marginals}}.}
}
\value{A \code{\link{marginald_fit}}.}
\examples{
\donttest{
fit_glm(am ~ wt, binomial, mtcars, priors = list(wt = ~ normal(0, 5)))
fit_model("glm", list(table = cars, response = "dist"))
}
}
