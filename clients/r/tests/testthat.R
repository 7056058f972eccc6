library(testthat)
library(curvecheck)

test_check("curvecheck")
