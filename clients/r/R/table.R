# From a formula and its data to the table and the columns that the service takes.

# `parts` holds the unevaluated subject, time, group and cluster, which belong to `caller`.
# `fields` holds the other fields of the request's columns, which may name more variables.
# `is_literal` keeps the terms that are powers of time, or products with it.
curve_table <- function(formula, data, parts, caller, right_side, fields = list(), is_literal = FALSE) {
  if (is.matrix(formula)) {
    formula <- stats::as.formula("response ~ 1", env = list2env(list(response = formula)))
  }
  if (!inherits(formula, "formula") || length(formula) != 3) {
    stop("Give a formula such as score ~ arm, or a matrix with a row for each curve.", call. = FALSE)
  }
  data <- without_declared_missing(data)
  right <- formula_terms(formula)
  # The service takes the logarithm itself, so that it sees codes and bounds as they were written.
  left <- formula[[2]]
  is_plain <- called(left) %in% c("log", "sqrt") && length(left) == 2 && is.name(left[[2]]) &&
    is.null(fields[["transform"]]) && is.null(fields[["family"]]) && !label_of(left[[2]]) %in% names(right$variables)
  if (is_plain) formula[[2]] <- left[[2]]
  response <- label_of(formula[[2]])
  values <- lapply(
    c(stats::setNames(list(formula[[2]]), response), right$variables),
    eval, data, environment(formula)
  )
  if (!is.null(fields[["family"]]) && called(formula[[2]]) == "cbind") {
    stop("Give one row for each event or count, and not cbind(successes, failures).", call. = FALSE)
  }
  named <- find_columns(parts, data, caller)
  if (is.null(named[["time"]]) && !is.null(named[["subject"]]) && NCOL(values[[response]]) == 1) {
    named$time <- time_among(values[names(right$variables)], c(named[["subject"]], named[["subject_within"]]))
  }
  time <- names(named[["time"]])
  if (isTRUE(time %in% names(right$variables)) && identical(values[[time]], named$time[[1]])) {
    right <- formula_terms(formula, time, is_literal)
  }
  columns <- list(response = response)
  if (is_plain) columns$transform <- called(left)
  if (right_side == "group" && length(right$terms)) {
    if (!identical(right$terms, names(right$variables)) || length(right$terms) > 1) {
      stop("The right side must be 1, or one variable that holds the groups.", call. = FALSE)
    }
    columns$group <- right$terms
  } else if (length(right$terms)) {
    columns$covariates <- I(right$terms)
  }
  for (part in names(named)) {
    column <- named[[part]]
    if (!is.null(columns[[part]])) {
      stop("Give the groups in the formula or as `group`, not both.", call. = FALSE)
    }
    if (!is.null(values[[names(column)]]) && !identical(values[[names(column)]], column[[1]])) {
      names(column) <- fresh_name(names(column), values)
    }
    values[names(column)] <- column
    columns[[part]] <- names(column)
  }
  values <- with_filtered(values, fields, data, caller)
  long <- if (is.matrix(values[[response]]) && ncol(values[[response]]) > 1) {
    stack_curves(values, columns)
  } else {
    list(values = values, columns = columns)
  }
  as_given <- c(names(fields[["where"]]), names(fields[["levels"]]), fields[["numeric"]])
  made <- encode_table(long$values, long$columns, as_given, identical(fields[["family"]], "binomial"))
  with_checked(made, data, fields)
}

# haven keeps the values that SPSS declares missing, and names them in attributes.
without_declared_missing <- function(x) {
  if (is.list(x) && !inherits(x, "POSIXlt")) {
    for (k in which(vapply(x, inherits, NA, "haven_labelled_spss"))) x[[k]] <- without_declared_missing(x[[k]])
    return(x)
  }
  if (!inherits(x, "haven_labelled_spss")) {
    return(x)
  }
  cells <- as.vector(unclass(x))
  ends <- attr(x, "na_range")
  cells[cells %in% attr(x, "na_values")] <- NA
  if (length(ends)) cells[which(cells >= ends[1] & cells <= ends[2])] <- NA
  cells
}

count_distinct <- function(columns) {
  codes <- lapply(unname(columns), function(column) match(column, unique(column)))
  length(unique(do.call(paste, codes)))
}

varies_within <- function(value, subject) {
  known <- lapply(c(subject, list(value)), `[`, !is.na(value))
  count_distinct(known) > count_distinct(known[-length(known)])
}

