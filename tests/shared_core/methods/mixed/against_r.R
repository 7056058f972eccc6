# Fits each case of cases.json in the working folder, and prints the figures as JSON.
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9), calc.derivs = FALSE)

by_lmer <- function(case, rows) {
  model <- as.formula(paste(case$fixed, "+", case$covariance))
  fit <- suppressMessages(lmer(model, rows, control = control))
  table <- coef(summary(fit))
  terms <- suppressMessages(anova(fit, type = 3))
  means <- summary(suppressMessages(emmeans(
    fit, "arm", at = list(t = max(rows$t)), data = rows, lmer.df = "asymptotic", nesting = NULL,
    cov.keep = character(0)
  )))
  list(
    log_likelihood = c(logLik(fit)), names = rownames(table), estimate = table[, 1],
    se = table[, 2], df = table[, 3], singular = isSingular(fit), terms = I(rownames(terms)),
    f = I(terms$`F value`), denominator_df = I(terms$DenDF), means = means$emmean,
    means_se = means$SE
  )
}

by_nlme <- function(case, rows) {
  arguments <- c(list(as.formula(case$fixed), rows), eval(str2lang(case$nlme)))
  fit <- do.call(if (is.null(arguments$random)) gls else lme, arguments)
  table <- summary(fit)$tTable
  list(log_likelihood = c(logLik(fit)), names = rownames(table), estimate = table[, 1], se = table[, 2])
}

fits <- lapply(fromJSON("cases.json", simplifyDataFrame = FALSE), function(case) {
  rows <- as.data.frame(case$rows, stringsAsFactors = TRUE)
  rows$arm <- factor(rows$arm, case$arms)
  if (is.null(case$nlme)) by_lmer(case, rows) else by_nlme(case, rows)
})
cat(toJSON(fits, digits = NA, auto_unbox = TRUE))
