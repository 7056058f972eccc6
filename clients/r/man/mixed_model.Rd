\name{mixed_model}
\alias{mixed_model}
\alias{dropout_sensitivity}
\title{Fit and Check Your Own Mixed Model}
\description{
Fits a model by REML, gives the groups' differences at each visit, and checks the model's
covariance and trend. \code{dropout_sensitivity} takes the model to impute from, and repeats the
comparison under each assumption about those who left.
}
\usage{
mixed_model(formula, data = NULL, subject = NULL, time = NULL, ...,
  group = NULL, cluster = NULL, subject_within = NULL, exposure = NULL,
  service = curvecheck_service())

dropout_sensitivity(formula, data = NULL, subject = NULL, time = NULL, ...,
  group = NULL, subject_within = NULL, service = curvecheck_service())
}
\arguments{
\item{formula}{A fit of \code{lmer}, \code{lme}, \code{gls} or \code{mmrm}, or a formula with lme4's
  random effects and at most one of mmrm's error structures, as in \code{us(visit | id)}. \code{y ~ .} is the usual model for the design, and
  \code{y ~ . + age} adds a covariate to it.}
\item{data}{A data frame. For a fit, by default its own.}
\item{subject}{By default, the model's finest grouping.}
\item{time}{By default, the only variable that changes within a subject: among those of the
  errors and the random effects or, if they have none, among the fixed terms.}
\item{...}{\code{at}, the visit that the p-value is for; the test's other options, such as
  \code{inference}, \code{estimates} and \code{by}, or \code{event_time} and \code{deltas}, with
  columns named as text; and the settings of \code{\link{mean_test}}, such as \code{family}.}
\item{group}{By default, the only factor between subjects that interacts with the time.
  \code{NULL} compares none.}
\item{cluster, subject_within, exposure, service}{As for \code{\link{mean_test}}.}
}
\details{
The columns that are sent are \link[=mean_test]{as for any test}. For a fit, \code{mixed_model} sends only the
rows that it used, and \code{dropout_sensitivity} also those that lack a response. A term that the
service lacks, such as \code{scale(age)}, is computed here and sent as a column. One that
depends on the time or the groups must depend on nothing else, and on irregular times must only
rise or only fall.

A fit that cannot be carried over exactly raises a \code{curvecheck_error} with the code
\code{model_not_carried} and the reason: maximum likelihood, weights, an offset, contrasts other
than treatment contrasts, or a structure that the service lacks. So does one whose coefficients
the service misses by 0.05 standard errors, or whose log likelihood it misses by 0.05.
}
\value{A \code{\link{curvecheck_result}}.}
\examples{
\dontrun{
trial <- curvecheck_example()
mixed_model(lme4::lmer(score ~ arm * week + (week | patient), trial))
mixed_model(score ~ arm * factor(week) + ar1h(week | patient), trial)
}
}
