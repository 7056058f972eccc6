// The fields that apply now, each with its value. The controls and the request are both made from these.

import { known } from "./choices.js";
import { addColumns } from "./column-fields.js";
import { fieldOf, inlined } from "./fields.js";

const STUDY = { path: "v1/studies", action: "Start the study" };
// `first` is the question to start on, and `shown` lifts fields out of the fold.
export const TASKS = {
  test: { text: "Analyse the data", path: "v1/jobs", action: "Run the analysis", first: "checkup" },
  screen: { text: "Screen many outcomes", path: "v1/screens", action: "Run the screen", first: "differ" },
  power: {
    ...STUDY,
    text: "Plan a trial's size",
    schema: "PowerStudyRequest",
    shown: ["difference", "shape", "wanted_power", "dropout"],
    first: "model",
  },
  placebo: {
    ...STUDY,
    text: "Count false alarms",
    schema: "PlaceboStudyRequest",
    shown: ["replicates", "calibrations"],
    first: "differ",
  },
  scenario: {
    ...STUDY,
    text: "Simulate",
    schema: "ScenarioStudyRequest",
    shown: ["scenario", "subjects", "visits", "effects", "replicates"],
    first: "covariate",
  },
};
// A study's fields that other parts of the form fill.
const ELSEWHERE = "kind test options columns settings dataset_id data alpha seed webhook metadata".split(" ");
const SHOWN_OPTIONS = ["formula", "at"];

/** Return the service's questions, and then each test that they do not offer whole, in its own words. */
export function questionsOf({ items, questions }) {
  const tests = new Map(items.map((test) => [test.name, { ...test, options: inlined(test.options) }]));
  const isWhole = ({ group, options }) => !group && !Object.keys(options).length;
  const others = items
    .filter(({ name }) => !questions.some((question) => question.test === name && isWhole(question)))
    .map(({ name, question }) => ({ id: name, test: name, text: question, options: {}, isFolded: true }));
  return [...questions, ...others].map((question) => {
    const test = tests.get(question.test);
    return { ...question, test, needs: { ...test.needs, ...(question.group && { group: question.group }) } };
  });
}

/** Return the scenarios or placebos whose null hypothesis is the question's. */
function sourcesFor(task, { test, group }) {
  const suits = (source) => !group || (task === "placebo" && source.compares_groups === (group === "required"));
  return known.service.sources[`${task}s`].filter((source) => source.tests.includes(test.name) && suits(source));
}

function canAsk(task, question) {
  if (["placebo", "scenario"].includes(task)) return sourcesFor(task, question).length > 0;
  return task === "test" || question.test.has_p_value;
}

export function currentForm() {
  const { service, data } = known;
  const fields = new Map();
  const add = (place, name, schema, own) => {
    fields.set(name, { place, ...fieldOf(name, schema, own || {}) });
    return fields.get(name).value;
  };
  for (const { name, schema } of service.reading) add("reading-fields", `reading.${name}`, schema);

  const tasks = data ? Object.keys(TASKS) : ["scenario"];
  const task = add(null, "task", {}, { offered: tasks, implied: tasks[0] });
  const offered = service.questions.filter((question) => canAsk(task, question)).map(({ id }) => id);
  const words = new Map(service.questions.map(({ id, text }) => [id, text]));
  const id = add(null, "question", {}, { offered, words, implied: TASKS[task].first });
  const question = service.questions.find((each) => each.id === id);
  const form = { add, fields, task, question };

  if (task !== "scenario") {
    const by = task === "screen" ? addSplit(form) : undefined;
    form.table = addColumns(form, { needs: question.needs, by, hasResponses: task === "screen" && !by });
    if (task === "screen") addScreen(form, by);
  }
  addOptions(form);
  if (TASKS[task].schema) addStudy(form);
  const { alpha, seed } = service.schemas.PowerStudyRequest.properties;
  add("run-fields", "alpha", alpha);
  add("run-fields", "seed", seed);
  add("run-fields", "metadata.label", { type: "string" }, { blank: "none" });
  return form;
}

