# A function for each question.

covariance_test <- function(formula, data = NULL, subject = NULL, time = NULL,
                            method = c("score", "bootstrap", "direct", "multivariate"), ...,
                            group = NULL, cluster = NULL, subject_within = NULL,
                            service = curvecheck_service()) {
  ask(paste0("covariance-", match.arg(method)), list(...), environment(), parent.frame())
}

mean_test <- function(formula, data = NULL, subject = NULL, time = NULL,
                      method = c("plrt", "l2", "bands"), ...,
                      group = NULL, cluster = NULL, subject_within = NULL, exposure = NULL,
                      service = curvecheck_service()) {
  ask(paste0("mean-", match.arg(method)), list(...), environment(), parent.frame())
}

covariate_test <- function(formula, data = NULL, subject = NULL, time = NULL,
                           method = c("score", "quasi-f", "bootstrap-f", "lme"), ...,
                           cluster = NULL, subject_within = NULL, exposure = NULL,
                           service = curvecheck_service()) {
  ask(paste0("covariate-", match.arg(method)), list(...), environment(), parent.frame())
}

effect_curves <- function(formula, data = NULL, subject = NULL, time = NULL, ...,
                          group = NULL, cluster = NULL, subject_within = NULL, exposure = NULL,
                          service = curvecheck_service()) {
  ask("effect-curves", list(...), environment(), parent.frame())
}

trend_test <- function(formula, data = NULL, subject = NULL, time = NULL,
                       method = c("gof", "cusum", "sizer"), ...,
                       cluster = NULL, subject_within = NULL, exposure = NULL,
                       service = curvecheck_service()) {
  method <- match.arg(method)
  test <- if (method == "sizer") method else paste0("mixed-model-", method)
  ask(test, list(...), environment(), parent.frame())
}

checkup <- function(formula, data = NULL, subject = NULL, time = NULL, ...,
                    group = NULL, cluster = NULL, subject_within = NULL, exposure = NULL,
                    service = curvecheck_service()) {
  test <- if (is_model(formula)) "mixed-model" else "checkup"
  ask(test, list(...), environment(), parent.frame())
}

mixed_model <- function(formula, data = NULL, subject = NULL, time = NULL, ...,
                        group = NULL, cluster = NULL, subject_within = NULL, exposure = NULL,
                        service = curvecheck_service()) {
  ask("mixed-model", list(...), environment(), parent.frame())
}

dropout_sensitivity <- function(formula, data = NULL, subject = NULL, time = NULL, ...,
                                group = NULL, subject_within = NULL, service = curvecheck_service()) {
  ask("dropout-sensitivity", list(...), environment(), parent.frame())
}

screen <- function(formula, data = NULL, subject = NULL, time = NULL, test = "mean-plrt", ...,
                   by = NULL, responses = NULL, adjust = c("holm", "fdr"),
                   group = NULL, cluster = NULL, subject_within = NULL, exposure = NULL,
                   service = curvecheck_service()) {
  ask(test, list(..., adjust = match.arg(adjust)), environment(), parent.frame(), "screen")
}

run_study <- function(kind = c("scenario", "power", "placebo"), test, formula = NULL, data = NULL,
                      ..., subject = NULL, time = NULL, group = NULL, cluster = NULL,
                      subject_within = NULL, exposure = NULL, service = curvecheck_service()) {
  ask(test, list(...), environment(), parent.frame(), match.arg(kind))
}

job_fields <- c("alpha", "seed", "metadata")
column_fields <- c(
  "where", "levels", "numeric", "time_values", "time_origin", "time_unit", "date_order", "time_format",
  "transform", "family", "detection_limit", "upper_limit", "censored", "angle_period", "recode",
  "per_subject", "accept"
)
study_fields <- c(
  "replicates", "calibrations", "scenario", "settings", "placebo",
  "subjects", "visits", "effects", "wanted_power", "covariance_basis",
  "dropout", "dropout_after", "dropout_in", "difference", "shape", "search", "max_subjects"
)
model_tests <- c("mixed-model", "dropout-sensitivity")
term_lists <- c("tested", "reduced", "denoise")

# JSON needs an object for each of these, whether R was given a list or a named vector.
as_objects <- function(fields) {
  for (name in intersect(names(fields), c("where", "levels", "time_values", "recode"))) {
    entries <- as.list(fields[[name]])
    if (is.null(names(entries)) || !all(nzchar(names(entries)))) {
      stop("Every entry of `", name, "` needs a name.", call. = FALSE)
    }
    entries[vapply(entries, is.null, NA)] <- NA
    fields[[name]] <- switch(name,
      time_values = entries,
      recode = lapply(entries, as.list),
      lapply(entries, encode_column, "", FALSE)
    )
  }
  if (length(fields[["numeric"]])) fields$numeric <- I(fields[["numeric"]])
  fields
}

