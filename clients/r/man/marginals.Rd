\name{marginals}
\alias{marginals}
\alias{refine}
\alias{resume_job}
\title{Marginal distributions of a log posterior}
\description{
\code{marginals} evaluates \code{fn} at the points that a marginald service asks for. If no service
is named and none runs, it starts one on this machine. An interrupt cancels the job.

\code{resume_job} goes on with a job that failed, was cancelled, or whose session ended; several
sessions may do so at once. \code{refine} goes on from an ended job with another tolerance, budget,
prior or bound, or with other \code{observations} and \code{noise} for a job of \code{\link{calibrate}}.
Both first run \code{fn} at some stored points, and stop with the code
\code{model_changed} if it now gives other values. They pay for no other evaluation twice.
}
\usage{
marginals(fn, parameters = NULL, ..., initial = NULL, args = list(),
          vectorised = FALSE, cores = NULL, cluster = NULL, timeout = NULL,
          progress = interactive(), url = NULL, api_key = NULL)
refine(job, fn = NULL, ..., parameters = NULL, args = list(),
       vectorised = FALSE, cores = NULL, cluster = NULL, timeout = NULL,
       progress = interactive(), url = NULL, api_key = NULL)
resume_job(id, fn = NULL, vectorised = FALSE, progress = interactive(),
           url = NULL, api_key = NULL, ..., args = list(), cores = NULL,
           cluster = NULL, timeout = NULL)
}
\arguments{
\item{fn}{The unnormalised log posterior, less any prior that \code{parameters} declares. It takes
  a named vector, or a named list if any parameter is a vector. It returns a number, or a list of
  \code{log_density}, \code{derived} (named numbers, or a named list of vectors) and \code{latents} (a named list of
  \code{c(mean = , sd = )}). An object from \code{TMB::MakeADFun} may stand for it. For a
  calibration, \code{refine} and \code{resume_job} take its simulator.}
\item{parameters}{A named list, in which each has \code{c(lower, upper)}, \code{NULL} for no bounds,
  one number that fixes it, a prior such as \code{~ normal(0, 3)}, or a \code{\link{parameter}}.
  A character vector of unbounded parameters will do, as will a data frame with columns
  \code{name}, \code{lower}, \code{upper} and \code{initial}. For \code{refine} and for a TMB
  object, name only those that change.}
\item{...}{Named arguments of \code{fn}, and fields of the request, such as \code{tolerance},
  \code{seed}, \code{max_evaluations}, \code{max_seconds}, \code{method}, \code{modes},
  \code{on_error}, \code{retries}, \code{workers} (by default the size of the pool),
  \code{earlier_evaluations} and \code{label}. With no \code{seed},
  \code{set.seed} repeats a job. See below for \code{gradient} and \code{report}.}
\item{initial}{First guesses: one for every parameter, or named ones for some.}
\item{args}{A list of further arguments of \code{fn}, whatever their names.}
\item{vectorised}{Whether \code{fn} takes a matrix, with a row for each point and named columns.}
\item{cores}{How many forked processes evaluate \code{fn}. Windows needs \code{cluster}.}
\item{cluster}{A cluster from \code{parallel::makeCluster}, or \code{"future"} for the current
  \code{future::plan}.}
\item{timeout}{Seconds for one point, after which it counts as an error. Compiled code can be
  stopped only with \code{cores}.}
\item{progress}{Whether to show progress.}
\item{url}{The service. By default \env{MARGINALD_URL}, or else one on this machine.}
\item{api_key}{By default \env{MARGINALD_API_KEY}.}
\item{job, id}{A fit, or a job's id.}
}
\section{Gradients}{
\code{gradient} is a function with the arguments of \code{fn}, or \code{TRUE} if \code{fn} returns
\code{list(log_density = , gradient = )} or a value with the attribute \code{gradient}. It gives a
slope for each parameter, fixed ones included: by name if it has their names, and else in their
order. Like \code{fn}, it leaves out any declared prior.
}
\section{TMB objects}{
The object's \code{gr} is used unless \code{gradient = FALSE}. Its \code{ADREPORT} values are derived
quantities. Its random effects, and \code{ADREPORT} values that depend on them, are latents: normal
given the parameters, by Laplace's method and the delta method. \code{report} names those to keep, or
is \code{FALSE} for none. By default, the longest vectors are left out to stay within 1,000 values.
}
\value{
A \code{\link{marginald_fit}}, with a warning if it has not converged. Errors have the class
\code{marginald_error} and a \code{code}. One in \code{fn} also has \code{point}, \code{job_id} and
the original error as \code{parent}.
}
\examples{
\donttest{
log_likelihood <- function(p, y) sum(dnorm(y, p[["mu"]], p[["sigma"]], log = TRUE))
priors <- list(mu = ~ normal(0, 30), sigma = ~ exponential(0.1))
fit <- marginals(log_likelihood, priors, y = cars$speed)
fit

# How much does the prior matter?
refine(fit, log_likelihood, y = cars$speed, parameters = list(mu = ~ normal(0, 60)))

id <- submit_job(pull = TRUE, parameters = priors)
resume_job(id, log_likelihood, y = cars$speed)
}
}
