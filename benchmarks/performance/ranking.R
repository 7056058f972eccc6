# Runs each line of the standard input, and says when it is done. The arguments are the library
# that holds the client, and the service's address.
library(curvecheck, lib.loc = commandArgs(TRUE)[1], warn.conflicts = FALSE)
Sys.setenv(CURVECHECK_URL = commandArgs(TRUE)[2])
invisible(curvecheck_tests())
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  suppressMessages(suppressWarnings(eval(str2lang(line))))
  cat("done\n")
  flush(stdout())
}
