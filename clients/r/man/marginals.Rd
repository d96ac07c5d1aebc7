\name{marginals}
\alias{marginals}
\alias{fit_model}
\alias{submit_job}
\alias{wait_for_job}
\alias{fetch_job}
\alias{resume_job}
\alias{refine}
\title{Marginal distributions of a log posterior}
\description{
\code{marginals} evaluates \code{fn} in this session, at the points that a marginald service asks
for. \code{fit_model} solves one of the service's registered models. An interrupt cancels the job.

\code{submit_job} returns a job's id at once, and \code{wait_for_job} and \code{fetch_job} give its
result. \code{resume_job} takes up a job whose function failed or whose session ended; several
sessions may do so at once. \code{refine} goes on from an ended job, reusing its evaluations.
}
\usage{
marginals(fn, parameters, ..., initial = NULL, vectorised = FALSE,
          progress = interactive(), url = NULL, api_key = NULL)
fit_model(model, data = NULL, ..., progress = interactive(), url = NULL,
          api_key = NULL)
submit_job(..., parameters = NULL, initial = NULL, url = NULL, api_key = NULL)
wait_for_job(id, progress = interactive(), url = NULL, api_key = NULL)
fetch_job(id, url = NULL, api_key = NULL)
resume_job(id, fn, vectorised = FALSE, progress = interactive(), url = NULL,
           api_key = NULL)
refine(job, fn = NULL, ..., vectorised = FALSE, progress = interactive(),
       url = NULL, api_key = NULL)
}
\arguments{
\item{fn}{The unnormalised log posterior, as a function of one named vector. It returns a number,
  or a list of \code{log_density}, \code{derived} (named numbers) and \code{latents} (a named list
  of \code{c(mean = , sd = )}).}
\item{parameters}{A named list of \code{c(lower, upper)}, in which one number fixes a parameter; a
  character vector of unbounded parameters; or a data frame with columns \code{name},
  \code{lower}, \code{upper} and \code{initial}.}
\item{...}{Fields of the request, such as \code{tolerance}, \code{seed}, \code{max_evaluations},
  \code{max_seconds}, \code{method} and \code{label}.}
\item{initial}{First guesses: one for every parameter, or named ones for some.}
\item{vectorised}{Whether \code{fn} takes a matrix, with a row for each point and named columns.}
\item{progress}{Whether to show progress.}
\item{url}{The service. By default \env{MARGINALD_URL}, or else port 8000 of this machine.}
\item{api_key}{By default \env{MARGINALD_API_KEY}. A key given here is kept in the result.}
\item{model}{A registered model's name.}
\item{data}{Its data. A data frame may stand wherever it has a table.}
\item{id}{A job's id.}
\item{job}{A result, or a job's id.}
}
\value{
A \code{\link{marginald_fit}}, with a warning if it has not converged. \code{submit_job} returns an
id. Errors have the class \code{marginald_error} and a \code{code}. One in \code{fn} also has
\code{point}, \code{job_id} and the original error as \code{parent}.
}
\examples{
\dontrun{
log_density <- function(p) sum(dnorm(cars$speed, p[["mu"]], p[["sigma"]], log = TRUE))
fit <- marginals(log_density, list(mu = c(-Inf, Inf), sigma = c(0, Inf)))
plot(refine(fit, log_density, tolerance = 0.002))
}
}
