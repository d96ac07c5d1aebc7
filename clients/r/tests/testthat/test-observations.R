saved <- function(text, encoding = "UTF-8") {
  file <- tempfile(fileext = ".csv")
  writeBin(iconv(enc2utf8(text), "UTF-8", encoding, toRaw = TRUE)[[1]], file)
  file
}
as_sent <- function(...) jsonlite::parse_json(to_json(as_observations(...)), simplifyVector = TRUE)
same_fields <- function(series) series[sort(names(series))]

test_that("observations in any form give the same series", {
  frame <- data.frame(day = c(1, 2, 3), cases = c(1.5, NA, 1200), cases_sd = c(0.1, 0.2, 0.3))
  written <- function(write, ...) {
    write(frame, file <- tempfile(), ...)
    file
  }
  forms <- list(
    frame, as.matrix(frame), written(utils::write.csv), written(utils::write.csv2), written(utils::write.table),
    utils::read.csv(written(utils::write.csv)),
    list(cases = list(x = 1:3, values = frame$cases, sd = frame$cases_sd)),
    list(cases = list(values = stats::ts(frame$cases), sd = frame$cases_sd)),
    data.frame(series = "cases", time = 1:3, value = frame$cases, sd = frame$cases_sd),
    saved('\ufeffsep=;\r\nWard 3;;\r\n# by hand\r\nDay;cases;cases SD\r\n(d);(n);(n)\r\n1;1,5;0,1\r\n2;;0,2\r\n3;1.200;0,3\r\n;;\r\n'),
    saved('Time (d),cases,sd,note\n1,1.5,0.1,"dry, 20 \u00b0C"\n2,#N/A,0.2,\n3,"1,200",0.3,wet\n', "CP1252"),
    saved("\ufeffday\tcases\tsd\n1\t1.5\t.1\n2\tNaN\t.2\n3\t1.2E3\t.3", "UTF-16LE"),
    saved("# day cases sd\n 1  1.5 0.1\n 2  NA 0.2\n 3  1200 0.3\n")
  )
  expected <- list(sd = frame$cases_sd, values = frame$cases, x = 1:3)
  for (form in forms) expect_equal(lapply(as_sent(form), same_fields), list(cases = expected))
})

test_that("a lone column keeps its gaps, limits become flags, and dates stay dates", {
  expect_equal(as_sent(saved("y\n1,5\n\n2,5\n\n")), list(y = list(values = c(1.5, NA, 2.5))))
  expect_identical(to_json(as_observations(3)), '{"y":{"values":[3]}}')
  expected <- list(below_limit = c(FALSE, TRUE), values = c(NA, 0.5), x = c("2024-03-01", "2024-03-02"))
  expect_equal(same_fields(as_sent(saved("date,lead\n2024-03-01,NA\n2024-03-02,<0.5\n"))$lead), expected)
  expect_equal(as_sent(data.frame(when = as.Date(expected$x), lead = 1:2))$lead$x, expected$x)
})

test_that("`noise` gives fields to all series or to one, and may name a column", {
  frame <- data.frame(a = 1:2, b = 3:4, error = c(0.1, 0.2))
  sent <- as_sent(frame, list(family = "laplace", sd = "sigma", b = list(sd = "error")))
  expect_equal(lapply(sent, same_fields), list(
    a = list(family = "laplace", sd = "sigma", values = 1:2), b = list(family = "laplace", sd = c(0.1, 0.2), values = 3:4)
  ))
  expect_error(as_observations(frame, list(c = list(sd = 1))), "names a series 'c'")
})

test_that("a fault in a file is named with its place", {
  expect_error(as_observations(saved("t,y\n1,2\n2,3x\n")), "'y' has '3x' in line 3")
  expect_error(as_observations(saved("t,y\n1,2\n2,3,4\n3,4\n")), "3 cells in line 3")
  expect_error(as_observations(saved("t;y\n1;1.200\n")), "thousands or decimals")
  for (text in c("1,2\n3,4\n", "", "t,y\n")) expect_error(as_observations(saved(text)), "a line that names each column")
  expect_error(as_observations("absent.csv"), "no file 'absent.csv'")
  expect_error(as_observations(list(1:3, 4:6)), "a name of its own")
})
