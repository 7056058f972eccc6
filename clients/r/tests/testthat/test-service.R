skip_if(Sys.getenv("CURVECHECK_URL") == "", "CURVECHECK_URL names no running service")

trial <- curvecheck_example()
quasi_f <- function(formula, data = trial, ...) {
  covariate_test(formula, data, "patient", "week", method = "quasi-f", ...)
}

# Return the texts on each page of a drawing.
pages_of <- function(drawing) {
  file <- tempfile()
  grDevices::pdf(file, compress = FALSE, useKerning = FALSE)
  tryCatch(expect_silent(drawing), finally = grDevices::dev.off())
  lines <- readLines(file, warn = FALSE)
  page <- cumsum(grepl("/Type /Page ", lines, fixed = TRUE, useBytes = TRUE))
  is_text <- grepl(") Tj", lines, fixed = TRUE, useBytes = TRUE)
  split(sub("^[^(]*[(](.*)[)] Tj$", "\\1", lines[is_text], useBytes = TRUE), page[is_text])
}

expect_usual_methods <- function(result) {
  expect_s3_class(result, "htest")
  expect_output(print(result), "subjects")
  expect_output(print(summary(result)), substr(result$methods_text, 1, 20), fixed = TRUE)
  expect_gt(ncol(broom::tidy(result)), 2)
  expect_equal(broom::glance(result)$nobs, result$sample$observations)
  expect_equal(dim(confint(result)), c(length(coef(result)), 2))
  texts <- unlist(pages_of(plot(result, seq_along(result$figures), main = "Mine", xlab = "Across")))
  expect_true(all(c("Mine", "Across") %in% texts))
}

test_that("every test of the catalogue runs, and has R's usual methods", {
  each <- function(question, formula) {
    lapply(eval(formals(question)$method), function(method) {
      question(formula, trial, subject = patient, time = week, method = method, seed = 1)
    })
  }
  results <- c(
    each(covariance_test, score ~ 1), each(mean_test, score ~ arm),
    each(covariate_test, score ~ sleep), each(trend_test, score ~ 1),
    list(mixed_model(score ~ arm * week + (week | patient), trial, seed = 1)),
    list(dropout_sensitivity(score ~ ., trial, patient, week, group = arm)),
    list(effect_curves(score ~ arm * sleep, trial, patient, week, windows = c(2, 6), seed = 1)),
    list(checkup(score ~ sleep, trial, patient, week, group = arm, seed = 1))
  )
  expect_setequal(vapply(results, `[[`, "", "method"), curvecheck_tests()$name)
  for (result in results) {
    expect_usual_methods(result)
    expect_true("p_value" %in% names(as.data.frame(result)))
  }
  last <- results[[length(results)]]
  expect_equal(broom::tidy(last)$adj.p.value, last$details$findings$p_adjusted)
  expect_gt(length(last$figures), 2)
  expect_length(pages_of(plot(last)), 1)
})

test_that("time may stand in the formula, and a test's tidy row holds its p-value and its effect", {
  expected <- mean_test(score ~ arm, trial, patient, week, seed = 1)
  expect_equal(mean_test(score ~ arm * week, trial, patient, seed = 1)$conclusion, expected$conclusion)
  row <- broom::tidy(expected)
  expect_equal(c(row$p.value, row$estimate), c(expected$p.value, expected$effects$estimate[1]))
  expect_equal(unname(confint(expected, 1)[1, ]), c(row$conf.low, row$conf.high))
  expect_lt(broom::tidy(expected, conf.level = 0.5)$conf.high, row$conf.high)
  expect_error(broom::tidy(expected, "coefficients"), "effects")
})

test_that("events and counts take glm's family, levels and offset", {
  events <- transform(
    trial,
    well = factor(score > 55, labels = c("poor", "good")), n = round(sleep) * (1 + week %% 2),
    days = 1 + week %% 2
  )
  found <- mean_test(well ~ arm, events, patient, week, family = binomial, seed = 1)
  expect_equal(found$variables$event, "good")
  expect_equal(unname(confint(found)), cbind(found$effects$lower, found$effects$upper))
  expect_gt(coef(found)[[1]], 1)
  counts <- function(formula, ...) mean_test(formula, events, patient, week, family = "poisson", seed = 1, ...)
  rates <- counts(n ~ arm, exposure = days)
  expect_equal(rates$variables$exposure, "days")
  expect_equal(counts(n ~ offset(log(days)) + arm)$effects, rates$effects)
  expect_error(mean_test(well ~ arm, events, patient, week, family = binomial("probit")), "logit")
})

