# Read a fit of lme4, nlme or mmrm, or refuse what the service would fit differently.

# How far the service's fit may lie from the original: in standard errors, and in log likelihood.
fit_tolerance <- 0.05
# The fields with which a refusal's fixes change the table.
mending_fields <- c("where", "recode", "time_values", "per_subject", "detection_limit", "upper_limit", "angle_period")

is_fit <- function(x) inherits(x, c("merMod", "lme", "gls", "lm", "glmmTMB", "mmrm"))

# Return the fit's formula, data and rows, its error structure if any, and what it found.
read_fit <- function(fit, data, fields) {
  changing <- intersect(names(fields), c("levels", "transform", "family"))
  if (length(changing)) {
    refuse_model("`", changing[1], "` would change the fitted model. Refit it, or give a formula.")
  }
  if (inherits(fit, c("glmerMod", "glmmPQL"))) {
    refuse_model(
      "A generalised mixed model's coefficients are a subject's own, and the service's are ",
      "population averages. Give the formula without random effects, with `subject` and `family`."
    )
  }
  if (!inherits(fit, c("lmerMod", "lme", "gls", "mmrm")) || inherits(fit, c("nlme", "gnls"))) {
    refuse_model(
      "Only fits of lmer, lme, gls and mmrm can be carried over, not of class ", class(fit)[1],
      ". Give the model as a formula."
    )
  }
  model <- if (inherits(fit, "lmerMod")) {
    read_lmer(fit)
  } else if (inherits(fit, "mmrm")) {
    read_mmrm(fit)
  } else {
    read_nlme(fit)
  }
  if (!model$is_reml) {
    refuse_model("The model was fitted by maximum likelihood, and the service uses REML. Refit by REML.")
  }
  for (name in names(model$contrasts)) {
    coding <- model$contrasts[[name]]
    is_treatment <- if (is.character(coding)) {
      coding == "contr.treatment"
    } else {
      isTRUE(all.equal(c(as.matrix(coding)), c(stats::contr.treatment(nrow(coding)))))
    }
    if (!is_treatment) {
      refuse_model(
        "The factor `", name, "` is ordered or has its own contrasts, and the service codes a ",
        "factor against its first level. Refit with contr.treatment, or give the formula."
      )
    }
  }
  model$data <- if (is.null(data)) data_of(fit, model) else data
  labels <- if (is.data.frame(model$data)) row.names(model$data)
  model$rows <- if (is.null(labels)) as.integer(model$rows) else match(model$rows, labels)
  if (anyNA(model$rows)) {
    refuse_model("The data lacks some of the rows that were fitted. Give the fit's own as `data`.")
  }
  if (length(mending <- intersect(names(fields), mending_fields))) {
    message("`", mending[1], "` changes the table, so the estimates are no longer those of your fit.")
    model$coefficients <- NULL
  }
  if (!inherits(fit, "mmrm")) {
    model$log_likelihood <- as.numeric(stats::logLik(fit))
    model$standard_errors <- sqrt(diag(as.matrix(stats::vcov(fit))))
  }
  model
}

data_of <- function(fit, model) {
  if (inherits(fit, c("lme", "mmrm")) && is.data.frame(fit[["data"]])) {
    return(fit[["data"]])
  }
  written <- stats::getCall(fit)$data
  found <- tryCatch(eval(written, environment(model$formula)), error = function(error) NA)
  if (is.null(found) || is.list(found)) {
    return(found)
  }
  if (all(all.vars(model$formula) %in% names(model$frame))) {
    return(model$frame)
  }
  refuse_model("The fit's data, `", strtrim(deparse1(written), 60), "`, is gone. Give it as `data`.")
}

read_lmer <- function(fit) {
  if (any(stats::weights(fit) != 1)) {
    refuse_model("The fit has weights, which the service cannot take. Refit without them.")
  }
  if (any(lme4::getME(fit, "offset") != 0)) {
    refuse_model("The fit has an offset. Subtract it from the response, and refit.")
  }
  columns <- lme4::getME(fit, "X")
  if (length(dropped <- attr(columns, "col.dropped"))) {
    refuse_model("lmer dropped `", names(dropped)[1], "` as redundant. Remove its term, and refit.")
  }
  frame <- stats::model.frame(fit)
  list(
    formula = stats::formula(fit), frame = frame, rows = row.names(frame),
    response = as.vector(lme4::getME(fit, "y")), is_reml = lme4::isREML(fit),
    contrasts = attr(columns, "contrasts"), coefficients = lme4::fixef(fit)
  )
}

