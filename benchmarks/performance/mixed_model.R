# Prints the least processor seconds of mmrm's fit with emmeans's contrasts at each visit, and the
# fit's -2 log likelihood. The arguments are the file and the formula.
suppressMessages({
  library(mmrm)
  library(emmeans)
})
rows <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
rows$USUBJID <- factor(rows$USUBJID)
model <- as.formula(commandArgs(TRUE)[2])
seconds <- Inf
for (run in 0:5) {
  taken <- system.time({
    fit <- mmrm(model, rows)
    summary(pairs(emmeans(fit, ~ ARMCD | AVISIT), reverse = TRUE), infer = TRUE)
  })
  seconds <- min(seconds, sum(taken[c("user.self", "sys.self")]))
}
cat(seconds, sprintf("%.3f", deviance(fit)), "\n")
