\name{questions}
\alias{checkup}
\alias{covariance_test}
\alias{covariate_test}
\alias{effect_curves}
\alias{mean_test}
\alias{trend_test}
\title{Test Repeated Measurements and Curves}
\description{
\code{covariance_test} asks whether a random intercept and slope are enough,
\code{mean_test} whether a mean curve has a given shape or groups differ,
\code{covariate_test} whether covariates matter, \code{effect_curves} where along the curve
each term matters and by how much, and \code{trend_test} whether a
mixed model's trend is right. \code{checkup} runs the tests that fit and gives a verdict.
Given a fit, or a formula with random effects or an error structure, it runs
\code{\link{mixed_model}} instead.
}
\usage{
covariance_test(formula, data = NULL, subject = NULL, time = NULL,
  method = c("score", "bootstrap", "direct", "multivariate"), ...,
  group = NULL, cluster = NULL, subject_within = NULL, service = curvecheck_service())

mean_test(formula, data = NULL, subject = NULL, time = NULL,
  method = c("plrt", "l2", "bands"), ...,
  group = NULL, cluster = NULL, subject_within = NULL, exposure = NULL,
  service = curvecheck_service())

covariate_test(formula, data = NULL, subject = NULL, time = NULL,
  method = c("score", "quasi-f", "bootstrap-f", "lme"), ...,
  cluster = NULL, subject_within = NULL, exposure = NULL,
  service = curvecheck_service())

effect_curves(formula, data = NULL, subject = NULL, time = NULL, ...,
  group = NULL, cluster = NULL, subject_within = NULL, exposure = NULL,
  service = curvecheck_service())

trend_test(formula, data = NULL, subject = NULL, time = NULL,
  method = c("gof", "cusum", "sizer"), ...,
  cluster = NULL, subject_within = NULL, exposure = NULL,
  service = curvecheck_service())

checkup(formula, data = NULL, subject = NULL, time = NULL, ...,
  group = NULL, cluster = NULL, subject_within = NULL, exposure = NULL,
  service = curvecheck_service())
}
\arguments{
\item{formula}{The response, and on the right the covariates or \code{1}; for
  \code{mean_test}, the group or \code{1}. The time may stand there too, as in
  \code{Reaction ~ Days}: every test has it already.
  The response may be a matrix with a row for each curve and a column for each time,
  and so may a covariate. A matrix alone stands for \code{response ~ 1}.}
\item{data}{A data frame or a list in which names are looked up first.}
\item{subject}{Whose curve a row belongs to: a column's name, bare or quoted, or the
  values. For a matrix, by default each row is a subject.}
\item{time}{The time of each row, as numbers, dates, durations or visit labels: by default
  the formula's only variable that changes within a subject. For a matrix, the time
  of each column: by default the numbers in the column names, or else 1, 2, 3 and so on.}
\item{method}{Which of the question's tests to run.}
\item{...}{The test's options, such as \code{null}, \code{calibration}, \code{n_resamples}
  or \code{tested} (names, or a one-sided formula). Also \code{alpha}, \code{seed},
  \code{metadata}, \code{family} (\code{binomial} or \code{poisson}, as for \code{glm}),
  \code{transform}, \code{time_origin}, \code{time_unit},
  \code{date_order}, \code{time_format}, \code{numeric}, \code{detection_limit}, \code{upper_limit}, \code{censored},
  \code{angle_period}, \code{recode}, \code{per_subject}, \code{accept} (a refusal prints
  its fixes as these arguments), and the named lists \code{where} (the rows to keep, as in
  \code{list(PARAMCD = "ALT")}), \code{time_values} (the times of visit labels; \code{NA}
  leaves one out) and \code{levels} (another order than a factor's own).}
\item{group}{The groups, given like \code{subject}.}
\item{cluster}{The independent unit, where that is larger than the subject.}
\item{subject_within}{The variable within which the subjects' labels are unique, if they
  restart, as in each centre.}
\item{exposure}{Each count's time at risk, given like \code{subject}. With \code{poisson},
  \code{offset(log(days))} in the formula means the same.}
\item{service}{From \code{\link{curvecheck_service}}.}
}
\details{
A call sends the variables that it uses, and those that the service's data checks read: \code{DTYPE},
flags, the measure, unit, limit, body site, centre and sex, and any column of few values that tells a
visit's rows apart. Ages and dates of birth go as ranks. To withhold a column, drop it first.

Rows with \code{NA} in a needed variable are
left out and counted. A factor's first level is the reference.
A factor covariate whose levels look like numbers stays a factor, and its levels get its
name in front. \code{set.seed} has no effect here: give \code{seed}.

A refusal is an error of class \code{curvecheck_error}, with the service's message and
its \code{code}. Interrupting the wait cancels the job.
}
\value{A \code{\link{curvecheck_result}}.}
\examples{
\dontrun{
trial <- curvecheck_example()
mean_test(score ~ arm, trial, subject = patient, time = week)
covariate_test(score ~ sleep + arm, trial, patient, week, tested = ~sleep)
covariance_test(matrix(trial$score, ncol = 12, byrow = TRUE), time = 0:11)
}
}
