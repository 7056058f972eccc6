// The page's words for the API's names. A name that is not here is shown with spaces.

const LABELS = {
  adjust: "Guard against",
  alpha: "Significance level",
  at: "Visit of the main comparison",
  bin_width: "Width of the bins of time",
  by: "Column that names the outcome",
  calibrations: "Calibrations to compare",
  checks: "Check the model's covariance and trend",
  covariance: "Working covariance",
  covariance_basis: "Splines for a subject's own curve",
  curve: "Nonlinear trend",
  date_order: "Order of a date's parts",
  decimal: "Decimal mark",
  degree: "Degree of the trend",
  denoise: "Covariates to smooth",
  difference: "Difference to detect",
  drop_fixed_baseline: "Leave out a baseline that is the same for all",
  dropout_after: "Who leaves",
  dropout_in: "Where they leave",
  effects: "Sizes of the effect",
  accept: "Doubts to accept",
  angle_period: "Full turn of an angle",
  censored: "Column that marks bounds",
  detection_limit: "Lower limit of detection",
  exposure: "Time at risk (optional)",
  family: "Kind of response",
  formula: "Model formula",
  header_row: "Row of the headings",
  levels: "Order of levels",
  numeric: "Covariates to use as numbers",
  max_subjects: "Most subjects to try",
  missing: "Missing values",
  n_bandwidths: "Number of bandwidths",
  n_basis: "Number of splines",
  n_knots: "Number of knots",
  n_locations: "Number of places in time",
  n_resamples: "Number of resamples",
  not_missing: "Text that is not missing",
  null: "Null hypothesis",
  p_method: "How to compute the p-value",
  per_subject: "Columns fixed within a subject",
  pve: "Share of variance kept",
  random: "Random effects",
  recode: "Cells to replace",
  reduced: "Terms of a simpler model",
  reference: "Reference group",
  replicates: "Data sets to simulate",
  seed: "Random seed",
  sensitivity: "Try other bandwidths too",
  shape: "Shape of the difference",
  subject_within: "Labels restart within",
  subjects: "Numbers of subjects",
  suggest: "Suggest a model that would do",
  term_table: "Test each term too",
  tested: "Terms to test",
  time_format: "How times are written",
  time_origin: "Time zero",
  time_unit: "Unit of time",
  times: "Times of the comparisons",
  transposed: "A column for each subject",
  upper_limit: "Upper limit of detection",
  variance: "Variance of the noise",
  visits: "Numbers of visits",
  wanted_power: "Power to reach",
  where: "Keep only the rows where",
  wide: "A column for each time",
};

const CHOICES = {
  adjust: { holm: "any false alarm (Holm)", fdr: "a high share of false ones (FDR)" },
  calibration: { published: "as published" },
  date_order: { dmy: "day, month, year", mdy: "month, day, year", ymd: "year, month, day" },
  drop_fixed_baseline: { true: "yes", false: "no" },
  dropout_after: { random: "anyone, at random", high: "after a high value", low: "after a low value" },
  dropout_in: { everyone: "in every group", "one-group": "in the last group" },
  family: { binomial: "yes or no (binomial)", poisson: "a count (poisson)" },
  random: { slope: "intercept and slope" },
  statistic: { cvm: "Cramér-von Mises", ks: "Kolmogorov-Smirnov" },
  transform: { log: "logarithm", sqrt: "square root" },
};

export const labelOf = (name) =>
  LABELS[name] ?? name[0].toUpperCase() + name.slice(1).replaceAll("_", " ").replace(/\bsd$/, "SD");

export const choiceOf = (name, value) =>
  Object.hasOwn(CHOICES[name] ?? {}, value) ? CHOICES[name][value] : value;

/** Name the page's controls where a message names fields of `columns`. Quoted text is the user's. */
export const inPageWords = (message) =>
  message.replace(/"(?:[^"\\]|\\.)*"|\bcolumns\.([a-z_]+)/g, (whole, name) =>
    name ? `“${labelOf(name).replace(" (optional)", "")}”` : whole,
  );
