// What stands above Run: what will be analysed, and which choices will not be used.

import { choices } from "./choices.js";
import { wordsFor } from "./controls.js";
import { isEmpty } from "./fields.js";
import { cellOf, choiceOf, counted, listOf } from "./words.js";

const percent = (share) => `${Number((100 * share).toPrecision(6))}%`;
const signed = (number) => String(Number(number.toPrecision(6))).replace(/^-/, "−");

/** `view` is the service's reading of the columns, if that is at hand. */
export function sentenceOf({ task, question, fields }, request, view) {
  const asked = `“${question.text}”`;
  const level = `at the ${percent(request.alpha ?? fields.get("alpha").default)} level.`;
  if (task === "scenario") return `${asked} will be asked of data simulated from ${request.scenario}, ${level}`;
  const { columns, options } = request;
  const opening = {
    power: `A trial will be sized for ${asked} from a pilot of`,
    placebo: `False alarms of ${asked} will be counted on placebos of`,
  };
  const clauses = [
    `${opening[task] ?? `${asked} will be asked of`} ${valuesOf(request, view, question)}`,
    columns.transform && `as ${choiceOf("transform", columns.transform)}s`,
    columns.family && familyOf(columns, view),
    rowsOf(columns),
    columns.cluster && `clustered by ${columns.cluster}`,
    groupsOf(request, view, question),
    columns.covariates && `with the covariates ${listOf(columns.covariates)}`,
    options.formula && `by the model ${options.formula}`,
    timesOf(columns, view),
    options.at !== undefined &&
      (options.at === "average" ? "averaged over the visits" : `with the main comparison at ${options.at}`),
    task === "power" && aimOf(request, fields),
    options.alternative &&
      options.alternative !== "two-sided" &&
      `to show ${choiceOf("alternative", options.alternative)}`,
    options.margin !== undefined && `with a margin of ${signed(options.margin)}`,
  ];
  return `${clauses.filter(Boolean).join(", ")}, ${level}`;
}

function valuesOf({ columns, options, by, responses }, view, { needs, test }) {
  if (responses) return `each of ${listOf(responses)}`;
  const { measure, response = columns.response ?? "the values" } = view?.variables ?? {};
  if (by) return `${response} for each ${by}`;
  if (!view) return response;
  const { observations, subjects, censored } = view.sample;
  // A model can lose a constant baseline, or rows to its own columns' gaps. Some tests fill such gaps.
  const canLose = options.formula || test.options.properties?.drop_fixed_baseline;
  const canGain = needs.covariate_gaps && view.sample.dropped_rows;
  const count = `${canLose ? "up to " : canGain ? "at least " : ""}${counted(observations, "value")}`;
  const what = measure ? ` of ${measure} in ${response}` : response === "value" ? "" : ` of ${response}`;
  const bounds = censored.below + censored.above ? ` (${censored.below + censored.above} beyond a limit)` : "";
  return `${count}${what}${bounds} from ${counted(subjects, "subject")}`;
}

function familyOf({ family, exposure }, view) {
  if (family === "poisson") return `as counts${exposure ? ` per ${exposure}` : ""}`;
  return view ? `with ${view.variables.event ?? 1} as the event` : "as events";
}

function rowsOf({ where = {} }) {
  const conditions = Object.entries(where).map(
    ([name, values]) => `${name} is ${listOf([values].flat().map(cellOf), "or")}`,
  );
  return conditions.length && `in the rows where ${conditions.join(" and ")}`;
}

function groupsOf({ columns: { group }, options }, view, { needs }) {
  const reference = options.reference ?? (needs.imputes ? view?.later_control : null) ?? view?.groups[0];
  return group && `by ${group}${reference === undefined ? "" : ` with ${reference} as the reference`}`;
}

function timesOf(columns, view) {
  const {
    time = columns.time ?? "time",
    time_unit: unit = columns.time_unit,
    time_values: read,
  } = view?.variables ?? {};
  const labels = Object.entries(read ?? columns.time_values ?? {});
  const timed = labels.filter(([, at]) => at !== null).map(([label, at]) => `${label} = ${signed(at)}`);
  const left = labels.filter(([, at]) => at === null).map(([label]) => label);
  const range = view ? ` from ${view.time_range.map(signed).join(" to ")}` : "";
  const details = [timed.length && listOf(timed), left.length && `without ${listOf(left)}`]
    .filter(Boolean)
    .join("; ");
  return `over ${time}${range}${unit ? `${view ? "" : " in"} ${unit}` : ""}${details && ` (${details})`}`;
}

function aimOf({ difference, wanted_power: power }, fields) {
  const effect =
    difference === undefined ? "the pilot's own effect" : `a difference of ${signed(difference)} between two arms`;
  return `for ${percent(power ?? fields.get("wanted_power").default)} power to detect ${effect}`;
}

/** Name the choices, or the parts of them, that do not apply now. They return when they do. */
export function setAside({ fields, task }) {
  const guessed = [...fields.values()].filter(({ unused, isChosen }) => unused && !isChosen);
  const all = [...choices, ...guessed.map((field) => [field.name, field])];
  return all.flatMap(([name, { label, value }]) => {
    const field = fields.get(name);
    if (name === "task" || (task === "scenario" && /^columns\.|^measure$/.test(name))) return [];
    const isUsed = field?.isChosen && !field.unused;
    const used = !isUsed ? [] : field.times ? field.times.rows.map((row) => row.label) : partsOf(field.value);
    const lost = partsOf(value).filter((part) => !used.includes(part));
    const words = lost.map((part) => (name === "measure" ? part : wordsFor(field ?? { name }, part)));
    return lost.length ? `${label.replace(" (optional)", "")}: ${listOf(words)}` : [];
  });
}

export function partsOf(value) {
  if (isEmpty(value) || value === false) return [];
  if (Array.isArray(value))
    return value.map((item) => (typeof item === "object" ? item.label || "one with no name" : item));
  if (Array.isArray(value.entries) && "unit" in value) return value.entries.map(({ label }) => label);
  return typeof value === "object" ? Object.keys(value).filter((key) => !isEmpty(value[key])) : [value];
}

/** Say where the question and the columns do not fit each other. */
export function adviceOn({ question: { needs }, fields }, view) {
  const cluster = fields.get("columns.cluster");
  return [
    cluster?.unused &&
      cluster.value &&
      "This question takes no cluster, so every subject will count as independent.",
    needs.design === "common" &&
      view?.sample.design === "irregular" &&
      "This question needs subjects who share their times, and these times are irregular.",
    !needs.families &&
      fields.get("columns.family")?.value &&
      "This question needs a measured response, and not a count or a yes or no.",
  ].filter(Boolean);
}
