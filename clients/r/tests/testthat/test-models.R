skip_if(Sys.getenv("CURVECHECK_URL") == "", "CURVECHECK_URL names no running service")
skip_if_not_installed("lme4")
skip_if_not_installed("nlme")

# Five uneven visits with gaps, rows in no order, and factors whose levels are not sorted.
trial <- subset(curvecheck_example(), week %in% c(0, 1, 3, 6, 11))
number <- as.integer(factor(trial$patient))
trial <- transform(
  trial,
  arm = factor(arm, c("treated", "control")), dose = factor(c(10, 2, 5)[number %% 3 + 1], c(5, 10, 2)),
  old = number %% 7 > 2, site = (number - 1) %/% 6, within = (number - 1) %% 6,
  visit = factor(week), label = factor(paste("Week", week), paste("Week", c(0, 1, 3, 6, 11))),
  step = as.integer(factor(week)), secret = "not for upload"
)
trial$score <- trial$score + 3 * sin(trial$site)
trial$sleep[c(4, 90)] <- NA
trial <- trial[order(sin(seq_len(nrow(trial)))), ][-(1:20), ]

lmer <- function(formula, ...) {
  suppressMessages(eval.parent(substitute(lme4::lmer(formula, trial, ...))))
}
gls <- function(formula, ...) eval.parent(substitute(nlme::gls(formula, trial, ...)))
sent <- function(x, data = NULL, ...) model_table(x, data, list(...), parent.frame(), list(), TRUE)

expect_carried <- function(fit, ...) {
  found <- mixed_model(fit, ..., checks = FALSE)
  expected <- if (inherits(fit, "gls")) coef(fit) else nlme::fixef(fit)
  expect_equal(coef(found)[names(expected)], expected, tolerance = 1e-3)
  expect_equal(found$details$log_likelihood, as.numeric(logLik(fit)), tolerance = 1e-5)
  found
}

test_that("a fit of lmer keeps its coefficients, their signs and their names", {
  found <- expect_carried(lmer(score ~ arm * week + dose + old + (week | patient)))
  expect_equal(found$variables[c("subject", "time", "group")], list(subject = "patient", time = "week", group = "arm"))
  expect_equal(found$effects$reference[1], "treated")
  expect_carried(lmer(log(score) ~ arm * visit + (1 | site / within)))
  expect_carried(lmer(I(score / 10) ~ label + scale(sleep) + (1 | patient), subset = site > 1), time = label)
  degree <- 2
  expect_carried(lme4::lmer(score ~ poly(week, degree) + I(sleep > 7) + (week || patient), na.omit(trial)))
})

test_that("another reference visit or zero of time changes the coefficients, and no difference", {
  differences <- function(found) found$details$contrasts$estimate
  usual <- expect_carried(lmer(score ~ arm * label + (1 | patient)))
  trial$last <- relevel(trial$label, "Week 11")
  trial$text <- sub("Week 1$", "Week 2", sub("Week 0", "Week 100", trial$label))
  expect_equal(differences(expect_carried(lmer(score ~ arm * last + (1 | patient)))), differences(usual))
  fit <- lmer(score ~ arm * text + scale(site) + (1 | patient))
  expect_equal(coef(mixed_model(formula(fit), trial, checks = FALSE))[names(lme4::fixef(fit))], lme4::fixef(fit), tolerance = 1e-4)
  line <- expect_carried(lmer(score ~ arm * week + (1 | patient)))
  expect_equal(differences(expect_carried(lmer(score ~ arm * I(week - 3) + (1 | patient)))), differences(line))
})

test_that("fits of lme and gls are carried over too", {
  lme <- function(...) nlme::lme(score ~ arm * week, trial, ...)
  expect_carried(lme(list(site = ~1, patient = nlme::pdDiag(~week))))
  expect_carried(lme(~ 1 | patient, nlme::corAR1(form = ~ step | patient)))
  by_visit <- nlme::varIdent(form = ~ 1 | label)
  expect_carried(gls(score ~ arm * label, nlme::corSymm(form = ~ as.integer(label) | patient), by_visit))
  expect_carried(gls(score ~ arm * label, nlme::corAR1(form = ~ step | patient), by_visit))
  expect_carried(gls(score ~ week, nlme::corCompSymm(form = ~ 1 | patient), subset = site > 1))
  # These two count their lags in weeks and in rows, and neither in visits.
  expect_carried(gls(score ~ week, nlme::corAR1(0.5, ~ week | patient)))
  expect_carried(gls(score ~ week, nlme::corAR1(form = ~ 1 | patient)))
})

test_that("%in% nests, and as.numeric reads labels unless a fit has used their codes", {
  expect_carried(lmer(score ~ week + sleep %in% dose + (1 | patient)), time = week)
  line <- mixed_model(score ~ week + (1 | patient), trial, time = week, checks = FALSE)
  expect_message(
    found <- mixed_model(score ~ as.numeric(label) + (1 | patient), trial, time = label, checks = FALSE),
    "as.integer"
  )
  expect_equal(unname(coef(found)), unname(coef(line)))
  expect_carried(lmer(score ~ as.numeric(label) + (1 | patient)), time = label)
  trial$SITEID <- trial$site
  expect_carried(lmer(score ~ week + SITEID + (1 | patient)))
})

test_that("values that SPSS declares missing are not sent", {
  spss <- function(x, ...) structure(x, ..., class = c("haven_labelled_spss", "haven_labelled"))
  trial$score <- spss(replace(trial$score, 1:3, c(40, -1, -5)), na_values = 40, na_range = c(-9, -1))
  expect_equal(which(is.na(sent(I(score / 2) ~ week + (1 | patient), trial)$table$`I(score/2)`)), 1:3)
  expect_equal(which(is.na(encode_column(trial$score, "score", FALSE))), 1:3)
})