test_that("a screen takes its outcomes from columns or from rows, and keeps those it must refuse", {
  wide <- transform(trial, flat = 1)
  found <- screen(cbind(score, sleep, flat) ~ arm, wide, patient, week, seed = 1)
  rows <- as.data.frame(found)
  expect_equal(rows$p_value[2], mean_test(sleep ~ arm, trial, patient, week, seed = 1)$p.value)
  expect_equal(is.na(rows$error), c(TRUE, TRUE, FALSE))
  expect_usual_methods(found)
  long <- rbind(transform(trial, what = "score"), transform(trial, what = "sleep", score = sleep))
  expect_equal(coef(screen(score ~ arm, long, patient, week, by = what, seed = 1)), coef(found)[1:2])
  models <- screen(~ arm * week + (1 | patient), trial, test = "mixed-model", responses = c("score", "sleep"))
  expect_equal(as.data.frame(models)$label, c("score", "sleep"))
  expect_error(screen(score ~ arm, trial, patient, week), "Give `by`")
})

test_that("a power study takes a difference, and answers in subjects an arm", {
  study <- run_study(
    "power", "mixed-model", score ~ arm, trial[trial$week %in% c(0, 5, 11), ],
    subject = patient, time = week, difference = 9, shape = c(0, 1, 1), dropout = 0.2,
    subjects = c(8, 16, 32), replicates = 20, seed = 1
  )
  expect_match(study$conclusion, paste(broom::glance(study)$per.arm, "subjects an arm.*20% dropout"))
  expect_equal(unname(confint(study)), cbind(study$details$rates$lower, study$details$rates$upper))
  expect_usual_methods(study)
})

test_that("at one time, a factor of numbers gives the F of anova, and a number that of lm", {
  first <- transform(trial[trial$week == 0, ], dose = rep(c(1, 2, 10), 20))
  for (formula in c(score ~ factor(dose), score ~ dose, score ~ sleep * arm + I(sleep^2))) {
    expected <- summary(stats::lm(formula, first))$fstatistic[["value"]]
    expect_equal(unname(quasi_f(formula, first)$statistic), expected)
  }
})

test_that("matrices of curves give the result of the long table", {
  wide <- function(values) matrix(values, ncol = 12, byrow = TRUE)
  curves <- list(y = wide(trial$score), x = wide(trial$sleep), arm = trial$arm[trial$week == 0])
  long <- quasi_f(score ~ sleep + arm, tested = ~sleep)
  stacked <- covariate_test(y ~ x + arm, curves, time = 0:11, method = "quasi-f", tested = "x")
  expect_equal(stacked$p.value, long$p.value)

  uneven <- curves$y[, c(1:5, 8, 12)]
  colnames(uneven) <- paste0("week_", c(0:4, 7, 11))
  kept <- trial[trial$week %in% c(0:4, 7, 11), ]
  expect_equal(
    mean_test(uneven, group = curves$arm, seed = 1)$statistic,
    mean_test(score ~ arm, kept, patient, week, seed = 1)$statistic
  )
})

test_that("dates, NA and odd labels survive the trip, and infinity is named", {
  odd <- trial
  odd$score[c(3, 50)] <- NA
  expected <- mean_test(score ~ arm, odd, patient, week, seed = 1)
  odd$arm <- factor(odd$arm, labels = c("NA", "tr\u00e4ted"))
  odd$`visit date` <- as.Date("2025-01-03") + 7 * odd$week
  for (when in list(odd$`visit date`, as.POSIXct(odd$`visit date`), odd$`visit date` - as.Date("2025-01-01"))) {
    odd$`visit date` <- when
    found <- mean_test(score ~ arm, odd, patient, `visit date`, seed = 1)
    expect_equal(found$statistic, expected$statistic, tolerance = 1e-6)
    expect_equal(found$variables$time_unit, "days")
  }
  expect_equal(found$sample$dropped_rows, 2)
  expect_equal(found$variables$group, "arm")
  expect_true(any(grepl("tr\u00e4ted", unlist(found$figures))))
  odd$score[3] <- 0
  expect_error(mean_test(log10(score) ~ arm, odd, patient, week), "finite", class = "curvecheck_error")
  expect_error(mean_test(log(score) ~ arm, odd, patient, week), "above zero", class = "curvecheck_error")
})

