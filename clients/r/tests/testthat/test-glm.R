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
  found <- fit_model("glm", list(table = table, response = "mpg"), modes = "one", seed = 1)
  expect_near(found, lm(mpg ~ cyl, table))
  skip_if_not_installed("posterior")
  expect_equal(mean(posterior::as_draws_rvars(found)$cyl), c(`4` = 11.56, `6` = 4.64), tolerance = 0.03)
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

test_that("a formula takes priors with bounds", {
  found <- fit_glm(dist ~ speed, data = cars, priors = list(speed = ~ uniform(4, 4.001), sigma = ~ loguniform(1, 100)), modes = "one", seed = 1)
  expect_cdf(found, "speed", punif, 4, 4.001)
  # With a log-uniform prior and a flat one for the intercept, the precision is a scaled chi-square.
  squares <- sum(resid(lm(dist - 4 * speed ~ 1, cars))^2)
  expect_cdf(found, "sigma", function(sigma) pchisq(squares / sigma^2, 49, lower.tail = FALSE))
  expect_output(print(found), "4.0005")
})

test_that("a formula takes priors, and tells of missing rows", {
  tight <- list(Wind = ~ normal(1, 0.001))
  expect_message(found <- fit_glm(Ozone ~ Wind, data = airquality, priors = tight, modes = "one"), "37 of 153 rows")
  expect_equal(coef(found)[["Wind"]], 1, tolerance = 0.001)
})
