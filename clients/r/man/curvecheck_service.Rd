\name{curvecheck_service}
\alias{curvecheck_datasets}
\alias{curvecheck_delete}
\alias{curvecheck_example}
\alias{curvecheck_service}
\alias{curvecheck_tests}
\title{The Service}
\description{Say where the service is, list its tests, fetch its simulated example, or list and erase
  what your key has stored there.}
\usage{
curvecheck_service(url = Sys.getenv("CURVECHECK_URL", "http://127.0.0.1:8000"),
  key = Sys.getenv("CURVECHECK_API_KEY"), retry_seconds = 120)

curvecheck_tests(service = curvecheck_service())

curvecheck_example(service = curvecheck_service())

curvecheck_datasets(service = curvecheck_service())

curvecheck_delete(ids, service = curvecheck_service())
}
\arguments{
\item{url}{The service's address.}
\item{key}{Its API key, if it has any.}
\item{retry_seconds}{How long to repeat a call while the service is away or busy.
  A repeat never makes a second job.}
\item{ids}{Ids of data sets, or of jobs, such as a result's \code{job_id}.}
\item{service}{From \code{curvecheck_service}.}
}
\value{The service; a data frame of tests; a data frame of a simulated two-arm trial; a data frame
  of data sets, newest first; the ids, invisibly.}
