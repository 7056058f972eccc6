# Results: an htest, with the rest of the service's answer beside its usual fields.

new_result <- function(job, presentation, data_name) {
  result <- job$result
  structure(
    list(
      statistic = c(statistic = result[["statistic"]]),
      p.value = result[["p_value"]],
      method = switch(job$kind,
        study = paste(result$details$kind, "study of", job$test),
        screen = paste("screen by", job$test),
        job$test
      ),
      data.name = data_name,
      p.value.se = result[["p_value_se"]],
      reject = result[["reject"]],
      conclusion = result$conclusion,
      answered_by = result[["answered_by"]],
      effects = if (length(result[["effects"]])) result$effects,
      warnings = if (length(result$warnings)) {
        result$warnings
      } else {
        data.frame(code = character(), message = character())
      },
      sample = result$sample,
      variables = result$variables,
      details = result$details,
      provenance = result$provenance,
      request = job$request,
      job_id = job$id,
      figures = presentation$figures,
      tables = presentation$tables,
      colours = unlist(presentation$colours),
      methods_text = presentation$methods
    ),
    class = c("curvecheck_result", "htest")
  )
}

say <- function(...) writeLines(c(strwrap(encodeString(paste0(...))), ""))

show_table <- function(table, digits, title = NULL) {
  if (!is.null(title)) writeLines(strwrap(encodeString(title)))
  print(table, digits = digits, row.names = FALSE, right = FALSE)
  cat("\n")
}

show_answer <- function(x, digits) {
  cat("\n\tcurvecheck: ", x$method, "\n\n", sep = "")
  say(
    "data: ", x$data.name, " (", x$sample$subjects, " subjects, ",
    x$sample$observations, " observations; seed ", format(x$provenance$seed, scientific = FALSE), ")"
  )
  if (!is.null(x[["p.value"]])) {
    say(
      "statistic = ", format(x$statistic, digits = digits),
      ", p-value = ", format(x[["p.value"]], digits = digits)
    )
  }
  say(x$conclusion)
}

show_warnings <- function(x) for (message in x$warnings$message) say("Warning: ", message)

print.curvecheck_result <- function(x, digits = 4, ...) {
  show_answer(x, digits)
  rows <- main_table(x)
  if (!is.null(rows[["question"]])) {
    p <- format(c("adj. p", formatC(rows$p_adjusted, digits = digits, format = "g", width = 1)))
    writeLines(c(paste(format(c("", rows$status)), p, encodeString(c("", rows$question))), ""))
    rows <- NULL
  } else if (!is.null(rows[["rank"]])) {
    rows <- rows[utils::head(order(rows$rank), 10), c("label", "estimate", "lower", "upper", "p_adjusted")]
  } else if (!is.null(rows[["assumption"]])) {
    rows <- rows[c("assumption", "group", "estimate", "se", "p_value", "anchored.se", "anchored.p_value")]
  } else if (!is.null(rows[["term"]])) {
    rows <- rows[c("term", "estimate", "se", "df", "p_value")]
  }
  if (!is.null(rows)) show_table(rows, digits)
  show_warnings(x)
  invisible(x)
}

summary.curvecheck_result <- function(object, ...) {
  structure(unclass(object), class = "summary.curvecheck_result")
}

print.summary.curvecheck_result <- function(x, digits = 4, ...) {
  show_answer(x, digits)
  for (grid in x$tables) {
    if (isTRUE(grid$code)) {
      cells <- unlist(strsplit(unlist(grid$rows), "\n"))
      writeLines(c(encodeString(c(grid$title, cells)), ""))
    } else if (length(grid$rows)) {
      cell <- function(value) if (is.null(value)) "" else format(value, digits = digits)
      cells <- do.call(rbind, lapply(grid$rows, vapply, cell, ""))
      show_table(stats::setNames(as.data.frame(cells), unlist(grid$header)), digits, grid$title)
    }
  }
  show_warnings(x)
  say(x$methods_text)
  invisible(x)
}
