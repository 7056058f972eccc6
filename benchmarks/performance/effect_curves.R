# Prints the processor seconds of lmer at each time of the photometry file that is the argument.
suppressMessages(library(lme4))
rows <- read.csv(commandArgs(TRUE)[1])
taken <- system.time(for (column in grep("^signal_", names(rows), value = TRUE)) {
  rows$signal <- rows[[column]]
  suppressMessages(lmer(signal ~ lick_rate + trial + session + (1 | mouse), rows))
})
cat(sum(taken[c("user.self", "sys.self")]), "\n")
