\name{curvecheck_result}
\alias{curvecheck_result}
\alias{as.data.frame.curvecheck_result}
\alias{plot.curvecheck_result}
\alias{print.curvecheck_result}
\alias{save_report}
\title{Results}
\description{
A result is an \code{htest}. Beside \code{statistic} and \code{p.value}, which are
\code{NULL} where no single hypothesis is tested, it has \code{conclusion},
\code{warnings}, \code{details}, \code{sample}, \code{variables}, \code{provenance},
\code{request} and \code{methods_text}, a paragraph for a paper.
}
\usage{
\method{print}{curvecheck_result}(x, digits = 4, ...)

\method{plot}{curvecheck_result}(x, which = 1, ...)

\method{as.data.frame}{curvecheck_result}(x, row.names = NULL, optional = FALSE, ...)

save_report(result, file, service = curvecheck_service())
}
\arguments{
\item{x, result}{A result.}
\item{digits}{Significant digits to print.}
\item{which}{The figures to draw, of \code{x$figures}. The first explains the answer.}
\item{row.names}{Names for the rows, or \code{NULL}.}
\item{optional, ...}{Unused.}
\item{file}{Where to write the HTML report.}
\item{service}{The service that ran the job, which must still hold it.}
}
\value{
\code{as.data.frame} gives one row for a test, the findings of a checkup, or the rates of
a study. The others return their result or file invisibly.
}