# The time may stand in the formula, as its only variable that changes within a subject.
time_among <- function(variables, subject) {
  changing <- Filter(function(v) length(v) == length(subject[[1]]) && varies_within(v, subject), variables)
  if (length(changing) > 1) {
    stop("Give `time`: it could be ", paste0("`", names(changing), "`", collapse = " or "), ".", call. = FALSE)
  }
  if (length(changing)) changing
}

# For counts, take offset(log(x)) out of a formula, as their time at risk.
take_exposure <- function(formula, family) {
  exposure <- NULL
  without <- function(terms) {
    if (called(terms) != "+" || length(terms) != 3) {
      return(terms)
    }
    for (side in 2:3) {
      term <- terms[[side]]
      if (is.null(exposure) && called(term) == "offset" && called(term[[2]]) == "log" && length(term[[2]]) == 2) {
        exposure <<- term[[2]][[2]]
        return(terms[[5 - side]])
      }
    }
    call("+", without(terms[[2]]), terms[[3]])
  }
  if (identical(family, "poisson")) formula[[length(formula)]] <- without(formula[[length(formula)]])
  list(formula = formula, exposure = exposure)
}

fresh_name <- function(name, values) utils::tail(make.unique(c(names(values), name)), 1)

label_of <- function(expression) {
  if (is.name(expression)) as.character(expression) else deparse1(expression)
}

# Return the formula's terms in the service's grammar, and the expressions that they name. Every
# test has the `time` already, so that is left out: alone, and unless `is_literal` in any term.
formula_terms <- function(formula, time = NULL, is_literal = TRUE) {
  model <- stats::terms(formula, keep.order = TRUE)
  if (any(c("|", "||", "offset") %in% all.names(formula[[length(formula)]]))) {
    stop("Leave random effects and offsets out of the formula and give `subject`, or use mixed_model().", call. = FALSE)
  }
  if (!length(attr(model, "term.labels"))) {
    return(list(terms = character(), variables = list()))
  }
  used <- attr(model, "factors") > 0
  pieces <- lapply(as.list(attr(model, "variables"))[-1], split_power)
  labels <- vapply(pieces, function(piece) paste0(label_of(piece$base), piece$power), "")
  if (!is.null(time)) {
    if (!is_literal) used[vapply(pieces, function(piece) label_of(piece$base) == time, NA), ] <- FALSE
    is_kept <- colSums(used[labels != time, , drop = FALSE]) > 0 & !duplicated(t(used))
    used <- used[, is_kept, drop = FALSE]
  }
  variables <- lapply(pieces[rowSums(used) > 0], `[[`, "base")
  names(variables) <- vapply(variables, label_of, "")
  list(
    terms = vapply(seq_len(ncol(used)), function(k) paste(labels[used[, k]], collapse = ":"), ""),
    variables = variables[!duplicated(names(variables))]
  )
}

# I(x^2) goes as a power of x, so that a test which denoises x does so before squaring it.
split_power <- function(expression) {
  inner <- if (is.call(expression) && identical(expression[[1]], quote(I))) expression[[2]]
  if (is.call(inner) && identical(inner[[1]], quote(`^`)) &&
    is.numeric(inner[[3]]) && inner[[3]] %in% 1:9) {
    return(list(base = inner[[2]], power = paste0("^", inner[[3]])))
  }
  list(base = expression, power = "")
}

# A part is a column's name, bare or as a string, or the values themselves.
find_column <- function(expression, part, data, caller) {
  value <- eval(expression, data, caller)
  if (is.null(value)) {
    return(list())
  }
  name <- if (is.name(expression)) as.character(expression) else part
  if (is.character(value) && length(value) == 1) {
    name <- value
    if (!name %in% names(data)) {
      stop("`data` has no column \"", name, "\" for `", part, "`.", call. = FALSE)
    }
    value <- data[[name]]
  }
  stats::setNames(list(value), name)
}

find_columns <- function(parts, data, caller) {
  Filter(length, sapply(names(parts), function(part) find_column(parts[[part]], part, data, caller), simplify = FALSE))
}

# Add the variables that only `where` names.
with_filtered <- function(values, fields, data, caller, on_rows = identity) {
  for (name in setdiff(c(names(fields[["where"]]), fields[["named"]]), names(values))) {
    role <- c(names(which(fields[["named"]] == name)), "where")[1]
    values[name] <- lapply(find_column(name, role, data, caller), on_rows)
  }
  values
}

