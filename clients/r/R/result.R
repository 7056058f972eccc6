# Results: an htest, with the rest of the service's answer beside its usual fields.

new_result <- function(job, presentation, data_name) {
  result <- job$result
  is_study <- job$kind == "study"
  structure(
    list(
      statistic = c(statistic = result[["statistic"]]),
      p.value = result[["p_value"]],
      method = if (is_study) paste(result$details$kind, "study of", job$test) else job$test,
      data.name = data_name,
      p.value.se = result[["p_value_se"]],
      reject = result[["reject"]],
      conclusion = result$conclusion,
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
      methods_text = presentation$methods
    ),
    class = c("curvecheck_result", "htest")
  )
}

# A study's rates or a checkup's findings, or NULL.
rows_of <- function(result) {
  Find(is.data.frame, result$details[c("rates", "findings")])
}

print.curvecheck_result <- function(x, digits = 4, ...) {
  say <- function(...) writeLines(c(strwrap(encodeString(paste0(...))), ""))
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
  rows <- rows_of(x)
  if (!is.null(rows)) {
    if (!is.null(rows[["question"]])) rows <- rows[c("p_adjusted", "question")]
    print(rows, digits = digits, row.names = FALSE, right = FALSE)
    cat("\n")
  }
  for (message in x$warnings$message) say("Warning: ", message)
  invisible(x)
}

as.data.frame.curvecheck_result <- function(x, row.names = NULL, optional = FALSE, ...) {
  rows <- rows_of(x)
  if (is.null(rows)) {
    or_na <- function(value) if (is.null(value)) NA else unname(value)
    rows <- data.frame(
      test = x$method, statistic = or_na(x[["statistic"]]), p_value = or_na(x[["p.value"]]),
      p_value_se = or_na(x[["p.value.se"]]), reject = or_na(x[["reject"]]),
      subjects = x$sample$subjects, observations = x$sample$observations,
      seed = x$provenance$seed, conclusion = x$conclusion
    )
  }
  as.data.frame(rows, row.names = row.names)
}
