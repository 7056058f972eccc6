# From a mixed model's formula, or a fit, to the service's formula and the variables that it uses.

error_structures <- c("us", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "ad", "adh", "sp_exp")
operators <- c("+", "-", "*", ":", "/", "%in%", "(")

called <- function(expression) {
  if (is.call(expression)) sub("^(splines|stats|base)::", "", deparse1(expression[[1]])) else ""
}

is_bar <- function(expression) called(expression) %in% c("|", "||")

# Whether this is a fit, or a formula with random effects or an error structure.
is_model <- function(x) {
  if (inherits(x, "formula")) length(bars_in(x[[length(x)]])) > 0 else is_fit(x)
}

bars_in <- function(expression) {
  if (is_bar(expression)) {
    return(list(expression))
  }
  if (!called(expression) %in% c(operators, error_structures)) {
    return(list())
  }
  do.call(c, lapply(as.list(expression)[-1], bars_in))
}

refuse_model <- function(...) fail(list(code = "model_not_carried", detail = paste0(...)))

# Return what `curve_table` does, with the service's `formula` and the `model` that it stands for.
# `guess_group` lets the one factor that interacts with time be the groups.
model_table <- function(x, data, parts, caller, fields, guess_group) {
  model <- if (is_fit(x)) read_fit(x, data, fields) else list(formula = x, data = data)
  if (!inherits(model$formula, "formula") || length(model$formula) != 3) {
    stop("Give a formula with a response, or a fit of lmer, lme, gls or mmrm.", call. = FALSE)
  }
  if (isTRUE(fields[["every_row"]]) && is_fit(x) && is.null(stats::getCall(x)$subset)) model[c("rows", "response")] <- NULL
  model$data <- without_declared_missing(model$data)
  on_rows <- function(value) if (is.null(model$rows)) value else value[model$rows]
  fetch <- function(expression) {
    value <- eval(expression, model$data, environment(model$formula))
    if (NCOL(value) > 1) {
      refuse_model("`", deparse1(expression), "` has several columns. Add each to the data.")
    }
    on_rows(value)
  }
  right <- model$formula[[3]]
  named <- lapply(find_columns(parts, model$data, caller), lapply, on_rows)
  named <- with_guesses(named, right, model$errors, fetch, guess_group)
  values <- do.call(c, unname(named))
  values <- values[!duplicated(names(values))]
  columns <- lapply(named, names)

  if (!is.null(model$errors)) {
    errors <- error_term(model$errors, named$time, fetch, names(values))
    right <- call("+", right, errors$term)
    values[names(errors$values)] <- errors$values
  }
  terms <- translate_terms(right, columns, values, fetch, environment(model$formula), is_fit(x))
  left <- model$formula[[2]]
  is_plain <- called(left) %in% c("log", "sqrt") && length(left) == 2 && is.name(left[[2]])
  response <- if (is_plain) left[[2]] else left
  columns$response <- label_of(response)
  if (is_plain) columns$transform <- called(left)
  if (is_plain && !is.null(fields[["transform"]])) {
    stop("Transform the response in the formula or by `transform`, not both.", call. = FALSE)
  }
  values <- terms$values
  values[[columns$response]] <- fetch(response)
  values <- with_filtered(values, fields, model$data, caller, on_rows)
  if (!is.null(model$response) && !isTRUE(all.equal(as.vector(fetch(left)), model$response))) {
    refuse_model("The data has changed since the model was fitted. Give the fit's own as `data`.")
  }
  made <- encode_table(values, columns, names(values), identical(fields[["family"]], "binomial"))
  # A fit's numbers stay numbers, even under the name of an identifier.
  named_as_labels <- grep("(id|gr[0-9]+)$", names(Filter(is.numeric, values)), ignore.case = TRUE, value = TRUE)
  numbers <- intersect(named_as_labels, all.vars(right))
  if (is_fit(x) && length(numbers <- setdiff(numbers, columns$subject))) made$columns$numeric <- I(numbers)
  made <- with_checked(made, model$data, fields, on_rows)
  # A fit has its reference level already.
  if (is_fit(x)) made$table[setdiff(grep("^TRT([0-9]{2})?[PA]N$", names(made$table), value = TRUE), names(values))] <- NULL
  visits <- values[[columns$time]]
  if (is.factor(visits) && columns$time %in% all.vars(without_bars(right))) {
    made$columns$levels[columns$time] <- list(I(levels(droplevels(visits))))
  }
  if ("." %in% all.vars(right)) {
    others <- setdiff(all.vars(terms$right), ".")
    if (!identical(deparse1(terms$right), deparse1(sum_of(lapply(c(".", others), as.name))))) {
      stop("After `.`, the usual model, only covariates may follow: y ~ . + age.", call. = FALSE)
    }
    if (length(others)) made$columns$covariates <- I(others)
  } else {
    if (!is_plain) left <- as.name(columns$response)
    made$formula <- deparse1(call("~", left, terms$right))
  }
  model$spellings <- terms$spellings
  c(made, list(model = model))
}

