\name{curvecheck_service}
\alias{curvecheck_example}
\alias{curvecheck_service}
\alias{curvecheck_tests}
\title{The Service}
\description{Say where the service is, list its tests, or fetch its simulated example.}
\usage{
curvecheck_service(url = Sys.getenv("CURVECHECK_URL", "http://127.0.0.1:8000"),
  key = Sys.getenv("CURVECHECK_API_KEY"), retry_seconds = 120)

curvecheck_tests(service = curvecheck_service())

curvecheck_example(service = curvecheck_service())
}
\arguments{
\item{url}{The service's address.}
\item{key}{Its API key, if it has any.}
\item{retry_seconds}{How long to repeat a call while the service is away or busy.
  A repeat never makes a second job.}
\item{service}{From \code{curvecheck_service}.}
}
\value{The service; a data frame of tests; a data frame of a simulated two-arm trial.}