test_that("refusals carry the service's message, and mistakes in the call are named", {
  expect_error(quasi_f(score ~ sleep, p_metod = "exact"), 'Did you mean "p_method"')
  expect_error(quasi_f(score ~ sleep + (1 | patient)), "random effects")
  expect_error(mean_test(score ~ arm + sleep, trial, patient, week), "one variable")
  expect_error(mean_test(score ~ arm, trial, "patien", week), "no column")
  expect_error(mean_test(score ~ arm, trial), "give `subject` and `time`")
})

test_that("a wrong key is refused by a service that has keys, and ignored by one that has none", {
  wrong <- curvecheck_service(key = "wrong")
  refused <- tryCatch(curvecheck_tests(curvecheck_service(key = "")), error = identity)
  if (inherits(refused, "error")) {
    expect_error(curvecheck_tests(wrong), "valid key")
  } else {
    expect_equal(curvecheck_tests(wrong), curvecheck_tests())
  }
})

test_that("long identifiers and seeds keep every digit", {
  long <- transform(trial, patient = 1234567890123400 + as.integer(factor(patient)))
  found <- quasi_f(score ~ sleep, long, seed = 2^53 - 1)
  expect_equal(found$sample$subjects, 60)
  expect_identical(found$provenance$seed, 2^53 - 1)
})

test_that("a study gives its rates, and a report can be saved", {
  study <- run_study("scenario", "mean-l2", subjects = 20, visits = 10, effects = c(0, 5), replicates = 10)
  expect_equal(as.data.frame(study)$effect, c(0, 5))
  placebo <- run_study(
    "placebo", "mean-l2", score ~ arm, trial,
    subject = patient, time = week, replicates = 10
  )
  expect_equal(as.data.frame(placebo)$replicates, c(10, 10))
  expect_match(readLines(save_report(study, tempfile()), 1), "doctype html", ignore.case = TRUE)
})

test_that("the checks see columns that no call names, and a fix is arguments", {
  faulty <- transform(trial, DTYPE = ifelse(week > 9, "LOCF", NA), unit = ifelse(week > 0, "mg/L", "g/L"))
  faulty$score[3:4] <- 999
  call <- list(log(score) ~ arm, faulty, "patient", "week", method = "l2")
  refusal <- expect_error(do.call(mean_test, call), 'where = list(unit = "mg/L"), recode = ', fixed = TRUE)
  expect_equal(refusal$code, "pooled_measures")
  found <- do.call(mean_test, c(call, refusal$fixes[[1]]$columns))
  expect_equal(found$sample$observations, 60 * 9 - 2)
  expect_true("imputed_rows" %in% found$warnings$code)
})

test_that("a fit of pooled measures is refused, and fitted again with the fix", {
  skip_if_not_installed("nlme")
  pooled <- rbind(transform(trial, what = "ALT"), transform(trial, what = "AST", score = score + 50))
  fit <- nlme::lme(score ~ arm * week, pooled, random = ~ 1 | patient)
  refusal <- expect_error(mixed_model(fit, checks = FALSE), 'where = list(what = "ALT")', fixed = TRUE)
  expect_message(found <- do.call(mixed_model, c(list(fit, checks = FALSE), refusal$fixes[[1]]$columns)), "changes the table")
  expect_equal(coef(found), coef(mixed_model(score ~ arm * week + (1 | patient), trial, checks = FALSE)))
})

test_that("a key lists its data sets, and erases them and its jobs", {
  result <- mean_test(score ~ arm, curvecheck_example(), patient, week, method = "l2")
  newest <- curvecheck_datasets()$id[1]
  curvecheck_delete(c(newest, result$job_id))
  expect_false(newest %in% curvecheck_datasets()$id)
  expect_error(save_report(result, tempfile()), "no such job")
})

test_that("effect curves are lm's at each time, and their bands make a table", {
  result <- effect_curves(score ~ arm + sleep, trial, patient, week, seed = 1)
  bands <- broom::tidy(result, "curves")
  twin <- vapply(split(trial, trial$week), function(rows) coef(lm(score ~ arm + sleep, rows))[-1], c(0, 0))
  expect_equal(bands$y, as.vector(t(twin)))
  expect_true(all(bands$conf.low < bands$y))
})