# It reads the fit's own fields, so a saved fit is taken where mmrm is not installed.
read_mmrm <- function(fit) {
  parts <- fit$formula_parts
  if (any(fit$tmb_data$weights_vector != 1)) {
    refuse_model("The fit has weights, which the service cannot take. Refit without them.")
  }
  if (!parts$cov_type %in% error_structures || length(parts$visit_var) != 1) {
    refuse_model("The service has no structure ", parts$cov_type, " over ", toString(parts$visit_var), ".")
  }
  unit <- Reduce(function(a, b) call("/", a, b), lapply(c(parts$group_var, parts$subject_var), as.name))
  formula <- parts$model_formula
  formula[[3]] <- call("+", formula[[3]], call(parts$cov_type, call("|", as.name(parts$visit_var), unit)))
  is_kept <- !fit$tmb_data$x_cols_aliased
  with_aliased <- function(values) replace(ifelse(is_kept, 0, NA), is_kept, values)
  list(
    formula = formula, rows = row.names(fit$tmb_data$full_frame), response = fit$tmb_data$y_vector,
    is_reml = fit$reml, contrasts = attr(fit$tmb_data$x_matrix, "contrasts"),
    coefficients = with_aliased(fit$beta_est), standard_errors = with_aliased(sqrt(diag(fit$beta_vcov))),
    log_likelihood = -fit$neg_log_lik, vcov = fit[["vcov"]]
  )
}

# Return the service's `inference` for an mmrm fit's `vcov`, or NULL for the usual one.
inference_for <- function(vcov) {
  if (is.null(vcov) || vcov == "Asymptotic") {
    return(NULL)
  }
  nearest <- if (startsWith(vcov, "Empirical")) "Empirical-Jackknife" else "Kenward-Roger-Linear"
  if (vcov != nearest) message("The standard errors are those of mmrm's ", nearest, ", not of ", vcov, ".")
  if (startsWith(vcov, "Empirical")) "sandwich" else "kenward-roger"
}

read_nlme <- function(fit) {
  loadNamespace("nlme")
  parts <- fit$modelStruct
  if (isTRUE(attr(parts, "fixedSigma"))) {
    refuse_model("The fit holds sigma fixed, and the service estimates it. Refit without that.")
  }
  formula <- stats::formula(fit$terms)
  fitted <- as.matrix(fit$fitted)
  response <- as.vector(fitted[, 1] + as.matrix(fit$residuals)[, 1])
  if (inherits(fit, "lme")) {
    levels <- names(fit$groups)
    if (length(levels) > 2) {
      refuse_model("The fit has ", length(levels), " levels of grouping, and the service takes two.")
    }
    for (depth in seq_along(levels)) {
      grouping <- Reduce(function(a, b) call(":", a, b), lapply(levels[seq_len(depth)], as.name))
      for (term in random_terms(parts$reStruct[[levels[depth]]], grouping)) {
        formula[[3]] <- call("+", formula[[3]], call("(", term))
      }
    }
  }
  list(
    formula = formula, rows = rownames(fitted), response = response,
    is_reml = fit$method == "REML", contrasts = fit$contrasts,
    coefficients = if (inherits(fit, "lme")) nlme::fixef(fit) else stats::coef(fit),
    errors = read_errors(parts$corStruct, parts$varStruct)
  )
}

random_terms <- function(matrix, grouping) {
  if (inherits(matrix, "pdBlocked")) {
    return(do.call(c, lapply(matrix, random_terms, grouping)))
  }
  bar <- if (length(nlme::Names(matrix)) == 1 || inherits(matrix, c("pdSymm", "pdNatural"))) {
    "|"
  } else if (inherits(matrix, "pdDiag")) {
    "||"
  } else {
    refuse_model(
      "Random effects of class ", class(matrix)[1], " cannot be carried over. The service takes ",
      "a general covariance, pdDiag, and pdBlocked of those."
    )
  }
  list(call(bar, stats::formula(matrix)[[2]], grouping))
}

# Return the service's structure, with the expressions for its grouping, its index and its strata.
read_errors <- function(correlation, variance) {
  if (is.null(correlation) && is.null(variance)) {
    return(NULL)
  }
  if (isTRUE(attr(correlation, "fixed")) || any(attr(variance, "whichFix"))) {
    refuse_model("The fit holds a parameter of its errors fixed. Refit with all of them free.")
  }
  kind <- if (is.null(correlation)) "none" else class(correlation)[1]
  if (kind == "corARMA" && attr(correlation, "p") == 1 && attr(correlation, "q") == 0) kind <- "corAR1"
  if (isTRUE(attr(correlation, "nugget"))) kind <- paste(kind, "with a nugget")
  pair <- paste(c(kind, if (!is.null(variance)) class(variance)[1]), collapse = " and ")
  structure <- switch(pair,
    corCompSymm = "cs",
    corAR1 = "ar1",
    corCAR1 = ,
    corExp = "sp_exp",
    `corCompSymm and varIdent` = "csh",
    `corAR1 and varIdent` = "ar1h",
    `corSymm and varIdent` = "us",
    refuse_model(
      "Errors with ", sub("^none and (.*)", "\\1 alone", pair), " cannot be carried over. The ",
      "service takes corCompSymm and corAR1, each with or without varIdent by visit; corSymm with ",
      "varIdent by visit; and corCAR1 or corExp with no nugget."
    )
  )
  grouping <- nlme::getGroupsFormula(correlation)[[2]]
  index <- nlme::getCovariateFormula(correlation)[[2]]
  strata <- if (!is.null(variance)) nlme::getGroupsFormula(variance)[[2]]
  if (is.null(grouping) || length(all.vars(index)) > 1 || (!is.null(variance) && !is.name(strata))) {
    refuse_model("The errors must run along one variable within a subject, as in form = ~ visit | id.")
  }
  if (called(grouping) == "/") grouping[[1]] <- as.name(":")
  list(
    structure = structure, grouping = list(grouping), index = index, strata = strata,
    hints = if (is.null(strata)) all.vars(index) else all.vars(strata),
    first = stats::coef(correlation, unconstrained = FALSE)[[1]]
  )
}

