# The service's data checks: the columns that they read, and the fixes of their refusals.

# As in the service's standards.py, for names in lower case without spaces and underscores.
checked_names <- paste0(
  "dtype|paramcd|param|[a-z]{2}testcd|(measurement|observation)conceptid|analyte|",
  "loinc(code)?|(lab)?(test|parameter|measure|variable|(bio)?marker|assay)(name|code)?|",
  "bodysite|laterality|eye|side|[a-z]{2}(lat|loc)|avalu|[a-z]{2}(stresu|orresu)|",
  "unit(conceptid|sourcevalue)|uom|.*units?|anl[0-9]{2}fl|comparator|operatorconceptid|",
  "([a-z]{2}|a)?[lu]loq|avalc|[a-z]{2}stresc|trt([0-9]{2})?[pa]n|(site|centre|center|",
  "hospital|clinic|study|country)(id|no|number|code)?|(patient)?(sex|gender)|genderconceptid"
)
# The checks only compare these, so their ranks will do.
ranked_names <- "dob|birth(date|year|datetime)|(date|year)ofbirth|brthdtc?|age"

is_named <- function(names, pattern) grepl(paste0("^(", pattern, ")$"), gsub("[[:space:]_]", "", tolower(names)))

# Add to an encoded table the columns of `data` that the checks read, or that only `fields` name.
with_checked <- function(made, data, fields, on_rows = identity) {
  limits <- Filter(is.character, fields[c("censored", "detection_limit", "upper_limit")])
  asked <- c(unlist(limits), fields[["per_subject"]], names(fields[["recode"]]))
  visit <- do.call(paste, unname(made$table[unlist(made$columns[c("subject", "subject_within", "time")])]))
  most <- if (anyDuplicated(visit)) max(table(visit)) else 0
  # A column of few values that differs among a visit's rows may name a test, whatever it is called.
  tells_apart <- function(value) {
    most && length(unique(value)) <= 3 * most && length(unique(paste(visit, value))) > length(unique(visit))
  }
  for (name in setdiff(if (is.list(data)) names(data), names(made$table))) {
    if (!is.atomic(data[[name]]) || is.matrix(data[[name]])) next
    value <- on_rows(data[[name]])
    if (length(value) != length(made$table[[1]])) next
    is_ranked <- is_named(name, ranked_names)
    is_whole <- name %in% asked || is_named(name, checked_names) || (!is_ranked && tells_apart(value))
    if (!is_whole && !is_ranked) next
    made$table[[name]] <- encode_column(if (is_whole) value else match(value, sort(unique(value))), name, FALSE)
  }
  made
}

# Return a problem's fixes, each with its `columns` as arguments. R reads no files, so has no `reading`.
fixes_in <- function(text) {
  as_argument <- function(value) {
    if (is.null(value)) {
      return(NA)
    }
    if (!is.list(value)) {
      return(if (is.integer(value)) as.double(value) else value)
    }
    if (is.null(names(value))) unlist(lapply(value, as_argument)) else lapply(value, as_argument)
  }
  fixes <- Filter(function(fix) !length(fix$reading), jsonlite::parse_json(text)$fixes)
  lapply(fixes, function(fix) list(label = fix$label, columns = as_argument(fix$columns)))
}

with_fixes <- function(message, fixes) {
  lines <- vapply(fixes, function(fix) {
    given <- paste(names(fix$columns), "=", vapply(fix$columns, deparse1, ""), collapse = ", ")
    paste0("  ", fix$label, ":\n    ", given)
  }, "")
  paste(c(message, if (length(lines)) "Call again with one of these:", lines), collapse = "\n")
}
