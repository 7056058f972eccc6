# Prints the adjusted means and differences of each case of cases.json in the working folder.
emm_options(msg.interaction = FALSE)
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9), calc.derivs = FALSE)

answers <- lapply(fromJSON("cases.json", simplifyDataFrame = FALSE), function(case) {
  rows <- as.data.frame(case$rows, stringsAsFactors = TRUE)
  fit <- suppressMessages(lme4::lmer(as.formula(case$formula), rows, control = control))
  grid <- ref_grid(fit, data = rows, lmer.df = "asymptotic", nesting = NULL, cov.keep = "t")
  means <- emmeans(grid, "arm", by = "t")
  gaps <- if (case$is_crossover) emmeans(grid, "arm") else means
  gaps <- summary(contrast(gaps, "trt.vs.ctrl"), infer = FALSE)
  means <- summary(means, infer = FALSE)
  list(means = means$emmean, means_se = means$SE, gaps = I(gaps$estimate), gaps_se = I(gaps$SE))
})
cat(toJSON(answers, digits = NA, auto_unbox = TRUE, na = "null"))
