# Draw each series of a calibration: its data and bands, and its residuals below them.

most_series_drawn <- 6

plot_predictions <- function(fit, series = NULL, ..., xlab = "", col = "#1f5fa8") {
  chosen <- chosen_series(fit, series)
  if (is.null(series)) chosen <- chosen[first_few(names(chosen), most_series_drawn, "series", "series")]
  old <- graphics::par(no.readonly = TRUE)
  on.exit(graphics::par(old))
  grid <- grDevices::n2mfrow(min(length(chosen), most_series_drawn))
  grid <- sort(grid) # wider than high
  places <- matrix(seq_len(prod(grid)), grid[1], byrow = TRUE)
  graphics::layout(2 * places[rep(seq_len(grid[1]), each = 2), , drop = FALSE] - c(1, 0), heights = rep(c(2, 1), grid[1]))
  graphics::par(oma = c(2, 0, 0, 0), mgp = c(2.2, 0.7, 0))
  for (name in names(chosen)) {
    each <- on_an_axis(chosen[[name]])
    graphics::par(mar = c(0.5, 3.6, 2, 1))
    limits <- draw_bands(each, utils::modifyList(list(main = name, xlab = "", ylab = ""), list(...)), col)
    graphics::par(mar = c(if (nzchar(xlab)) 3.4 else 2.2, 3.6, 0.2, 1))
    draw_residuals(each, limits, xlab, col)
  }
  draw_key(col)
  invisible(fit)
}

# The series with `at`, where each value is drawn, and `order`, in which bands join them.
on_an_axis <- function(series) {
  series$at <- if (is.character(series$x)) seq_along(series$x) else as.numeric(series$x)
  series$order <- order(series$at)
  series
}

# The opacity of the 95% band for new data, and of that for the fit.
band_opacities <- c(predictive = 0.15, fitted = 0.4)

# Returns the settings that the residuals' panel shares.
draw_bands <- function(series, settings, col) {
  heights <- c(series$values, series$predictive, series$fitted)
  heights <- heights[is.finite(heights) & (heights > 0 | !grepl("y", settings$log %||% ""))]
  frame <- list(x = range(series$at), y = range(heights, if (!length(heights)) 1), type = "n", xaxt = "n")
  do.call(graphics::plot, utils::modifyList(frame, settings), quote = TRUE)
  for (kind in names(band_opacities)) {
    ends <- series[[kind]][, c("0.025", "0.975"), drop = FALSE]
    if (graphics::par("ylog")) ends <- pmax(ends, 10^graphics::par("usr")[3])
    shade <- grDevices::adjustcolor(col, band_opacities[[kind]])
    rows <- series$order[is.finite(rowSums(ends))[series$order]]
    if (length(rows) > 1 && !is.character(series$x)) {
      graphics::polygon(series$at[c(rows, rev(rows))], c(ends[rows, 1], rev(ends[rows, 2])), col = shade, border = NA)
    } else {
      graphics::segments(series$at, ends[, 1], y1 = ends[, 2], col = shade, lwd = 10, lend = "butt")
    }
  }
  is_curve <- length(series$at) > 1 && !is.character(series$x)
  graphics::lines(series$at[series$order], series$fitted[series$order, "0.5"], col = col, type = if (is_curve) "l" else "p", pch = 3)
  graphics::points(series$at, series$values, pch = symbols_of(series), cex = 0.8)
  list(xlim = settings$xlim %||% range(series$at), log = if (graphics::par("xlog")) "x" else "")
}

# A value that is only known to lie beyond a limit is a triangle that points that way.
symbols_of <- function(series) ifelse(series$below_limit, 6, ifelse(series$above_limit, 2, 16))

draw_residuals <- function(series, limits, xlab, col) {
  reach <- max(3, abs(series$residuals[is.finite(series$residuals)]))
  graphics::plot(
    series$at, series$residuals, xlim = limits$xlim, log = limits$log, ylim = c(-reach, reach),
    xlab = xlab, ylab = "Residual", xaxt = "n", pch = symbols_of(series), cex = 0.8
  )
  graphics::abline(h = c(-2, 0, 2), lty = c(3, 1, 3), col = col)
  if (is.character(series$x)) graphics::axis(1, series$at, series$x) else graphics::Axis(series$x, side = 1)
}

draw_key <- function(col) {
  graphics::par(fig = c(0, 1, 0, 1), oma = rep(0, 4), mar = rep(0, 4), new = TRUE)
  graphics::plot.new()
  shades <- vapply(rev(band_opacities), grDevices::adjustcolor, "", col = col)
  graphics::legend(
    "bottom", c("Data", "95% for the fit", "95% for new data"), col = c("black", shades),
    pch = c(16, 15, 15), pt.cex = c(0.8, 2, 2), horiz = TRUE, bty = "n"
  )
}