sum_of <- function(terms) Reduce(function(a, b) call("+", a, b), terms)

without_bars <- function(expression) {
  if (is_bar(expression) || called(expression) %in% error_structures) {
    return(1)
  }
  if (called(expression) %in% operators) {
    expression[-1] <- lapply(as.list(expression)[-1], without_bars)
  }
  expression
}

# Fill in the subject, the time and the groups where the model leaves no doubt of them.
with_guesses <- function(named, right, errors, fetch, guess_group) {
  column <- function(name) stats::setNames(list(fetch(as.name(name))), name)
  bars <- bars_in(right)
  groupings <- c(lapply(bars, `[[`, 3), errors$grouping)
  if (is.null(named[["subject"]]) && length(groupings)) {
    units <- lapply(groupings, function(g) do.call(c, lapply(all.vars(g), column)))
    finest <- units[[which.max(vapply(units, count_distinct, 0))]]
    alone <- vapply(Filter(is.name, groupings), as.character, "")
    inner <- utils::tail(c(names(finest), setdiff(names(finest), alone)), 1)
    named$subject <- finest[inner]
    if (count_distinct(finest[inner]) < count_distinct(finest)) {
      named$subject_within <- finest[names(finest) != inner][1]
    }
  }
  if (is.null(named[["subject"]])) stop("The model names no subject. Give `subject`.", call. = FALSE)
  subject <- c(named[["subject"]], named[["subject_within"]])
  varies <- function(name) {
    values <- column(name)
    length(values[[1]]) == length(subject[[1]]) && varies_within(values[[1]], subject)
  }
  fixed <- without_bars(right)
  if (is.null(named$time)) {
    among <- list(c(errors$hints, unlist(lapply(bars, function(bar) all.vars(bar[[2]])))), all.vars(fixed))
    found <- Find(length, lapply(among, function(names) Filter(varies, setdiff(names, "."))))
    if (length(found) != 1) {
      could <- paste0("it could be ", paste0("`", found, "`", collapse = " or "))
      stop("Give `time`: ", if (length(found)) could else "the model does not name it", ".", call. = FALSE)
    }
    named$time <- column(found)
  }
  if (guess_group && !"." %in% all.vars(fixed)) {
    labels <- attr(stats::terms(stats::as.formula(call("~", fixed))), "term.labels")
    tells_time <- function(name) varies(name) && !varies_within(column(name)[[1]], named$time)
    timed <- Filter(function(v) any(vapply(v, tells_time, NA)), lapply(lapply(labels, str2lang), all.vars))
    is_arm <- function(name) is_categorical(column(name)[[1]]) && !varies(name)
    found <- Filter(is_arm, setdiff(unlist(timed), names(named$time)))
    if (length(found) == 1) named$group <- column(found)
  }
  named
}

is_categorical <- function(value) is.factor(value) || is.character(value) || is.logical(value)

# Whether the service will see that the time and the groups decide this column, and so set it at
# each visit for the means and differences. It needs shared visits, or values that keep one direction.
follows_the_visits <- function(value, time, group) {
  cell <- paste(time, group)
  if (varies_within(value, list(cell))) {
    return(FALSE)
  }
  if (mean(table(cell) > 1) >= 0.8) {
    return(TRUE)
  }
  steps <- stats::na.omit(diff(xtfrm(value)[order(time)]))
  !varies_within(value, list(time)) && (all(steps >= 0) || all(steps <= 0)) ||
    !is.null(group) && !varies_within(value, list(group))
}

