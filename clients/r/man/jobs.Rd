\name{jobs}
\alias{submit_job}
\alias{wait_for_job}
\alias{fetch_job}
\alias{interim}
\alias{cancel_job}
\alias{delete_job}
\alias{export_job}
\alias{import_job}
\alias{list_jobs}
\alias{fetch_evaluations}
\title{Start, inspect, stop and move jobs}
\description{A job lives in the service, so any R session can reach it by its id.}
\usage{
submit_job(..., parameters = NULL, initial = NULL, url = NULL, api_key = NULL)
wait_for_job(id, progress = interactive(), url = NULL, api_key = NULL)
fetch_job(id, url = NULL, api_key = NULL)
interim(job, url = NULL, api_key = NULL)
cancel_job(job, url = NULL, api_key = NULL)
delete_job(job, url = NULL, api_key = NULL)
export_job(job, file, url = NULL, api_key = NULL)
import_job(file, url = NULL, api_key = NULL)
list_jobs(limit = 20, url = NULL, api_key = NULL)
fetch_evaluations(job, url = NULL, api_key = NULL)
}
\arguments{
\item{...}{Fields of the request, with one of \code{model}, \code{callback} and \code{pull}.}
\item{parameters, initial, progress, url, api_key}{As in \code{\link{marginals}}.}
\item{id, job}{A job's id, or a fit.}
\item{file}{One file that holds a job with its evaluations and result.}
\item{limit}{How many of the newest jobs to list.}
}
\value{
\code{submit_job} gives the id at once. \code{wait_for_job} gives the \code{\link{marginald_fit}}
when the job ends, and \code{fetch_job} that of a job that has ended.

\code{interim} gives the best answer so far of a running, cancelled or failed job, as a fit without
draws or a report. \code{cancel_job} gives the job's status. \code{import_job} gives the
job's id in its new service, where it can be refined.

\code{list_jobs} and \code{fetch_evaluations} give data frames. In the first, \code{expires_at} is
\code{NA} for a job that is kept until you delete it. The second can be another job's
\code{earlier_evaluations}.
}
\examples{
\donttest{
id <- submit_job(model = "glm", data = list(table = cars, response = "dist"))
list_jobs(3)
fit <- wait_for_job(id)
coef(interim(id))
coef(fetch_job(id))
head(fetch_evaluations(id))
file <- export_job(id, tempfile())
delete_job(id)
import_job(file)
cancel_job(submit_job(pull = TRUE, parameters = "x"))
}
}
