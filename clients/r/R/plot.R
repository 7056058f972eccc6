# Draw the service's figures with base graphics.

# Okabe and Ito's colours, which colour-blind readers can tell apart.
line_colours <- c("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# As in the report, so that no map takes a group's colour: purple is low and yellow is high.
sign_colours <- c("#5E3C99", "#F0F0EE", "#A89400")
most_panels <- 16

plot.curvecheck_result <- function(x, which = NULL, ..., together = x$method == "checkup",
                                   main = NULL, xlab = NULL, ylab = NULL, xlim = NULL, ylim = NULL) {
  if (!length(x$figures)) stop("This result has no figure.", call. = FALSE)
  if (is.null(which)) which <- if (together) seq_along(x$figures) else 1
  if (!all(which %in% seq_along(x$figures))) {
    stop("`which` must lie from 1 to ", length(x$figures), ".", call. = FALSE)
  }
  figures <- rapply(x$figures[which], drawable, "character", how = "replace")
  if (together) figures <- on_shared_pages(figures, drawable(x$data.name))
  colours <- if (length(x$colours)) stats::setNames(x$colours, drawable(names(x$colours)))
  or <- function(given, usual) if (is.null(given)) usual else given
  old <- graphics::par(c("mfrow", "cex", "oma", "mar", "mgp"))
  on.exit(graphics::par(old))
  for (figure in figures) {
    graphics::par(
      mfrow = grDevices::n2mfrow(length(figure$panels))[if (together) 1:2 else 2:1],
      oma = c(0, 0, 2, 0), mar = c(3.5, 3.5, 3, 1), mgp = c(2.2, 0.7, 0)
    )
    if (length(figure$panels) > 9) graphics::par(cex = 0.45)
    for (panel in figure$panels) {
      switch(panel$kind,
        lines = draw_lines(panel, colours, xlim, ylim),
        histogram = draw_histogram(panel, xlim, ylim),
        forest = draw_forest(panel, xlim),
        map = draw_map(panel, xlim, ylim),
        graphics::plot.new()
      )
      letters_across <- graphics::par("pin")[1] / graphics::strwidth("n", "inches")
      heading <- paste(strwrap(panel$title, letters_across + 3), collapse = "\n")
      graphics::title(heading, xlab = or(xlab, panel$x_label), ylab = or(ylab, panel$y_label), cex.main = 1)
    }
    graphics::mtext(or(main, figure$title), outer = TRUE, font = 2, cex = 0.9)
  }
  invisible(x)
}

# Pool the figures' panels, each under its own figure's title.
on_shared_pages <- function(figures, title) {
  panels <- do.call(c, lapply(figures, function(figure) {
    lapply(figure$panels, function(panel) {
      panel$title <- paste(Filter(nzchar, c(figure$title, panel$title)), collapse = ": ")
      panel
    })
  }))
  pages <- split(panels, ceiling(seq_along(panels) / most_panels))
  lapply(pages, function(page) list(title = title, panels = page))
}

# R's PDF device cannot draw a true minus sign or subscript digits.
drawable <- function(text) chartr("\u2080\u2081", "01", gsub("\u2212", "-", text))

numbers <- function(values) vapply(values, function(v) if (is.null(v)) NA_real_ else v, 0)

# `palette` gives a label its colour in every figure. Without one, each panel counts its own.
draw_lines <- function(panel, palette, xlim, ylim) {
  is_log <- isTRUE(panel$log_y)
  extent <- function(fields, more = NULL, least = -Inf) {
    values <- c(unlist(lapply(c(panel$series, panel$background, list(panel$cloud)), `[`, fields)), more)
    if (any(values > least)) range(values[values > least]) else c(1, 2)
  }
  ticks <- unlist(panel$x_ticks)
  graphics::plot(
    extent("x"), extent(c("y", "lower", "upper"), panel$reference, if (is_log) 0 else -Inf),
    type = "n", ann = FALSE, xlim = xlim, ylim = ylim, log = if (is_log) "y" else "",
    xaxt = if (length(ticks)) "n" else "s"
  )
  if (length(ticks)) graphics::axis(1, ticks, drawable(names(ticks)))
  height <- graphics::grconvertY(0:1, "npc")
  for (stretch in panel$highlights) {
    graphics::rect(stretch[[1]], height[1], stretch[[2]], height[2], col = "#F0E44240", border = NA)
  }
  graphics::points(numbers(panel$cloud$x), numbers(panel$cloud$y), pch = 20, cex = 0.5, col = "grey60")
  type <- switch(panel$style, step = "s", points = "p", "l")
  for (series in panel$background) {
    graphics::lines(numbers(series$x), numbers(series$y), type = type, col = "grey80")
  }
  if (!is.null(panel$reference)) graphics::abline(h = panel$reference, lty = 2)
  labels <- vapply(panel$series, `[[`, "", "label")
  colours <- if (is.null(palette)) rep_len(line_colours, length(labels)) else unname(palette[labels])
  colours[is.na(colours)] <- "black"
  for (k in seq_along(labels)) {
    series <- panel$series[[k]]
    at <- numbers(series$x)
    edges <- lapply(Filter(length, series[c("lower", "upper")]), numbers)
    if (type == "p" && length(edges) == 2) {
      at <- at + (k - (length(labels) + 1) / 2) * diff(graphics::par("usr")[1:2]) / 80
      graphics::segments(at, edges$lower, at, edges$upper, col = colours[k])
    } else {
      for (edge in edges) graphics::lines(at, edge, type = type, col = colours[k], lty = 3)
    }
    if (isTRUE(panel$joined)) graphics::lines(at, numbers(series$y), col = colours[k])
    graphics::lines(at, numbers(series$y), type = type, col = colours[k], lwd = 2, pch = 19)
  }
  if (length(labels)) graphics::legend("topleft", labels, col = colours, lwd = 2, bty = "n", cex = 0.8)
}

draw_histogram <- function(panel, xlim, ylim) {
  edges <- numbers(panel$histogram$edges)
  counts <- numbers(panel$histogram$counts)
  graphics::plot(range(edges, panel$observed), c(0, max(counts)), type = "n", ann = FALSE, xlim = xlim, ylim = ylim)
  graphics::rect(edges[-length(edges)], 0, edges[-1], counts, col = "grey70", border = NA)
  graphics::abline(v = panel$observed, lwd = 2)
  graphics::mtext("observed", at = panel$observed, cex = 0.8 * graphics::par("cex"))
}

draw_forest <- function(panel, xlim) {
  part <- function(name) numbers(lapply(panel$rows, `[[`, name))
  outer <- vapply(panel$rows, function(row) if (is.null(row$outer)) c(NA_real_, NA) else numbers(row$outer), c(0, 0))
  labels <- vapply(panel$rows, `[[`, "", "label")
  at <- rev(seq_along(labels))
  margins <- graphics::par("mai")
  margins[2] <- min(max(graphics::strwidth(labels, "inches")) + 0.3, graphics::par("fin")[1] / 2)
  graphics::par(mai = margins)
  graphics::plot(
    range(part("lower"), part("upper"), outer, panel$reference, na.rm = TRUE), c(0.5, length(at) + 0.5),
    type = "n", ann = FALSE, yaxt = "n", xlim = xlim, log = if (isTRUE(panel$log_x)) "x" else ""
  )
  graphics::axis(2, at, labels, las = 1, tick = FALSE)
  graphics::abline(v = panel$reference, lty = 2)
  graphics::segments(outer[1, ], at, outer[2, ], at, col = "grey50")
  graphics::segments(part("lower"), at, part("upper"), at, lwd = 3)
  graphics::points(part("estimate"), at, pch = 15, cex = 1.3)
}

draw_map <- function(panel, xlim, ylim) {
  x <- numbers(panel$x)
  y <- numbers(panel$y)
  z <- matrix(numbers(unlist(panel$values, recursive = FALSE)), length(x))
  limits <- unlist(panel$limits)
  if (is.null(limits)) limits <- if (all(is.na(z))) c(0, 1) else range(z, na.rm = TRUE)
  if (panel$scale != "sequential") limits <- c(-1, 1) * max(abs(limits))
  colours <- switch(panel$scale,
    signs = sign_colours,
    diverging = grDevices::colorRampPalette(sign_colours)(51),
    grDevices::hcl.colors(51, "viridis")
  )
  labels <- format(c(limits[1], mean(limits), limits[2]), digits = 2)
  if (panel$scale == "signs") {
    limits <- c(-1.5, 1.5)
    labels <- if (is.null(panel$sign_labels)) -1:1 else unlist(panel$sign_labels)
  }
  image <- list(
    sort(x), sort(y), pmin(pmax(z[order(x), order(y), drop = FALSE], limits[1]), limits[2]),
    zlim = limits, col = colours, log = if (panel$log_y) "y" else "", ann = FALSE
  )
  do.call(graphics::image, c(image, Filter(length, list(xlim = xlim, ylim = ylim))))
  key <- colours[c(1, (length(colours) + 1) / 2, length(colours))]
  graphics::legend("topleft", legend = labels, fill = key, bg = "white", cex = 0.7)
}
