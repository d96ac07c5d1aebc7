library(testthat)
library(marginald)

test_check("marginald")
