# A result's tables, as data frames and in broom's words.

effect_columns <- c("label", "measure", "estimate", "se", "df", "lower", "upper", "p_value", "p_adjusted")
broom_names <- c(
  label = "term", se = "std.error", lower = "conf.low", upper = "conf.high", p_value = "p.value",
  p_adjusted = "adj.p.value", denominator_df = "den.df"
)

or_na <- function(value) if (is.null(value)) NA else unname(value)

# Every table of a result, by name.
tables_of <- function(x) {
  tables <- Filter(is.data.frame, x$details[setdiff(names(x$details), "figures")])
  names(tables)[names(tables) == "effects"] <- "effect_curves"
  tables$effects <- x[["effects"]]
  tables$sample_sizes <- Find(is.data.frame, x$details[["power"]]["sample_sizes"])
  if (!is.null(tables[["rows"]][["rank"]])) tables$rows <- screen_rows(tables$rows)
  if (!is.null(tables[["coefficients"]][["standard_error"]])) {
    # The Wald intervals of covariate-lme, whose answer is its test and not these.
    wald <- tables$coefficients
    tables$coefficients <- cbind(wald[c("label", "estimate")], se = wald$standard_error, df = Inf, wald[c("lower", "upper")])
  }
  lapply(tables, flat)
}

# The table that is a result's answer, or NULL for a single test.
main_table <- function(x) {
  tables <- tables_of(x)
  Find(is.data.frame, tables[c(if (x$method == "mixed-model") "coefficients", "rates", "rows", "findings")])
}

flat <- function(table) {
  table <- jsonlite::flatten(table)
  names(table) <- sub("^curve\\.", "", names(table))
  if (is.list(table[["x"]])) {
    # A curve gets a row for each of its points.
    points <- Filter(function(column) is.list(column) && identical(lengths(column), lengths(table$x)), table)
    points[c("intervals", "equivalent")] <- NULL
    table <- table[rep(seq_len(nrow(table)), lengths(table$x)), , drop = FALSE]
    table[names(points)] <- lapply(points, unlist)
    row.names(table) <- NULL
  }
  table[vapply(table, is.atomic, NA)]
}

screen_rows <- function(rows) {
  part <- function(table, name) if (is.data.frame(table)) table[[name]] else NA
  for (name in c("measure", "estimate", "se", "df", "lower", "upper")) {
    rows[[name]] <- part(rows$effect, name)
  }
  rows$warnings <- vapply(rows$warnings, function(each) paste(each[["code"]], collapse = ", "), "")
  rows$error <- part(rows[["error"]], "message")
  first <- intersect(effect_columns, names(rows))
  rows[c(first, setdiff(names(rows), c(first, "effect")))]
}

as.data.frame.curvecheck_result <- function(x, row.names = NULL, optional = FALSE, ...) {
  rows <- main_table(x)
  if (is.null(rows)) {
    rows <- data.frame(
      test = x$method, statistic = or_na(x[["statistic"]]), p_value = or_na(x[["p.value"]]),
      p_value_se = or_na(x[["p.value.se"]]), reject = or_na(x[["reject"]]),
      subjects = x$sample$subjects, observations = x$sample$observations,
      seed = x$provenance$seed, conclusion = x$conclusion
    )
  }
  as.data.frame(rows, row.names = row.names)
}

as_tidy <- function(table) {
  known <- names(table) %in% names(broom_names)
  if ("label" %in% names(table)) names(table)[names(table) == "term"] <- "variable"
  names(table)[known] <- broom_names[names(table)[known]]
  if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(table) else table
}

