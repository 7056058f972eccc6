\name{curvecheck_result}
\alias{curvecheck_result}
\alias{as.data.frame.curvecheck_result}
\alias{coef.curvecheck_result}
\alias{confint.curvecheck_result}
\alias{vcov.curvecheck_result}
\alias{glance.curvecheck_result}
\alias{plot.curvecheck_result}
\alias{print.curvecheck_result}
\alias{save_report}
\alias{summary.curvecheck_result}
\alias{tidy.curvecheck_result}
\title{Results}
\description{
A result is an \code{htest}. Beside \code{statistic} and \code{p.value}, which are
\code{NULL} where no single hypothesis is tested, it has \code{conclusion}, \code{effects},
\code{answered_by}, \code{warnings}, \code{details}, \code{sample}, \code{variables}, \code{provenance},
\code{request}, \code{job_id} and \code{methods_text}, a paragraph for a paper.
}
\usage{
\method{print}{curvecheck_result}(x, digits = 4, ...)

\method{summary}{curvecheck_result}(object, ...)

\method{plot}{curvecheck_result}(x, which = NULL, ..., together = x$method == "checkup",
  main = NULL, xlab = NULL, ylab = NULL, xlim = NULL, ylim = NULL)

\method{coef}{curvecheck_result}(object, ...)

\method{vcov}{curvecheck_result}(object, ...)

\method{confint}{curvecheck_result}(object, parm, level = 0.95, ...)

\method{tidy}{curvecheck_result}(x, component = NULL, conf.level = NULL, ...)

\method{glance}{curvecheck_result}(x, ...)

\method{as.data.frame}{curvecheck_result}(x, row.names = NULL, optional = FALSE, ...)

save_report(result, file, service = curvecheck_service())
}
\arguments{
\item{x, object, result}{A result.}
\item{digits}{Significant digits to print.}
\item{which}{The figures to draw, of \code{x$figures}. By default the first, which explains the
  answer, or all if \code{together}.}
\item{together}{Whether the figures share a page.}
\item{main, xlab, ylab, xlim, ylim}{The page's title, and every panel's labels and limits.}
\item{parm}{The estimates to keep, by name or number.}
\item{level, conf.level}{The confidence level of each interval alone. \code{tidy} takes
  \code{1 - alpha} by default.}
\item{component}{Another of the result's tables, such as \code{"effects"}, or a mixed model's
  \code{"contrasts"}, \code{"means"}, \code{"terms"}, \code{"variances"} and \code{"findings"}.}
\item{row.names}{Names for the rows, or \code{NULL}.}
\item{optional, ...}{Unused.}
\item{file}{Where to write the HTML report.}
\item{service}{The service that ran the job, which must still hold it.}
}
\value{
\code{as.data.frame} and broom's \code{tidy} give one row for a test, a mixed model's
coefficients, a checkup's findings, a study's rates, a screen's outcomes or a sensitivity analysis's
rows. For a test,
\code{tidy} adds the main effect, or gives all effects if there is no p-value. broom's
\code{glance} gives one row.

\code{coef} and \code{confint} are of a mixed model's coefficients, a study's rates, and otherwise
the effects (for \code{covariate-lme}, its coefficients). A test of a covariance or a trend has none, and gives no rows.
\code{vcov} is the covariance of a mixed model's coefficients, by the \code{inference} that was asked for.

\code{summary} prints the report's tables and the methods too. The others return
their result or file invisibly.
}