# Stack matrices that have a row for each curve and a column for each time.
stack_curves <- function(values, columns) {
  curves <- values[[columns$response]]
  if (is.null(columns[["subject"]])) {
    columns$subject <- fresh_name("subject", values)
    values[[columns$subject]] <- seq_len(nrow(curves))
  }
  if (is.null(columns[["time"]])) {
    columns$time <- fresh_name("time", values)
    values[[columns$time]] <- column_times(curves)
  }
  stacked <- Map(function(value, name) {
    if (identical(dim(value), dim(curves))) {
      return(as.vector(value))
    }
    along <- if (name == columns$time) col(curves) else row(curves)
    if (length(value) != max(along)) {
      stop("`", name, "` must have ", max(along), " values, or the shape of the curves.", call. = FALSE)
    }
    value[as.vector(along)]
  }, values, names(values))
  list(values = stacked, columns = columns)
}

# The numbers in the column names, as in -18, week_4 or score.12; without any, 1, 2, 3, ...
column_times <- function(curves) {
  names <- colnames(curves)
  if (!any(grepl("[0-9]", names))) {
    if (length(names)) message("The columns count as equally spaced times. See `time`.")
    return(seq_len(ncol(curves)))
  }
  times <- suppressWarnings(as.numeric(names))
  if (anyNA(times)) {
    prefix <- unique(sub("[0-9]+([.][0-9]+)?$", "", names))
    # read.csv writes -18 as X.18, and a dash may be a minus.
    if (length(prefix) == 1 && prefix != "X." && !endsWith(prefix, "-")) {
      times <- suppressWarnings(as.numeric(substring(names, nchar(prefix) + 1)))
    }
  }
  if (anyNA(times) || is.unsorted(times, strictly = TRUE)) {
    stop("The times cannot be told from the column names. Give `time`.", call. = FALSE)
  }
  times
}

# The request spells the levels of the variables `as_given` itself, so those get no name in front.
encode_table <- function(values, columns, as_given = NULL, is_binary = FALSE) {
  if (is.null(columns[["subject"]]) || is.null(columns[["time"]])) {
    stop("With a row for each measurement, give `subject` and `time`.", call. = FALSE)
  }
  uneven <- lengths(values) != length(values[[columns$response]])
  if (any(uneven)) {
    stop("`", names(values)[uneven][1], "` must have one value for each row.", call. = FALSE)
  }
  if (inherits(values[[columns$time]], "difftime")) {
    unit <- units(values[[columns$time]])
    columns$time_unit <- switch(unit, secs = "seconds", mins = "minutes", unit)
  }
  roles <- unlist(columns[c("subject", "time", "response", "group", "cluster", "subject_within", "exposure", "by")])
  table <- Map(encode_column, values, names(values), !names(values) %in% c(roles, as_given))
  if (is_binary && nlevels(values[[columns$response]]) == 2) {
    columns$levels[columns$response] <- list(I(levels(values[[columns$response]])))
  }
  for (name in c(columns[["group"]], setdiff(names(values), roles))) {
    if (is.factor(values[[name]]) && nlevels(values[[name]]) <= 1000) {
      in_order <- stats::na.omit(unique(table[[name]][order(values[[name]])]))
      if (length(in_order)) columns$levels[name] <- list(I(as.vector(in_order)))
    }
  }
  list(table = table, columns = columns)
}

looks_numeric <- function(labels) !anyNA(suppressWarnings(as.numeric(as.character(stats::na.omit(labels)))))

encode_column <- function(value, name, is_covariate) {
  value <- without_declared_missing(value)
  if (is.factor(value) || is.character(value)) {
    value <- as.character(value)
    # The service would take such levels for numbers, and fit one slope.
    if (is_covariate && looks_numeric(value)) {
      value <- ifelse(is.na(value), NA, paste(name, value))
    }
  } else if (inherits(value, "Date")) {
    value <- format(value, "%Y-%m-%d")
  } else if (inherits(value, "POSIXt")) {
    value <- format(as.POSIXct(value), "%Y-%m-%dT%H:%M:%OS6Z", tz = "UTC")
  } else if (inherits(value, "integer64")) {
    value <- as.character(value)
  } else {
    value <- as.vector(unclass(value))
    # jsonlite would turn infinity into a gap, and merge identifiers of over 15 digits.
    if (is.double(value) && any(abs(value) >= 1e15, na.rm = TRUE)) {
      value <- ifelse(is.na(value), NA, sprintf("%.17g", value))
    }
  }
  I(value)
}