# A named vector stands for an object, at any depth.
named_as_objects <- function(value) {
  if (is.list(value)) lapply(value, named_as_objects) else if (is.null(names(value))) value else as.list(value)
}

# Take a family as glm does: its name, its function, or that function's value.
family_name <- function(family) {
  if (is.function(family)) family <- family()
  if (!inherits(family, "family")) {
    return(family)
  }
  name <- sub("^quasi(.)", "\\1", family$family)
  if (!identical(unname(c(gaussian = "identity", binomial = "logit", poisson = "log")[name]), family$link)) {
    stop("The families are gaussian, binomial with the logit link, and poisson with the log.", call. = FALSE)
  }
  name
}

# `frame` is the environment of the question's function, and `caller` that of its caller. `kind` is
# a study's, or "screen".
ask <- function(test, settings, frame, caller, kind = NULL) {
  if (length(settings) && (is.null(names(settings)) || !all(nzchar(names(settings))))) {
    stop("Every option needs a name.", call. = FALSE)
  }
  route <- if (is.null(kind)) "jobs" else if (kind == "screen") "screens" else "studies"
  pick <- function(names) settings[names(settings) %in% names]
  own <- c(job_fields, switch(route, studies = study_fields, screens = "adjust"))
  request <- c(list(test = test), pick(own))
  if (route == "studies") request$kind <- kind
  if (isTRUE(request[["seed"]] >= 1e15)) {
    request$seed <- structure(sprintf("%.0f", request$seed), class = "json")
  }
  options <- pick(setdiff(names(settings), c(own, column_fields)))
  for (name in intersect(names(options), c(term_lists, "times"))) {
    terms <- options[[name]]
    if (inherits(terms, "formula")) terms <- formula_terms(terms)$terms
    if (!is.null(terms)) options[[name]] <- I(terms)
  }
  for (name in intersect(names(options), c("estimates", "deltas"))) {
    options[[name]] <- named_as_objects(options[[name]])
  }

  curves <- NULL
  if (!identical(kind, "scenario")) {
    fields <- as_objects(Filter(length, pick(column_fields)))
    fields$family <- family_name(fields[["family"]])
    # The columns that options name go along. So do a fit's unused rows, since some are imputed.
    extra <- list(named = unlist(options[c("by", "event_time", "strategy")]), every_row = test == "dropout-sensitivity")
    curves <- table_for(test, route, c(fields, extra), frame, caller)
    request$columns <- utils::modifyList(curves$columns, fields)
    request <- c(request, curves[["outcomes"]])
    options$formula <- curves[["formula"]]
    if (test == "mixed-model" && is.null(options[["inference"]])) options$inference <- inference_for(curves$model[["vcov"]])
  }
  if (length(options)) request$options <- options
  label <- if (is_fit(frame$formula)) curves$model$formula else frame$formula
  if (!inherits(label, "formula")) label <- written("formula", frame)
  data_name <- if (is.null(curves)) "simulated" else strtrim(deparse1(label), 200)
  result <- run_job(frame$service, paste0("/v1/", route), request, curves$table, data_name)
  if (route == "jobs" && test == "mixed-model") settle_model(result, curves$model) else result
}

written <- function(name, frame) do.call(substitute, list(as.name(name), frame))

# Return the table to upload and its columns, with a model's formula and a screen's outcomes.
table_for <- function(test, route, fields, frame, caller) {
  given <- c("subject", "time", "group", "cluster", "subject_within", "exposure", "by")
  parts <- sapply(intersect(given, names(frame)), written, frame, simplify = FALSE)
  origin <- fields[["time_origin"]]
  if (isTRUE(origin %in% names(frame$data))) parts$time_origin <- origin
  formula <- frame$formula
  if (inherits(formula, "formula")) {
    moved <- take_exposure(formula, fields[["family"]])
    formula <- moved$formula
    if (!is.null(moved$exposure) && !is.null(parts[["exposure"]])) {
      stop("Give the time at risk as an offset or as `exposure`, not both.", call. = FALSE)
    }
    if (!is.null(moved$exposure)) parts$exposure <- moved$exposure
  }
  make <- function(formula) {
    if (test %in% model_tests && (route == "jobs" || is_model(formula))) {
      guess_group <- eval(quote(missing(group)), frame)
      return(model_table(formula, frame$data, parts, caller, fields, guess_group))
    }
    is_of_groups <- startsWith(test, "mean-") || test %in% model_tests
    takes_covariates <- test %in% c("mean-bands", model_tests) && !is.null(parts[["group"]])
    right_side <- if (is_of_groups && !takes_covariates) "group" else "covariates"
    # These two questions take the mean as it is written. The others let every effect vary in time.
    is_literal <- grepl("^(covariance-|mixed-model-|sizer$)", test)
    curve_table(formula, frame$data, parts, caller, right_side, fields, is_literal)
  }
  if (route == "screens") screen_table(formula, frame$responses, frame$data, make) else make(formula)
}
