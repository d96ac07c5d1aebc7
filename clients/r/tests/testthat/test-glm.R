skip_without_service()

# With weak priors, each mean is within a fraction of a standard error of the likelihood's peak.
expect_near <- function(found, classical) {
  expect_lt(max(abs(coef(found)[seq_along(coef(classical))] - coef(classical)) / sqrt(diag(vcov(classical)))), 0.25)
}

test_that("a registered model takes a data frame", {
  id <- submit_job(model = "glm", data = list(table = cars, response = "dist"), seed = 1)
  expect_near(wait_for_job(id), lm(dist ~ speed, cars))
  gappy <- data.frame(y = c(1, NA, 3), x = factor(c("a", "b", "a")))
  expect_error(fit_model("glm", gappy), "Column 'y', row 2")
})

test_that("a factor whose labels are numbers is a factor, with R's first level as its baseline", {
  table <- data.frame(mpg = mtcars$mpg, cyl = factor(mtcars$cyl, c(8, 4, 6)))
  expect_near(fit_model("glm", list(table = table, response = "mpg"), seed = 1), lm(mpg ~ cyl, table))
})

test_that("a formula means what it does to glm", {
  counts <- breaks ~ wool + tension + offset(rep(log(2), 54))
  found <- fit_glm(counts, poisson, warpbreaks, modes = "one", seed = 1)
  expect_identical(names(coef(found)), c("intercept", "woolB", "tensionM", "tensionH"))
  expect_near(found, glm(counts, poisson, warpbreaks))
  shares <- cbind(ncases, ncontrols) ~ as.integer(agegp)
  expect_near(fit_glm(shares, "Binomial", esoph, modes = "one", seed = 1), glm(shares, binomial, esoph))
  expect_error(fit_glm(am ~ wt, binomial("probit"), mtcars), "default link")
})

test_that("a formula takes priors, and tells of missing rows", {
  tight <- list(Wind = ~ normal(1, 0.001))
  expect_message(found <- fit_glm(Ozone ~ Wind, data = airquality, priors = tight, modes = "one"), "37 of 153 rows")
  expect_equal(coef(found)[["Wind"]], 1, tolerance = 0.001)
})
