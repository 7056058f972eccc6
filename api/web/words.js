// The page's words for the API's names. A name that is not here is shown with spaces.

const LABELS = {
  accept: "Doubts to accept",
  adjust: "Guard against",
  alpha: "Significance level",
  alternative: "What to show",
  angle_period: "Full turn of an angle",
  assumptions: "Assumptions about those who leave",
  at: "Visit of the main comparison",
  bandwidth: "Bandwidth",
  bin_width: "Width of the bins of time",
  by: "Column that names the outcome",
  calibration: "Calibration",
  calibrations: "Calibrations to compare",
  censored: "Column that marks bounds",
  checks: "Check the model's covariance and trend",
  cluster: "Cluster (optional)",
  covariance: "Working covariance",
  covariance_basis: "Splines for a subject's own curve",
  covariates: "Covariates",
  curve: "Nonlinear trend",
  date_order: "Order of a date's parts",
  decimal: "Decimal mark",
  degree: "Degree of the trend",
  delimiter: "Delimiter",
  deltas: "Shifts of the imputed values",
  denoise: "Covariates to smooth",
  detection_limit: "Lower limit of detection",
  difference: "Difference to detect",
  drop_fixed_baseline: "Leave out a baseline that is the same for all",
  dropout: "Dropout",
  dropout_after: "Who leaves",
  dropout_in: "Where they leave",
  effects: "Sizes of the effect",
  encoding: "Encoding",
  estimates: "Planned estimates",
  event_time: "Time of the intercurrent event",
  exposure: "Time at risk (optional)",
  fallback: "Covariances to fall back on",
  family: "Kind of response",
  formula: "Model formula",
  group: "Group (optional)",
  header_row: "Row of the headings",
  inference: "Standard errors",
  keep: "Columns to store",
  label: "Label",
  levels: "Order of levels",
  margin: "Margin",
  max_subjects: "Most subjects to try",
  missing: "Missing values",
  n_bandwidths: "Number of bandwidths",
  n_basis: "Number of splines",
  n_knots: "Number of knots",
  n_locations: "Number of places in time",
  n_resamples: "Number of resamples",
  not_missing: "Text that is not missing",
  null: "Null hypothesis",
  numeric: "Covariates to use as numbers",
  "options.adjust": "Allow for several comparisons by",
  "options.by": "Subgroups",
  "options.estimates.groups": "Weight of each group",
  "options.estimates.label": "Name of the estimate",
  "options.estimates.times": "Visits to average",
  "options.missing": "Visits with gaps",
  p_method: "How to compute the p-value",
  pairs: "Pairs to compare",
  per_subject: "Columns fixed within a subject",
  pve: "Share of variance kept",
  question: "Question",
  random: "Random effects",
  recode: "Cells to replace",
  reduced: "Terms of a simpler model",
  reference: "Reference group",
  replicates: "Data sets to simulate",
  response: "Response",
  responses: "Outcomes",
  search: "Search for the size",
  seed: "Random seed",
  sensitivity: "Try other bandwidths too",
  shape: "Shape of the difference",
  sheet: "Sheet",
  strategy: "Each subject's own assumption",
  subject: "Subject",
  subject_within: "Labels restart within",
  subjects: "Numbers of subjects",
  suggest: "Suggest a model that would do",
  term_table: "Test each term too",
  terms: "Further terms",
  tested: "Terms to test",
  time: "Time",
  time_format: "How times are written",
  time_origin: "Time zero",
  time_unit: "Unit of time",
  time_values: "Times of visit labels",
  times: "Times of the comparisons",
  transform: "Transform",
  transposed: "A column for each subject",
  upper_limit: "Upper limit of detection",
  variance: "Variance of the noise",
  visits: "Numbers of visits",
  wanted_power: "Power to reach",
  weights: "Weights of other factors' levels",
  where: "Filters",
  wide: "A column for each time",
  windows: "Stretches to average",
};

// These stand in for descriptions that speak of JSON, or of what the page does for the user.
const ABOUT = {
  accept: "Checks of the table that should warn and not refuse, since it is meant as it is.",
  adjust: "What the significance level bounds.",
  alpha: "The chance of a false alarm that you accept.",
  by: "For a table with a row for each outcome. Otherwise tick the outcomes below.",
  calibrations: "They are compared on the same data sets. With none ticked, a placebo of a measurement takes both.",
  "columns.covariates": "",
  "columns.response": "The measured value.",
  "columns.time": "The column along which the curves run: a time, a date, a position.",
  exposure: "How long each row was observed for.",
  family: "Events give risks and odds ratios, and counts give rates and rate ratios.",
  levels: "The first is the reference. Of a yes or no, the second is the event.",
  "metadata.label": "Your own note, for the report.",
  "options.adjust": "Dunnett's method compares each group with the reference.",
  "options.alternative": "Of the group less the reference. A one-sided test has the whole significance level.",
  "options.deltas": "For each arm, such as 0, 1, 2. By default, a grid that spans the tipping point.",
  "options.strategy": "A column that names an assumption for each subject.",
  "options.estimates": "Each is a sum of adjusted means, weighted by group and by visit.",
  "options.estimates.groups":
    "Such as 1 for a treatment and −1 for the placebo. With none, the groups are averaged.",
  "options.estimates.times":
    "Such as 16, 24, or with weights: 16 = 1, 24 = 2. By default, that of the main comparison.",
  recode: "Cells to replace before anything else is read.",
  responses: "",
  seed: "The same seed gives the same result.",
  shape: "How the difference arises. By default it grows steadily.",
  terms: "Powers and interactions, such as `age^2` or `dose:sex`.",
  time_origin: "By default, dates count from each subject's first row.",
  time_values: "A label with no time is left out. Give all times in one unit, and confirm those that are marked.",
  transposed: "Whether the table has a row for each time and a column for each subject.",
  where: "Tick the values whose rows to keep. A filter with none ticked keeps all.",
};

