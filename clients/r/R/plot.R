# Draw the service's figures with base graphics.

# Okabe and Ito's colours, which colour-blind readers can tell apart.
line_colours <- c("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

plot.curvecheck_result <- function(x, which = 1, ...) {
  if (!all(which %in% seq_along(x$figures))) {
    stop("`which` must lie from 1 to ", length(x$figures), ".", call. = FALSE)
  }
  old <- graphics::par(c("mfrow", "oma", "mar"))
  on.exit(graphics::par(old))
  for (figure in x$figures[which]) {
    figure <- rapply(figure, drawable, "character", how = "replace")
    graphics::par(
      mfrow = rev(grDevices::n2mfrow(length(figure$panels))),
      oma = c(0, 0, 2, 0), mar = c(4, 4, 3, 1)
    )
    for (panel in figure$panels) {
      draw <- switch(panel$kind, lines = draw_lines, histogram = draw_histogram, map = draw_map)
      if (is.null(draw)) graphics::plot.new() else draw(panel)
      graphics::title(panel$title, xlab = panel$x_label, ylab = panel$y_label, cex.main = 1)
    }
    graphics::mtext(figure$title, outer = TRUE, font = 2)
  }
  invisible(x)
}

# R's PDF device cannot draw a true minus sign or subscript digits.
drawable <- function(text) chartr("\u2080\u2081", "01", gsub("\u2212", "-", text))

numbers <- function(values) vapply(values, function(v) if (is.null(v)) NA_real_ else v, 0)

draw_lines <- function(panel) {
  extent <- function(fields, more = NULL) {
    values <- c(unlist(lapply(c(panel$series, panel$background), `[`, fields)), more)
    if (length(values)) range(values) else c(0, 1)
  }
  limits <- extent(c("y", "lower", "upper"), panel$reference)
  graphics::plot(extent("x"), limits, type = "n", ann = FALSE)
  for (stretch in panel$highlights) {
    height <- graphics::par("usr")[3:4]
    graphics::rect(stretch[[1]], height[1], stretch[[2]], height[2], col = "#F0E44240", border = NA)
  }
  type <- switch(panel$style, step = "s", points = "p", "l")
  for (series in panel$background) {
    graphics::lines(numbers(series$x), numbers(series$y), type = type, col = "grey80")
  }
  if (!is.null(panel$reference)) graphics::abline(h = panel$reference, lty = 2)
  colours <- rep_len(line_colours, length(panel$series))
  for (k in seq_along(panel$series)) {
    series <- panel$series[[k]]
    at <- numbers(series$x)
    for (edge in Filter(length, series[c("lower", "upper")])) {
      graphics::lines(at, numbers(edge), type = type, col = colours[k], lty = 3, pch = "-")
    }
    graphics::lines(at, numbers(series$y), type = type, col = colours[k], lwd = 2, pch = 19)
  }
  if (length(colours)) {
    labels <- vapply(panel$series, `[[`, "", "label")
    graphics::legend("topleft", labels, col = colours, lwd = 2, bty = "n", cex = 0.8)
  }
}

draw_histogram <- function(panel) {
  edges <- numbers(panel$histogram$edges)
  counts <- numbers(panel$histogram$counts)
  graphics::plot(range(edges, panel$observed), c(0, max(counts)), type = "n", ann = FALSE)
  graphics::rect(edges[-length(edges)], 0, edges[-1], counts, col = "grey70", border = NA)
  graphics::abline(v = panel$observed, col = line_colours[2], lwd = 2)
  graphics::mtext("observed", at = panel$observed, col = line_colours[2], cex = 0.8)
}

draw_map <- function(panel) {
  x <- numbers(panel$x)
  y <- numbers(panel$y)
  z <- matrix(numbers(unlist(panel$values, recursive = FALSE)), length(x))
  limits <- unlist(panel$limits)
  if (is.null(limits)) limits <- if (all(is.na(z))) c(0, 1) else range(z, na.rm = TRUE)
  if (panel$scale != "sequential") limits <- c(-1, 1) * max(abs(limits))
  colours <- switch(panel$scale,
    signs = c(line_colours[2], "grey85", line_colours[1]),
    diverging = grDevices::hcl.colors(51, "Blue-Red 3"),
    grDevices::hcl.colors(51, "viridis")
  )
  labels <- format(c(limits[1], mean(limits), limits[2]), digits = 2)
  if (panel$scale == "signs") {
    limits <- c(-1.5, 1.5)
    labels <- if (is.null(panel$sign_labels)) -1:1 else unlist(panel$sign_labels)
  }
  graphics::image(
    sort(x), sort(y), pmin(pmax(z[order(x), order(y), drop = FALSE], limits[1]), limits[2]),
    zlim = limits, col = colours, log = if (panel$log_y) "y" else "", ann = FALSE
  )
  key <- colours[c(1, (length(colours) + 1) / 2, length(colours))]
  graphics::legend("topleft", legend = labels, fill = key, bg = "white", cex = 0.7)
}
