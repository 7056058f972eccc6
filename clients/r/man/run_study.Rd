\name{run_study}
\alias{run_study}
\title{Study a Test's Power or False Alarms}
\description{
Runs a test on many simulated data sets: from a paper's model (\code{scenario}), from a
model of your pilot data (\code{power}), or from your data with the null hypothesis made
true (\code{placebo}).
}
\usage{
run_study(kind = c("scenario", "power", "placebo"), test, formula = NULL, data = NULL,
  ..., subject = NULL, time = NULL, group = NULL, cluster = NULL,
  subject_within = NULL, exposure = NULL, service = curvecheck_service())
}
\arguments{
\item{kind}{Where the data sets come from.}
\item{test}{A name from \code{\link{curvecheck_tests}}.}
\item{formula, data, subject, time, group, cluster, subject_within, exposure, service}{As for
  \code{\link{mean_test}}. For \code{mixed-model}, \code{score ~ arm} stands for the usual
  model of the design; or give a model, as to \code{\link{mixed_model}}.
  A scenario takes no data.}
\item{...}{To size a trial: \code{difference} in the response's units, its \code{shape} over
  time, \code{dropout}, \code{search} and \code{max_subjects}. Also \code{replicates}, \code{subjects}, \code{visits}, \code{effects},
  \code{wanted_power}, \code{covariance_basis}, \code{dropout_after},
  \code{dropout_in}, \code{calibrations}, \code{scenario},
  \code{settings} and \code{placebo}; and whatever the test itself takes.}
}
\value{A \code{\link{curvecheck_result}}, whose data frame holds the rejection rates.}
\examples{
\dontrun{
power <- run_study("power", "mixed-model", score ~ arm, curvecheck_example(),
  subject = patient, time = week, difference = 5, dropout = 0.15)
power$conclusion
plot(power)
}
}