tidy.curvecheck_result <- function(x, component = NULL, conf.level = NULL, ...) {
  tables <- tables_of(x)
  if (!is.null(component) && !isTRUE(component %in% names(tables))) {
    has <- if (length(tables)) paste(names(tables), collapse = ", ") else "none"
    stop("`component` must be one of this result's tables: ", has, ".", call. = FALSE)
  }
  table <- if (is.null(component)) main_table(x) else tables[[component]]
  if (is.null(table) && is.null(x[["p.value"]])) table <- tables[["effects"]]
  if (is.null(table)) {
    # As for t.test: one row, whose p-value is the test's and whose estimate is its main effect.
    table <- data.frame(statistic = or_na(x[["statistic"]]), p_value = or_na(x[["p.value"]]), method = x$method)
    effects <- tables[["effects"]]
    if (!is.null(effects)) table <- cbind(effects[1, setdiff(effect_columns, c("p_value", "p_adjusted"))], table)
  }
  if (!is.null(conf.level) && !is.null(ends <- intervals(table, conf.level))) {
    table[c("lower", "upper")] <- as.data.frame(ends)
    table[names(Filter(is.numeric, table[names(table) %in% c("level", "confidence")]))] <- conf.level
  }
  as_tidy(table)
}

glance.curvecheck_result <- function(x, ...) {
  row <- data.frame(
    statistic = as.numeric(or_na(x[["statistic"]])), p_value = as.numeric(or_na(x[["p.value"]])),
    method = x$method, subjects = x$sample$subjects, nobs = x$sample$observations,
    warnings = nrow(x$warnings), seed = x$provenance$seed
  )
  size <- x$details[["power"]][["sample_size"]]
  own <- list(
    logLik = x$details[["log_likelihood"]], AIC = x$details[["aic"]], alarms = x$details[["alarms"]],
    subjects.needed = size$subjects, per.arm = size$per_arm
  )
  own <- Filter(length, own)
  row[names(own)] <- own
  as_tidy(row)
}

# Return a table's intervals at any level, or NULL if it has no estimates.
intervals <- function(table, level) {
  if (!is.numeric(level) || length(level) != 1 || !isTRUE(level > 0 && level < 1)) {
    stop("The confidence level must be one number between 0 and 1.", call. = FALSE)
  }
  tail <- (1 - level) / 2
  if (!is.null(table[["rejections"]])) {
    k <- table$rejections
    n <- table$replicates
    return(cbind(stats::qbeta(tail, k, n - k + 1), stats::qbeta(1 - tail, k + 1, n - k)))
  }
  if (!all(c("estimate", "se", "df") %in% names(table))) {
    return(NULL)
  }
  margin <- outer(stats::qt(1 - tail, table$df) * table$se, c(-1, 1))
  ends <- table$estimate + margin
  # A ratio's standard error is that of its logarithm.
  is_ratio <- which(table[["measure"]] != "difference")
  ends[is_ratio, ] <- table$estimate[is_ratio] * exp(margin[is_ratio, ])
  ends
}

# The table that `coef` and `confint` speak of, with a name for each row.
estimates_of <- function(x) {
  tables <- tables_of(x)
  table <- Find(is.data.frame, tables[c("coefficients", "rates", "rows", "effects")])
  if (is.null(table)) {
    return(data.frame(name = character(), estimate = numeric(), se = numeric(), df = numeric()))
  }
  if (is.null(table[["rejections"]])) {
    table$name <- if (is.null(table[["label"]])) table$term else table$label
    if (!is.null(table[["assumption"]])) table$name <- paste0(table$name, ", ", table$assumption)
  } else {
    table$estimate <- table$rate
    table$name <- sprintf("%d subjects, %g visits, effect %g", table$subjects, table$visits, table$effect)
    if (!anyNA(table$calibration)) table$name <- paste0(table$name, ", ", table$calibration)
  }
  table
}

coef.curvecheck_result <- function(object, ...) {
  table <- estimates_of(object)
  stats::setNames(as.numeric(table$estimate), table$name)
}

vcov.curvecheck_result <- function(object, ...) {
  if (!length(found <- object$details[["vcov"]])) {
    stop("Only a result of mixed_model holds its coefficients' covariance.", call. = FALSE)
  }
  terms <- object$details$coefficients$term
  matrix(found, length(terms), dimnames = list(terms, terms))
}

confint.curvecheck_result <- function(object, parm, level = 0.95, ...) {
  table <- estimates_of(object)
  ends <- intervals(table, level)
  percents <- format(50 * (1 + c(-level, level)), trim = TRUE, scientific = FALSE, digits = 3)
  dimnames(ends) <- list(table$name, paste(percents, "%"))
  if (missing(parm)) ends else ends[parm, , drop = FALSE]
}
