# Draw a fit's marginals, and the triangle of its pairs.

ink <- "#1f5fa8"
most_on_a_page <- 36
usual_in_triangle <- 10
most_in_triangle <- 20
contour_masses <- c(0.95, 0.68)
contour_bins <- 128
# Draws that are worth fewer than this make a rough answer.
rough_draws <- 200

plot.marginald_fit <- function(x, variables = NULL, ..., main = NULL, xlab = NULL, ylab = NULL) {
  variables <- chosen_names(x, variables %||% first_few(names(x$marginals), most_on_a_page, "marginals", "variables"))
  # A single panel leaves the layout alone, so that it can be drawn on or placed beside others.
  if (length(variables) > 1) {
    margins <- c(if (is.null(xlab)) 2.5 else 4.2, if (is.null(ylab)) 1 else 4.2, 2, 1)
    old <- graphics::par(mfrow = rev(grDevices::n2mfrow(min(length(variables), most_on_a_page))), mar = margins)
    on.exit(graphics::par(old))
  }
  for (index in seq_along(variables)) {
    own <- function(labels) labels[(index - 1) %% length(labels) + 1]
    draw_density(x, variables[index], utils::modifyList(list(
      main = own(main %||% variables), xlab = own(xlab %||% ""), ylab = own(ylab %||% ""),
      yaxt = if (is.null(ylab)) "n" else "s", bty = "n"
    ), list(...)))
  }
  invisible(x)
}

# The first `most` names, with word of the others.
first_few <- function(names, most, what, argument) {
  if (length(names) > most) {
    message(sprintf("These are the first %d of %d %s. Name others in `%s`.", most, length(names), what, argument))
  }
  utils::head(names, most)
}

plotted_range <- function(fit, name) quantiles_of(fit, name, c(0.001, 0.999))

# The density, with its 95% region shaded. `settings` are arguments of plot.default().
draw_density <- function(fit, name, settings) {
  table <- marginal(fit, name)
  between <- function(ends) {
    x <- c(min(ends), table[table[, "x"] > min(ends) & table[, "x"] < max(ends), "x"], max(ends))
    list(x = x, y = stats::approx(table, xout = x, yleft = 0, yright = 0)$y)
  }
  curve <- between(settings$xlim %||% plotted_range(fit, name))
  settings <- utils::modifyList(list(type = "l", col = ink, ylim = c(0, max(curve$y))), settings)
  do.call(graphics::plot, c(curve, settings), quote = TRUE)
  for (row in seq_len(nrow(fit$hdi[[name]]))) {
    ends <- fit$hdi[[name]][row, ]
    inside <- between(ends)
    shade <- grDevices::adjustcolor(settings$col[1], 0.2)
    graphics::polygon(c(ends[1], inside$x, ends[2]), c(0, inside$y, 0), col = shade, border = NA)
  }
}

pairs.marginald_fit <- function(x, variables = NULL, labels = NULL, col = "#1f5fa8", main = NULL, ...) {
  variables <- chosen_names(x, variables %||% first_few(parameter_names(x), usual_in_triangle, "parameters", "variables"))
  labels <- labels %||% variables
  values <- draws(x)
  size <- length(variables)
  if (size > most_in_triangle) {
    stop(sprintf("A triangle shows at most %d variables. Name some in `variables`.", most_in_triangle), call. = FALSE)
  }
  if (length(latents <- setdiff(variables, names(values)))) {
    stop(sprintf("'%s' has no joint draws. Draw it with plot().", latents[1]), call. = FALSE)
  }
  ranges <- lapply(variables, plotted_range, fit = x)
  old <- graphics::par(no.readonly = TRUE)
  on.exit(graphics::par(old))
  graphics::par(mfrow = c(size, size), mar = rep(0.25, 4), oma = c(4, 4, if (is.null(main)) 1 else 3, 1), ...)
  for (row in seq_len(size)) {
    for (column in seq_len(size)) {
      if (column > row) {
        graphics::plot.new()
        next
      }
      if (column == row) {
        draw_density(x, variables[row], list(xlim = ranges[[row]], col = col, axes = FALSE, ann = FALSE))
      } else {
        draw_contours(as.matrix(values[variables[c(column, row)]]), ranges[c(column, row)], x$draws$effective, col)
      }
      graphics::box(col = "grey60")
      if (row == size) label_axis(1, labels[column])
      if (column == 1 && row > 1) label_axis(2, labels[row])
    }
  }
  graphics::title(main, outer = TRUE)
  invisible(x)
}

label_axis <- function(side, label) {
  graphics::axis(side, col = "grey60")
  graphics::mtext(label, side, line = 2.5, cex = graphics::par("cex"))
}

draw_contours <- function(pair, ranges, effective, col) {
  graphics::plot.new()
  graphics::plot.window(ranges[[1]], ranges[[2]])
  smooth <- pair_density(pair, ranges, effective)
  if (is.null(smooth) || anyDuplicated(smooth$levels)) return(graphics::points(pair, pch = ".", col = col))
  shades <- c(grDevices::adjustcolor(col, 0.2), grDevices::adjustcolor(col, 0.45))
  graphics::.filled.contour(smooth$x, smooth$y, smooth$z, c(smooth$levels, 2 * max(smooth$z)), shades)
  graphics::contour(smooth[c("x", "y", "z")], levels = smooth$levels, col = col, drawlabels = FALSE, add = TRUE)
}

# A kernel estimate z[x, y] from two columns of draws, and the levels of its contours.
#
# The kernel has the draws' own covariance, scaled by Scott's rule, so a thin ridge stays thin.
# The levels are quantiles of the estimate at the draws, so each contour holds its share of them.
# A rough answer repeats a few `effective` points many times. It gets a wider kernel, and contours
# that hold their share of the smoothed mass, so that it looks as vague as it is.
pair_density <- function(pair, ranges, effective) {
  n <- contour_bins
  cells <- vapply(1:2, function(axis) ceiling(n * (pair[, axis] - ranges[[axis]][1]) / diff(ranges[[axis]])), pair[, 1])
  cells <- cells[which(rowSums(cells >= 1 & cells <= n) == 2), , drop = FALSE]
  if (nrow(cells) < 3) return(NULL)
  is_rough <- effective < rough_draws
  kernel <- stats::cov(cells) * min(nrow(cells), max(effective, 1))^(-1 / 3) * (1 + is_rough) + diag(2)
  u <- c(0:(n - 1), -n:-1) / (2 * n)
  transfer <- exp(-2 * pi^2 * (outer(kernel[1, 1] * u^2, kernel[2, 2] * u^2, "+") + 2 * kernel[1, 2] * outer(u, u)))
  smoothed <- function(counts) {
    padded <- matrix(0, 2 * n, 2 * n)
    padded[1:n, 1:n] <- counts
    Re(stats::fft(stats::fft(padded) * transfer, inverse = TRUE))[1:n, 1:n]
  }
  # Without the division, mass would seem to thin out towards a bound.
  z <- smoothed(tabulate(cells[, 1] + n * (cells[, 2] - 1), n^2)) / smoothed(1)
  at_draws <- c(z[cells], numeric(nrow(pair) - nrow(cells)))
  levels <- unname(stats::quantile(at_draws, 1 - contour_masses))
  if (is_rough) levels <- sort(z)[findInterval(1 - contour_masses, cumsum(sort(pmax(z, 0))) / sum(pmax(z, 0))) + 1]
  centres <- lapply(ranges, function(ends) ends[1] + diff(ends) * (1:n - 0.5) / n)
  list(x = centres[[1]], y = centres[[2]], z = z, levels = levels)
}