function addSplit({ add }) {
  const { columns, guess } = known.data;
  const headings = new Set(guess.wide ? Object.values(guess.runs).flat() : []);
  const offered = columns.map(({ name }) => name).filter((name) => !headings.has(name));
  return add("task-fields", "by", { type: "string" }, { offered, blank: "none", implied: guess.parameter?.column });
}

function addScreen({ add, fields, table }, by) {
  add("task-fields", "adjust", { enum: ["holm", "fdr"], default: "holm" });
  if (by) return;
  const taken = ["cluster", "covariates", "exposure", "subject_within"].flatMap(
    (name) => fields.get(`columns.${name}`)?.value,
  );
  const all = table.outcomes.filter((name) => table.numeric.includes(name) && !taken.includes(name));
  const implied = table.layout === "wide" ? all : [table.response];
  add("task-fields", "responses", { type: "array" }, { offered: table.outcomes, implied, all });
}

function addOptions({ add, task, question, table = {} }) {
  const { test, options: settled } = question;
  const [isStudy, ofTime, ofResponse] = [
    Boolean(TASKS[task].schema),
    { scope: table.timeScope },
    { scope: table.responseScope },
  ];
  const ofGroups = { kind: "each", keys: table.groups };
  const column = { offered: table.names, blank: "none" };
  const ofTable = {
    reference: { offered: table.groups, blank: "the first" },
    tested: { offered: [...new Set(table.covariates)] },
    denoise: { offered: table.covariates?.filter((term) => table.free.includes(term)) },
    at: { ...ofTime, suggested: ["average", ...(table.visits ?? [])] },
    times: ofTime,
    windows: { ...ofTime, blank: "none, or such as 0 to 20, 40 to 60" },
    bandwidth: ofTime,
    bin_width: ofTime,
    margin: { ...ofResponse, blank: "none" },
    deltas: { ...ofResponse, ...ofGroups },
    estimates: { ...ofTime, parts: { label: { blank: "" }, groups: ofGroups } },
    by: { offered: table.free?.filter((name) => name !== table.group) },
    event_time: { ...column, blank: "the visit after the last one seen" },
    strategy: column,
  };
  for (const [name, schema] of Object.entries(test.options.properties ?? {})) {
    // A study names its calibrations itself, and reads no checks.
    if (name in settled || (isStudy && ["calibration", "checks"].includes(name))) continue;
    const own = { ...(table.names && ofTable[name]) };
    if (name === "null") own.scope = schema.description;
    if (name === "fallback") own.isOrdered = true;
    const isShown = test.name !== "checkup" && SHOWN_OPTIONS.includes(name);
    add(isShown ? "question-fields" : "option-fields", `options.${name}`, schema, own);
  }
}

function addStudy(form) {
  const { add, fields, task, question, table } = form;
  const { schema, shown } = TASKS[task];
  const { properties } = known.service.schemas[schema];
  const sources = task === "power" ? [] : sourcesFor(task, question);
  const offered = sources.map(({ name }) => name);
  // Left to itself, a placebo of a table with no groups would test one mean curve.
  const isDealt = question.group === "required" && !table.group;
  const extras = {
    difference: { scope: table?.responseScope, blank: "the pilot's own" },
    effects: { scope: task },
    scenario: { offered, implied: offered[0], default: offered[0] },
    placebo: { offered, ...(isDealt && { implied: "random-groups", default: "random-groups" }) },
  };
  // A difference is between two arms, so it would turn any other question into theirs.
  const hasArms = question.test.compares_arms && question.needs.group !== "unused";
  const applies = {
    difference: () => hasArms,
    shape: () => hasArms && fields.get("difference").value?.trim(),
    calibrations: () => "calibration" in (question.test.options.properties ?? {}),
  };
  for (const name of new Set([...shown, ...Object.keys(properties)])) {
    if (ELSEWHERE.includes(name) || (name in applies && !applies[name]())) continue;
    add(shown.includes(name) ? "task-fields" : "study-fields", name, properties[name], extras[name]);
  }
  form.scenario = sources.find(({ name }) => name === fields.get("scenario")?.value);
  for (const [name, each] of Object.entries(form.scenario ? inlined(form.scenario.settings).properties : {})) {
    add("study-fields", `settings.${name}`, each, { scope: form.scenario.name });
  }
}
