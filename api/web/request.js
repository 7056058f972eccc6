// From the form to the request that is sent, and from a refusal's fix back to the form.

import { Problem } from "./api.js";
import { choose, known } from "./choices.js";
import { filled, isEmpty, sentValue } from "./fields.js";
import { TASKS, currentForm } from "./form.js";
import { withTimes } from "./times.js";
import { listOf } from "./words.js";

// These are not fields of a request under their own names.
const APART = ["task", "question", "measure"];

/** Return what the fields in use under a name, such as `options`, hold. With none, the request's own. */
export function sectionOf({ fields }, section = "") {
  const own = [...fields.values()].filter(({ name, unused }) => {
    return !unused && !APART.includes(name) && name.split(".").slice(0, -1).join() === section;
  });
  return filled(own.map((field) => [field.name.split(".").at(-1), sentValue(field)]));
}

/** Return the request's `columns`. Those `toDraw` keep the measure and the response that a screen leaves open. */
export function columnsOf(form, { toDraw = false } = {}) {
  const { terms = [], ...columns } = sectionOf(form, "columns");
  const [measure, response] = ["measure", "columns.response"].map((name) => form.fields.get(name));
  if (terms.length) columns.covariates = [...new Set([...(columns.covariates ?? []), ...terms])];
  if (measure?.value && (toDraw || !measure.unused)) {
    columns.where = { ...columns.where, [known.data.guess.parameter.column]: measure.value };
  }
  if (toDraw && response.value) columns.response = response.value;
  return columns;
}

/** Return the request that the form shows, or throw a problem that says what it still lacks. */
export function requestOf(form) {
  const { task, question } = form;
  const options = { ...filled(Object.entries(question.options)), ...sectionOf(form, "options") };
  const request = { test: question.test.name, options, ...sectionOf(form), metadata: sectionOf(form, "metadata") };
  if (TASKS[task].schema) request.kind = task;
  if (task === "scenario") return { ...request, settings: sectionOf(form, "settings") };
  Object.assign(request, { dataset_id: known.data.id, columns: columnsOf(form) });
  request.metadata.file = known.data.file;
  checkWhole(form, request);
  return request;
}

function checkWhole({ task, question, fields, table }, { columns, options, difference, by, responses }) {
  const lacks = (name, message, fixes) => {
    throw new Problem(message, { fields: [name], fixes });
  };
  for (const part of table.layout === "long" ? ["subject", "time", "response"] : ["subject"]) {
    if (!columns[part] && !fields.get(`columns.${part}`).unused)
      lacks(`columns.${part}`, `Choose the ${part} in step 2.`);
  }
  const open = fields.get("columns.time_values").times.rows.filter((row) => row.isOpen);
  if (open.length) {
    const times = Object.fromEntries(open.map(({ label, text }) => [label, text]));
    const verb = open.every(({ text }) => !text) ? "Leave out" : "Use the times shown for";
    const labels = listOf(open.map(({ label }) => `"${label}"`));
    const fixes = [{ label: `${verb} ${labels}`, columns: { time_values: times }, reading: {} }];
    lacks("columns.time_values", `Give or confirm the time of ${labels} in step 2.`, fixes);
  }
  // Without one the test would run, and answer another question. A study can deal groups of its own.
  if (question.needs.group === "required" && !columns.group && task !== "placebo" && difference === undefined) {
    const other = fields.has("difference") ? "give a difference to detect" : "ask another question";
    lacks("columns.group", `This question needs a group. Choose the group in step 2, or ${other}.`);
  }
  if (question.needs.covariates === "required" && !columns.covariates && !options.formula) {
    lacks("columns.covariates", "This question needs covariates. Tick them in step 2, or ask another question.");
  }
  if (task === "screen" && !by && !responses) {
    lacks("responses", "Tick the outcomes to screen, or choose the column that names them.");
  }
}

/** Make a fix's settings the user's own choices, so that the controls show them. */
export function applyFix({ columns, reading }) {
  const settings = Object.entries({ columns, reading }).flatMap(([section, values]) =>
    Object.entries(values).map(([name, value]) => [`${section}.${name}`, value]),
  );
  for (const [name, value] of settings) {
    // One setting can change which fields there are.
    const { fields } = currentForm();
    const field = fields.get(name);
    if (name === "columns.where") applyFilters(fields, value);
    else if (field?.kind === "times")
      choose(
        field,
        withTimes(
          field.times,
          Object.entries(value).map(([label, time]) => [label, String(time ?? "")]),
        ),
      );
    else if (field) choose(field, field.kind === "text" ? String(value ?? "") : value);
  }
}

function applyFilters(fields, where) {
  const cells = (values) => [values].flat().map((value) => (isEmpty(value) ? null : String(value)));
  const filters = new Map(Object.entries(where).map(([name, values]) => [name, cells(values)]));
  const [measure, column] = [fields.get("measure"), known.data.guess.parameter?.column];
  if (measure && filters.has(column)) {
    const [value, ...others] = filters.get(column);
    const isOne = !others.length && measure.offered.includes(value);
    if (isOne) filters.delete(column);
    choose(measure, isOne ? value : null);
  }
  choose(fields.get("columns.where"), Object.fromEntries(filters));
}