# Return the right side in the service's grammar, `values` with the variables that it uses, and R's
# own `spellings` of the terms that went under another name.
translate_terms <- function(right, columns, values, fetch, home, is_fitted) {
  spellings <- list()
  respelt <- function(sent, own) {
    spellings[[deparse1(sent, backtick = TRUE)]] <<- deparse1(own, backtick = TRUE)
    sent
  }
  use <- function(name, expression = as.name(name)) {
    if (is.null(values[[name]])) values[[name]] <<- fetch(expression)
    as.name(name)
  }
  variable <- function(name) {
    symbol <- use(name)
    value <- values[[name]]
    if (inherits(value, c("Date", "POSIXt"))) {
      refuse_model("The date `", name, "` has no natural zero. Put a number of days in the model.")
    }
    if (!is_categorical(value)) {
      return(symbol)
    }
    if (is.ordered(value) || !is.null(attr(value, "contrasts"))) {
      message("`", name, "` is coded against its first level, whatever its contrasts in R.")
    }
    # R's own order of text follows the locale, which the service does not know.
    values[[name]] <<- as.factor(value)
    symbol
  }
  # What the service cannot compute goes as a column, if it can still be set at each visit.
  computed <- function(expression) {
    label <- deparse1(expression)
    if (called(expression) == "offset") {
      refuse_model("An offset cannot be carried over. For a count's time at risk, give `exposure`.")
    }
    use(label, expression)
    held <- intersect(all.vars(expression), c(columns$time, columns[["group"]]))
    group <- if (!is.null(columns[["group"]])) values[[columns$group]]
    if (length(held) && !follows_the_visits(values[[label]], values[[columns$time]], group)) {
      refuse_model(
        "`", label, "` is not among the service's functions. It depends on `", held[1], "`, and as ",
        "a column it could not be set to each visit for the means and differences. Write it with ",
        "`:`, I(x^k), factor, log, sqrt, poly(x, k), ns(x, k) or bs(x, k)."
      )
    }
    respelt(variable(label), expression)
  }
  term <- function(expression) {
    name <- called(expression)
    if (identical(expression, quote(.)) || is.numeric(expression)) {
      return(expression)
    }
    if (is.name(expression)) {
      return(variable(as.character(expression)))
    }
    if (name %in% operators) {
      expression[-1] <- lapply(as.list(expression)[-1], term)
    } else if (name == "^") {
      expression[[2]] <- term(expression[[2]])
    } else if (is_bar(expression)) {
      lapply(all.vars(expression[[3]]), use)
      expression[[2]] <- term(expression[[2]])
    } else if (name %in% error_structures) {
      lapply(all.vars(expression), use)
    } else if (is.null(known <- as_known(expression, home)) || (is_fitted && "as.numeric" %in% all.names(known))) {
      # A fit has used a factor's codes, where the service's as.numeric would read its labels.
      return(computed(expression))
    } else {
      if ("as.numeric" %in% all.names(known) && is.factor(fetch(as.name(all.vars(known))))) {
        message("as.numeric() gives the numbers or times in the labels of `", all.vars(known), "`. For R's codes, use as.integer().")
      }
      lapply(all.vars(known), variable)
      return(respelt(known, expression))
    }
    expression
  }
  list(right = term(right), values = values, spellings = spellings)
}

# Return a call as the service can compute it, with its constants written out, or NULL.
as_known <- function(expression, home) {
  if (!is.call(expression)) {
    return(if (is.name(expression)) expression)
  }
  name <- called(expression)
  if (name == "I" && called(expression[[2]]) == "^") {
    power <- expression[[2]][[3]]
    base <- if (is.numeric(power) && power %in% 1:9) as_known(expression[[2]][[2]], home)
    return(if (!is.null(base)) call("I", call("^", base, as.numeric(power))))
  }
  settings <- as.list(expression)[-(1:2)]
  allowed <- switch(name,
    factor = , as.factor = , as.numeric = , log = , sqrt = character(),
    poly = c("", "degree", "raw"),
    ns = , bs = c("", "df")
  )
  given <- if (is.null(names(settings))) character(length(settings)) else names(settings)
  if (is.null(allowed) || length(expression) < 2 || !all(given %in% allowed)) {
    return(NULL)
  }
  constants <- lapply(settings, function(s) tryCatch(eval(s, home), error = function(error) NULL))
  inner <- as_known(expression[[2]], home)
  if (is.null(inner) || any(lengths(constants) != 1)) {
    return(NULL)
  }
  constants <- lapply(constants, function(value) if (is.integer(value)) as.numeric(value) else value)
  as.call(c(expression[[1]], inner, constants))
}

# Name the coefficients as R does, and make sure that the service fitted the model that was meant.
settle_model <- function(result, model) {
  terms <- result$details$coefficients$term
  for (sent in names(model$spellings)) terms <- gsub(sent, model$spellings[[sent]], terms, fixed = TRUE)
  result$details$coefficients$term <- terms
  if (is.null(model$coefficients)) result else compare_with_fit(result, model)
}