# Return the term for `read_errors`, and any column that it needs beside the model's own.
error_term <- function(errors, time, fetch, taken) {
  structure <- errors$structure
  grouping <- errors$grouping[[1]]
  along <- if (length(errors$hints)) errors$hints else names(time)
  visit <- if (along == names(time)) time[[1]] else fetch(as.name(along))
  finish <- function(name, values = NULL) {
    list(term = call(structure, call("|", as.name(name), grouping)), values = values)
  }
  if (structure %in% c("cs", "csh")) {
    if (!varies_within(visit, lapply(lapply(all.vars(grouping), as.name), fetch))) {
      refuse_model("The variances differ by `", along, "`, and the service's only by visit.")
    }
    return(finish(along))
  }
  # Without a covariate, nlme counts each subject's rows in the order of the data.
  index <- if (is.numeric(errors$index)) {
    owners <- lapply(lapply(all.vars(grouping), as.name), fetch)
    stats::ave(seq_along(visit), interaction(owners, drop = TRUE), FUN = seq_along)
  } else {
    as.numeric(fetch(errors$index))
  }
  is_match <- count_distinct(list(index, visit)) == min(count_distinct(list(index)), count_distinct(list(visit)))
  if (!is.null(errors$strata) && !is_match) {
    refuse_model(
      "The variances go by `", along, "` but the correlations do not: without a covariate they ",
      "count each subject's rows, across missed visits. Refit with form = ~ as.integer(factor(",
      along, ")) | ", deparse1(grouping), "."
    )
  }
  if (startsWith(structure, "ar1") && any(diff(sort(unique(index))) != 1)) {
    if (structure == "ar1h" || errors$first <= 0) {
      refuse_model(
        "corAR1 takes its lags from the values of `", along, "`, and the service's count visits. ",
        "Refit with form = ~ as.integer(factor(", along, ")) | ", deparse1(grouping), "."
      )
    }
    structure <- "sp_exp"
  }
  is_own <- is.numeric(visit) && if (structure == "sp_exp") all(visit == index) else all(rank(visit) == rank(index))
  if (is_own || (structure == "us" && is_match)) {
    return(finish(along))
  }
  name <- utils::tail(make.unique(c(taken, "position")), 1)
  finish(name, stats::setNames(list(index), name))
}

# The last guard against a model that was not carried over exactly: the two fits must agree.
compare_with_fit <- function(result, model) {
  found <- result$details$coefficients
  expected <- model$coefficients
  plain <- function(terms) gsub("[` ]", "", terms)
  place <- match(plain(names(expected)), plain(found$term))
  if (anyNA(place)) place <- seq_along(expected)
  gaps <- abs(found$estimate[place] - expected) / model$standard_errors
  gain <- result$details$log_likelihood - model$log_likelihood
  fault <- if (result$sample$observations != length(model$rows)) {
    paste("it used", result$sample$observations, "rows, and the original", length(model$rows))
  } else if (nrow(found) != length(expected)) {
    paste("it has", nrow(found), "coefficients, and the original", length(expected))
  } else if (max(gaps, na.rm = TRUE) > fit_tolerance) {
    worst <- which.max(gaps)
    sprintf("`%s` is %.5g, and not %.5g", names(expected)[worst], found$estimate[place[worst]], expected[worst])
  } else if (abs(gain) > fit_tolerance) {
    sprintf("its log likelihood is %.2f, and not %.2f", result$details$log_likelihood, model$log_likelihood)
  }
  if (!is.null(fault)) {
    has_basis <- any(c("poly", "ns", "bs") %in% all.names(model$formula))
    cause <- if ("imputed_rows" %in% result$warnings$code) {
      "The service leaves out the rows that DTYPE marks as imputed. Refit without them"
    } else if (has_basis && !identical(nrow(model$data), length(model$rows))) {
      "R builds poly, ns and bs before it drops any rows. Refit on just the rows that were used"
    } else {
      "The data may have changed, or one fit may not have converged. Refit"
    }
    refuse_model(
      "The service's fit of ", result$details$formula, " differs from the original: ", fault, ". ",
      cause, ", or give the formula to go on with the service's fit."
    )
  }
  result$details$coefficients$term[place] <- names(expected)
  result
}
