# Talking to the service.

curvecheck_service <- function(url = Sys.getenv("CURVECHECK_URL", "http://127.0.0.1:8000"),
                               key = Sys.getenv("CURVECHECK_API_KEY"), retry_seconds = 120) {
  structure(
    list(url = sub("/+$", "", url), key = key, retry_seconds = retry_seconds),
    class = "curvecheck_service"
  )
}

print.curvecheck_service <- function(x, ...) {
  cat("curvecheck at ", x$url, if (nzchar(x$key)) ", with a key", "\n", sep = "")
  invisible(x)
}

curvecheck_tests <- function(service = curvecheck_service()) {
  items <- parse_json(call_service(service, "/v1/tests"))$items
  items[c("name", "question", "citation")]
}

curvecheck_example <- function(service = curvecheck_service()) {
  as.data.frame(parse_json(call_service(service, "/v1/example.json")))
}

curvecheck_datasets <- function(service = curvecheck_service()) {
  found <- data.frame(id = character(), rows = integer(), expires_at = character())
  query <- "?limit=500"
  repeat {
    page <- parse_json(call_service(service, paste0("/v1/datasets", query)))
    if (length(page$items)) found <- rbind(found, page$items[names(found)])
    if (is.null(page$next_cursor)) {
      return(found)
    }
    query <- paste0("?limit=500&cursor=", page$next_cursor)
  }
}

curvecheck_delete <- function(ids, service = curvecheck_service()) {
  for (id in ids) {
    route <- if (startsWith(id, "ds_")) "/v1/datasets/" else "/v1/jobs/"
    call_service(service, paste0(route, utils::URLencode(id, reserved = TRUE)), method = "DELETE")
  }
  invisible(ids)
}

save_report <- function(result, file, service = curvecheck_service()) {
  page <- call_service(service, paste0("/v1/jobs/", result$job_id, "/report"))
  writeBin(charToRaw(page), file)
  invisible(file)
}

# Upload the table, if there is one, then submit the request and wait for its job.
run_job <- function(service, path, request, table, data_name) {
  if (!is.null(table)) {
    request$dataset_id <- parse_json(call_service(service, "/v1/datasets", to_json(table)))$id
  }
  # Unique without drawing from the user's random stream.
  once <- paste(request$dataset_id, basename(tempfile("")), format(Sys.time(), "%Y%m%d%H%M%OS6"))
  job <- parse_json(call_service(service, path, to_json(request), once = trimws(once)))
  job <- wait_for(service, job)
  if (job$status == "cancelled") {
    fail(list(code = "cancelled", detail = "The job was cancelled."))
  }
  if (job$status == "failed") fail(job$error[c("code", "detail", "errors")])
  shown <- call_service(service, paste0("/v1/jobs/", job$id, "/figures"), accepted = TRUE)
  new_result(job, jsonlite::parse_json(shown), data_name)
}

wait_for <- function(service, job) {
  path <- paste0("/v1/jobs/", job$id)
  bar <- NULL
  on.exit(if (!is.null(bar)) close(bar))
  withCallingHandlers(
    while (job$status %in% c("queued", "running")) {
      job <- parse_json(call_service(service, paste0(path, "?wait=1"), accepted = TRUE))
      if (is.null(bar) && interactive() && is.null(job$finished_at)) {
        bar <- utils::txtProgressBar(style = 3)
      }
      if (!is.null(bar)) utils::setTxtProgressBar(bar, job$progress$done / job$progress$total)
    },
    interrupt = function(condition) {
      try(call_service(service, paste0(path, "/cancel"), body = ""), silent = TRUE)
    }
  )
  job
}

# Return the text of the answer, trying again while the service is away or busy. Until a job is
# accepted, silence more likely means a wrong address than a restart, and is given less time.
call_service <- function(service, path, body = NULL, once = NULL, accepted = !is.null(once),
                         method = NULL) {
  request <- httr2::request(paste0(service$url, path))
  request <- httr2::req_timeout(httr2::req_error(request, is_error = function(response) FALSE), 300)
  if (nzchar(service$key)) request <- httr2::req_auth_bearer_token(request, service$key)
  if (!is.null(method)) request <- httr2::req_method(request, method)
  if (!is.null(once)) request <- httr2::req_headers(request, `Idempotency-Key` = once)
  if (!is.null(body)) {
    request <- httr2::req_body_raw(request, charToRaw(enc2utf8(body)), "application/json")
  }
  started <- proc.time()[["elapsed"]]
  pause <- 0.25
  repeat {
    response <- tryCatch(httr2::req_perform(request), error = identity)
    patience <- service$retry_seconds
    if (inherits(response, "error")) {
      if (is_interrupt(response)) interrupt()
      detail <- paste0("Cannot reach ", service$url, ": ", conditionMessage(response))
      problem <- list(code = "unreachable", detail = detail)
      if (!accepted) patience <- min(patience, 5)
    } else {
      status <- httr2::resp_status(response)
      text <- tryCatch(httr2::resp_body_string(response, "UTF-8"), error = function(error) "")
      if (status < 300) {
        return(text)
      }
      problem <- problem_in(text, status)
      if (!status %in% c(429, 502, 503, 504)) fail(problem)
      asked <- suppressWarnings(as.numeric(httr2::resp_header(response, "retry-after")))
      pause <- max(pause, asked, na.rm = TRUE)
    }
    if (proc.time()[["elapsed"]] + pause > started + patience) fail(problem)
    Sys.sleep(pause)
    pause <- min(2 * pause, 5)
  }
}

# Before version 6.1, curl turns Ctrl-C into an error, which httr2 may wrap in another.
is_interrupt <- function(error) {
  grepl("aborted by (an application )?callback|callback aborted", conditionMessage(error), TRUE)
}

# Do as R does on Ctrl-C: tell the handlers, and then return to the top level.
interrupt <- function() {
  signalCondition(structure(list(), class = c("interrupt", "condition")))
  invokeRestart("abort")
}

problem_in <- function(text, status) {
  problem <- tryCatch(parse_json(text), error = function(error) NULL)
  if (is.list(problem) && is.character(problem$detail)) {
    problem$fixes <- fixes_in(text)
    return(problem)
  }
  list(code = "http_error", detail = paste("The server answered with status", status))
}

fail <- function(problem) {
  stop(errorCondition(
    with_fixes(problem$detail, problem$fixes),
    code = problem$code, errors = problem$errors, fixes = problem$fixes, class = "curvecheck_error"
  ))
}

parse_json <- function(text) jsonlite::parse_json(text, simplifyVector = TRUE)

to_json <- function(value) {
  as.character(jsonlite::toJSON(
    value,
    auto_unbox = TRUE, na = "null", null = "null", digits = NA, json_verbatim = TRUE
  ))
}
