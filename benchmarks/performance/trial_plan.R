# Prints the processor seconds of two jobs in mmrm: a refit without each patient of the first file,
# and Kenward-Roger on the second. Then the latter's standard error at the last visit.
suppressMessages(library(mmrm))
seconds <- function(work) sum(system.time(work)[c("user.self", "sys.self")])
trial <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
trial[c("PATIENT", "VISIT")] <- lapply(trial[c("PATIENT", "VISIT")], factor)
refits <- seconds(for (patient in levels(trial$PATIENT)) {
  others <- droplevels(trial[trial$PATIENT != patient, ])
  mmrm(CHANGE ~ BASVAL * VISIT + THERAPY * VISIT + us(VISIT | PATIENT), others)
})
eyes <- read.csv(commandArgs(TRUE)[2], stringsAsFactors = TRUE)
eyes$USUBJID <- factor(eyes$USUBJID)
adjusted <- seconds({
  fit <- mmrm(
    BCVA_CHG ~ BCVA_BL + RACE + ARMCD * AVISIT + us(AVISIT | USUBJID), eyes,
    method = "Kenward-Roger", vcov = "Kenward-Roger-Linear"
  )
  last <- df_1d(fit, 1 * grepl("^ARMCDTRT(:AVISITVIS10)?$", names(coef(fit))))
})
cat(refits, adjusted, sprintf("%.6f", last$se), "\n")
