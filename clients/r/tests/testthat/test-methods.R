skip_without_service()

test_that("a saved fit needs no service, and holds no key", {
  file <- tempfile()
  saveRDS(fetch_job(fit$id, api_key = "a-secret-key"), file, compress = FALSE)
  expect_length(grepRaw("a-secret-key", readBin(file, "raw", file.size(file))), 0)
  saved <- readRDS(file)
  saved$service <- NULL
  expect_identical(draws(saved), draws(fit))
  expect_match(readLines(save_report(saved, file), warn = FALSE), "<svg", all = FALSE)
})

test_that("the generics of a fitted model give the posterior's figures", {
  expect_output(print(fit), "Converged after")
  expect_equal(coef(fit), c(mu = 3, rate = 2), tolerance = 0.02)
  expect_equal(vcov(fit), matrix(c(4, 0, 0, 1), 2, dimnames = rep(list(names(bounds)), 2)), tolerance = 0.05)
  expect_equal(confint(fit, "rate", 0.8)[1, ], c(`10 %` = qgamma(0.1, 4, 2), `90 %` = qgamma(0.9, 4, 2)), tolerance = 0.02)
  expect_identical(rownames(confint(fit)), names(bounds))
  expect_equal(colMeans(as.data.frame(fit)), coef(fit), tolerance = 0.03)
  expect_gt(attr(draws(fit), "effective"), 100)
  expect_error(confint(fit, "absent"), "no marginal 'absent'")
  expect_error(confint(fit, level = 95), "between 0 and 1")
})

test_that("fits that the releases saved still print and plot", {
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  for (file in c("fit-0b49dd2.rds", "fit-5f12c9a.rds")) {
    saved <- readRDS(test_path(file))
    expect_output(print(plot(saved)), "Converged after.*mu +3")
    expect_equal(confint(saved)[1, ], qnorm(c(0.025, 0.975), 3, 2), tolerance = 0.02, ignore_attr = TRUE)
    expect_error(predict(saved), "come from calibrate")
  }
  expect_equal(sd(draws(saved)$mu), 2, tolerance = 0.05)
})

test_that("a plot that leaves marginals out says so", {
  many <- fit
  for (field in c("marginals", "cdfs", "hdi")) many[[field]] <- stats::setNames(fit[[field]][rep(1, 40)], paste0("x", 1:40))
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_message(plot(many), "first 36 of 40 marginals")
  expect_silent(plot(many, names(many$marginals)))
})

test_that("the contours of a rough answer are one smooth region", {
  set.seed(1)
  rough <- matrix(rnorm(16), 8)[rep(1:8, 500), ]
  pieces <- function(effective) {
    smooth <- pair_density(rough, list(c(-6, 6), c(-6, 6)), effective)
    length(grDevices::contourLines(smooth$x, smooth$y, smooth$z, levels = smooth$levels[2]))
  }
  expect_identical(pieces(8), 1L)
  expect_gt(pieces(4000), 2)
})

test_that("a printed fit says what was searched, and until when its job is kept", {
  expiring <- utils::modifyList(fit, list(method = list(search = "Nine climbs agreed."), expires_at = "2030-01-02T03:04:05Z"))
  expect_output(print(expiring), "Nine climbs agreed.*2030-01-02\\s03:04\\sUTC")
})

test_that("a result with no bound prints", {
  result <- call_json(new_service(NULL, NULL), "GET", job_path(fit$id, "/result"))
  result["cdf_error"] <- result$marginals[[1]]["cdf_error"] <- result$marginals[[2]]["cdf_error"] <- list(NULL)
  unbounded <- new_fit(fit$id, result, new_service(NULL, NULL))
  expect_identical(unbounded$cdf_error, NA_real_)
  expect_output(print(unbounded), "NA")
})

test_that("plots take the usual arguments, and leave the device as it was", {
  file <- tempfile()
  grDevices::pdf(file, compress = FALSE, useKerning = FALSE)
  plot(fit, xlab = "Metres", col = "red", xlim = c(0, 5))
  pairs(fit, labels = c("Location", "Speed"))
  expect_identical(graphics::par("mfrow"), c(1L, 1L))
  grDevices::dev.off()
  drawn <- readLines(file, warn = FALSE)
  for (label in c("Metres", "Location", "Speed")) expect_true(any(grepl(label, drawn, useBytes = TRUE)))
})

test_that("posterior, coda and bayesplot read a fit", {
  for (package in c("posterior", "coda", "bayesplot")) skip_if_not_installed(package)
  expect_equal(as.numeric(posterior::summarise_draws(fit, "sd")$sd), c(2, 1), tolerance = 0.03)
  expect_equal(summary(coda::as.mcmc.list(fit))$statistics[, "Mean"], coef(fit), tolerance = 0.03)
  expect_equal(bayesplot::mcmc_intervals_data(fit)$m, summary(fit)$q50, tolerance = 0.03)
})