test_that("only the model's rows are sent, with its variables and those that are checked", {
  made <- sent(lmer(score ~ week + I(sleep - 7) + (1 | patient), subset = site > 1), time = quote(week))
  expect_setequal(names(made$table), c("patient", "week", "score", "I(sleep - 7)", "site"))
  expect_length(made$table$score, sum(trial$site > 1 & !is.na(trial$sleep)))
})

test_that("what would be fitted differently is refused, with the reason", {
  refused <- function(fit, reason) expect_error(sent(fit), reason, class = "curvecheck_error")
  refused(lmer(score ~ week + (1 | patient), REML = FALSE), "maximum likelihood")
  refused(lmer(score ~ week + (1 | patient), weights = step), "weights")
  refused(lmer(score ~ week + offset(step) + (1 | patient)), "offset")
  refused(lmer(score ~ week + ordered(dose) + (1 | patient)), "contrasts")
  refused(lmer(score ~ week + dose + (1 | patient), contrasts = list(dose = "contr.sum")), "contrasts")
  refused(lmer(score ~ week + visit + (1 | patient)), "redundant")
  refused(lmer(score ~ week + I(week * site) + (1 | patient)), "depends on `week`")
  refused(lme4::glmer(score > 55 ~ week + (1 | patient), trial, binomial, nAGQ = 0), "population averages")
  refused(lm(score ~ week, trial), "class lm")
  refused(nlme::lme(score ~ week, trial, list(patient = nlme::pdIdent(~week))), "pdIdent")
  refused(gls(score ~ week, nlme::corGaus(form = ~ week | patient)), "corGaus")
  refused(gls(score ~ week, nlme::corExp(form = ~ week | patient, nugget = TRUE)), "nugget")
  refused(gls(score ~ week, nlme::corAR1(0.5, ~ step | patient, fixed = TRUE)), "fixed")
  refused(gls(score ~ week, weights = nlme::varPower()), "varPower alone")
  by_arm <- gls(score ~ week, nlme::corCompSymm(form = ~ 1 | patient), nlme::varIdent(form = ~ 1 | arm))
  refused(by_arm, "differ by `arm`")
  refused(gls(score ~ week, nlme::corAR1(form = ~ 1 | patient), nlme::varIdent(form = ~ 1 | week)), "missed visits")
})

test_that("data that has changed since the fit is noticed", {
  fit <- lmer(score ~ week + sleep + (week | patient))
  expect_error(mixed_model(fit, transform(trial, score = score + 1)), "data has changed")
  expect_error(mixed_model(fit, transform(trial, sleep = 2 * sleep), checks = FALSE), "`sleep` is .*, and not")
  expect_error(mixed_model(fit, trial[-1, ]), "lacks some of the rows")
})

test_that("a formula gives R's coefficients, and a checkup of a model checks that model", {
  formula <- score ~ arm * week + dose + (week | patient)
  found <- checkup(formula, trial, seed = 1, n_resamples = 99)
  expect_equal(coef(found), lme4::fixef(lmer(formula)), tolerance = 1e-4)
  expect_true("covariance" %in% tidy.curvecheck_result(found, "findings")$topic)
  usual <- mixed_model(score ~ . + old, trial, patient, week, group = arm, checks = FALSE)
  expect_match(usual$details$formula, "old.*us\\(")
})

test_that("a fit of mmrm is carried over with its inference, and a model has vcov", {
  # The fields that mmrm 0.3 gives, filled in from the same model by gls.
  used <- na.omit(trial)
  twin <- nlme::gls(score ~ sleep + arm * visit, used, nlme::corCompSymm(form = ~ 1 | patient))
  fit <- structure(class = "mmrm", list(
    formula_parts = list(model_formula = formula(twin), cov_type = "cs", visit_var = "visit", subject_var = "patient"),
    tmb_data = list(full_frame = used, y_vector = used$score, x_cols_aliased = is.na(coef(twin))),
    data = trial, reml = TRUE, beta_est = coef(twin), beta_vcov = vcov(twin),
    neg_log_lik = -as.numeric(logLik(twin)), vcov = "Kenward-Roger-Linear"
  ))
  expect_equal(mixed_model(fit, checks = FALSE)$details$inference, "kenward-roger")
  expect_equal(vcov(mixed_model(fit, checks = FALSE, inference = "satterthwaite")), vcov(twin), tolerance = 1e-3)
  fit$beta_est[2] <- 9
  expect_error(mixed_model(fit, checks = FALSE), "differs from the original")
})

test_that("the options of an analysis plan take R's vectors, and send the columns that they name", {
  late <- list(label = "late", groups = c(control = 1, treated = -1), times = 11)
  found <- mixed_model(score ~ arm * visit + cs(visit | patient), trial, estimates = list(late), by = "old", checks = FALSE)
  expect_equal(found$details$estimates$estimate, found$effects$estimate[1])
  expect_equal(toupper(tidy.curvecheck_result(found, "subgroups", conf.level = 0.9)$level), c("FALSE", "TRUE"))
  trial$plan <- "copy_reference"
  trial$score[trial$patient == trial$patient[1]] <- NA
  fit <- nlme::lme(score ~ arm * visit, trial, ~ 1 | patient, na.action = na.omit)
  found <- dropout_sensitivity(fit, strategy = "plan", deltas = c(control = 2))
  expect_equal(sum(found$details$arms$subjects), length(unique(trial$patient)))
  expect_equal(coef(found)[[5]], coef(found)[[3]])
  expect_equal(found$details$deltas$delta, 2)
  expect_output(print(found), "anchored.se")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_silent(plot(found, 1:2))
})