const CHOICES = {
  accept: {
    suspect_code: "values that look like codes",
    pooled_measures: "several measures pooled",
    reused_ids: "labels that seem reused",
    stray_level: "a row in another arm",
    heaped_at_limit: "values heaped at a limit",
    wrapped_angle: "an angle that wraps",
    derived_rows: "derived rows",
    duplicate_rows: "repeated rows",
    summary_rows: "rows that look like summaries",
    similar_labels: "labels that look alike",
    time_codes_used: "codes used as times",
    mixed_time_zones: "mixed time zones",
    more_pages: "only some pages of a search",
  },
  alternative: {
    "two-sided": "a difference either way",
    less: "a difference below the margin",
    greater: "a difference above the margin",
    equivalent: "equivalence within the margin",
  },
  assumptions: { mar: "missing at random" },
  fallback: {
    us: "unstructured (us)",
    cs: "compound symmetry (cs)",
    toep: "Toeplitz (toep)",
    ad: "antedependence (ad)",
    sp_exp: "spatial (sp_exp)",
  },
  inference: { auto: "automatic", satterthwaite: "Satterthwaite", "kenward-roger": "Kenward-Roger" },
  "options.adjust": { holm: "Holm's method", dunnett: "Dunnett's method", none: "nothing" },
  shape: { linear: "grows steadily", step: "in full after the first visit", constant: "the same throughout" },
  time_origin: { first: "each subject's first row", calendar: "calendar: the same for everyone" },
  adjust: { holm: "any false alarm (Holm)", fdr: "a high share of false ones (FDR)" },
  calibration: { published: "as published" },
  calibrations: { published: "as published" },
  date_order: { dmy: "day, month, year (dmy)", mdy: "month, day, year (mdy)", ymd: "year, month, day (ymd)" },
  dropout_after: { random: "anyone, at random", high: "after a high value", low: "after a low value" },
  dropout_in: { everyone: "in every group", "one-group": "in the last group" },
  family: { binomial: "yes or no (binomial)", poisson: "a count (poisson)" },
  random: { slope: "intercept and slope" },
  statistic: { cvm: "Cramér-von Mises", ks: "Kolmogorov-Smirnov" },
  transform: { log: "logarithm", sqrt: "square root" },
};

const MAX_LISTED = 8;

const lastOf = (path) => path.split(".").at(-1);
/** Look up a field by its whole path, and else by its own name. */
const entryOf = (words, path) => words[[path, lastOf(path)].find((name) => Object.hasOwn(words, name))];

export const hasLabel = (path) => entryOf(LABELS, path) !== undefined;
export const aboutOf = (path) => (/^(options|settings)\./.test(path) ? ABOUT[path] : entryOf(ABOUT, path));

export function labelOf(path) {
  const spaced = lastOf(path).replaceAll("_", " ").replace(/\bsd$/, "SD");
  const own = path.startsWith("settings.") ? undefined : entryOf(LABELS, path);
  return own ?? spaced[0].toUpperCase() + spaced.slice(1);
}

export function choiceOf(path, value) {
  const words = entryOf(CHOICES, path) ?? {};
  if (Object.hasOwn(words, value)) return words[value];
  if (typeof value === "boolean") return value ? "yes" : "no";
  return lastOf(path) === "assumptions" ? value.replaceAll("_", " ") : String(value);
}

export const cellOf = (value) => value ?? "(empty)";

export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export function listOf(items, word = "and", most = MAX_LISTED) {
  const shown = items.length > most + 1 ? [...items.slice(0, most), `${items.length - most} more`] : items;
  return [shown.slice(0, -1).join(", "), shown.at(-1)].filter(Boolean).join(` ${word} `);
}

/** Return how far a job has come, if it counts its work. */
export const progressOf = ({ kind, progress: { done, total } }) =>
  total ? `${done.toLocaleString("en")} of ${counted(total, kind === "study" ? "data set" : "step")}` : "";
