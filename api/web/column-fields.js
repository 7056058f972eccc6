// Step 2's fields: which column plays which part, and which rows count.

import { choices, known } from "./choices.js";
import { filled } from "./fields.js";
import { timeValues, timesOf } from "./times.js";
import { counted } from "./words.js";

// The API's name for the subject of a wide table whose rows have no labels.
const ROW_NUMBER = "row";
const NEW_NAMES = {
  wide: { time: "What to call the times in the columns' names.", response: "What to call the values." },
  transposed: {
    subject: "What to call the subjects, of which each column holds one.",
    response: "What to call the values.",
    group: "What to call the groups, if the headings name them.",
  },
};

const layoutOf = ({ wide, transposed }) => (transposed ? "transposed" : wide ? "wide" : "long");
const unwrapped = (where) =>
  Object.fromEntries(
    Object.entries(filled(Object.entries(where))).map(([name, all]) => [
      name,
      all.length > 1 || all[0] === null ? all : all[0],
    ]),
  );

/**
 * Add the fields to the form, and return what the other steps need to know of the table.
 * `by` is the column that a screen splits the rows by, and `hasResponses` says that it names its own.
 */
export function addColumns({ add, fields }, { needs, by, hasResponses }) {
  const { guess, columns } = known.data;
  const { properties } = known.service.schemas.Columns;
  const set = (place, name, own) => add(place, `columns.${name}`, properties[name], own);

  const layout = layoutOf({
    wide: set("layout-fields", "wide", { implied: guess.wide || undefined }),
    transposed: set("layout-fields", "transposed", { implied: guess.transposed || undefined, kind: "tick" }),
  });
  const runs = layout === "wide" ? guess.runs : {};
  const [measures, headings] = [Object.keys(runs).filter(Boolean), new Set(Object.values(runs).flat())];
  const names = columns.map(({ name }) => name).filter((name) => !headings.has(name));
  const guessed =
    layout === layoutOf(guess)
      ? guess
      : { subject: layout === "transposed" ? "subject" : guess.subject, group: guess.group };

  const part = (name, own = {}) => {
    const about = NEW_NAMES[layout]?.[name];
    const how = about ? { about, blank: "automatic" } : { offered: names, blank: "choose a column" };
    const isTimed = ["time", "response"].includes(name);
    const shared = { implied: guessed[name] ?? undefined, scope: isTimed ? layout : layout === "transposed" };
    return set("column-fields", name, { ...how, ...shared, unused: needs[name] === "unused", ...own });
  };
  const subject = part("subject", layout === "wide" && { offered: [...new Set([...names, ROW_NUMBER])] });
  const time = part("time");
  const ofRuns = measures.length > 1 && { offered: measures, about: "Which run of columns to analyse." };
  const response = part("response", { ...ofRuns, unused: hasResponses });
  const group = part("group", { blank: "none" });
  part("cluster", { blank: "none" });
  const measure = addMeasure(add, guess, by);
  const responseScope = JSON.stringify([measure, response]);

  const implied = (response === guess.response && guess.family) || undefined;
  const family = set("column-fields", "family", {
    offered: ["binomial", "poisson"],
    blank: "a measurement",
    implied,
  });
  if (family === "poisson") set("column-fields", "exposure", { offered: [...names, ...measures], blank: "none" });

  const free = [...names, ...measures].filter((name) => ![subject, time, response].includes(name));
  const unused = needs.covariates === "unused";
  const covariates = [
    ...(set("covariate-fields", "covariates", { offered: free, unused }) ?? []),
    ...(add("covariate-fields", "columns.terms", properties.covariates, { unused }) ?? "").split("\n"),
  ]
    .map((term) => term.trim())
    .filter(Boolean);

  const isTaken = (name) => measure && !fields.get("measure").unused && name === guess.parameter.column;
  set("row-fields", "where", { kind: "filters", keys: names.filter((name) => !isTaken(name)), read: unwrapped });
  const shownFirst = [needs.group !== "unused" && group, family === "binomial" && response].filter(Boolean);
  const keys = [...new Set([...names, ...shownFirst])];
  set("row-fields", "levels", {
    kind: "orders",
    keys,
    shownFirst,
    read: (levels) => filled(Object.entries(levels)),
  });
  set("row-fields", "subject_within", { offered: names, blank: "none" });

  const scope = JSON.stringify([layout, layout === "wide" ? null : time]);
  const choice = choices.get("columns.time_values");
  const times = timesOf(choice?.scope === scope ? choice.value : null, scope);
  const read = (_, refuse) => timeValues(times, refuse);
  set("time-fields", "time_values", { kind: "times", scope, implied: times, times, read });

  // With every label's time given, the service could no longer tell their unit.
  const unit = set("layout-fields", "time_unit", {
    implied: times.entries.length && times.isCounted ? times.unit : undefined,
  });
  const origin = set("layout-fields", "time_origin", { offered: [...new Set(["first", "calendar", ...names])] });
  for (const name of ["date_order", "time_format"]) set("layout-fields", name);
  const transform = set("layout-fields", "transform", { blank: "none" });

  const limit = { suggested: names, blank: "none", scope: responseScope };
  const extras = {
    detection_limit: limit,
    upper_limit: limit,
    censored: { offered: names, blank: "none" },
    angle_period: { blank: "none", scope: responseScope },
    recode: {
      kind: "replacements",
      keys: columns.map(({ name }) => name),
      read: (all) => filled(Object.entries(all)),
    },
    numeric: { offered: free },
    per_subject: { offered: free },
  };
  for (const name of Object.keys(properties)) {
    if (name !== "exposure" && !fields.has(`columns.${name}`)) set("correction-fields", name, extras[name]);
  }

  const isDate = columns.some(({ name, type }) => name === time && type === "date");
  const numbers = columns.filter(({ type }) => type === "number").map(({ name }) => name);
  return {
    layout,
    names,
    free,
    response,
    covariates,
    group: needs.group === "unused" ? undefined : group,
    groups: group && needs.group !== "unused" && known.view?.group === group ? known.view.groups : [],
    visits: times.rows.filter(({ text }) => text).map(({ label }) => label),
    outcomes: layout === "wide" ? measures : names.filter((name) => ![subject, time, group].includes(name)),
    numeric: layout === "wide" ? measures : numbers,
    // A number that was typed in one unit means nothing in another.
    timeScope: JSON.stringify([scope, origin ?? null, (isDate ? unit : times.unit) ?? null]),
    responseScope: JSON.stringify([responseScope, transform ?? null, family ?? null]),
  };
}

/** Offer the measures of a table that holds several, with the commonest chosen. */
function addMeasure(add, { parameter, like_parameter: alike }, by) {
  if (!(parameter?.values.length > 1)) return undefined;
  const words = parameter.values.map(({ value, label, rows }) => [
    value,
    `${value}${label ? `: ${label}` : ""} (${counted(rows, "row")})`,
  ]);
  return add(
    "parameter",
    "measure",
    { type: "string" },
    {
      label: `Measure (${parameter.column})`,
      about: "The table holds several measures. This keeps the rows of one.",
      offered: words.map(([value]) => value),
      words: new Map(words),
      blank: "all, pooled",
      implied: parameter.values[0].value,
      unused: by === parameter.column || alike.includes(by),
    },
  );
}
