// Step 2: confirm which column plays which part, with a picture of the curves to judge by.

import { get } from "./api.js";
import { byId, counted, element, latest, showList } from "./dom.js";
import { field, markingFaults, ticked, ticksFor, valuesIn } from "./fields.js";
import { showCurves } from "./plot.js";
import { chosenTimes, clearTimes, setUpTimes, showTimes } from "./times.js";

const PARTS = {
  subject: "Subject",
  time: "Time",
  response: "Response",
  group: "Group (optional)",
  cluster: "Cluster (optional)",
};
// The API's name for the subject of a wide table whose rows have no labels.
const ROW_NUMBER = "row";
const SETTINGS = ["where", "subject_within", "levels"];
const NEW_NAMES = {
  wide: {
    time: "What to call the times in the columns' names.",
    response: "What to call the values, or which run of columns to use if there are several.",
  },
  transposed: {
    subject: "What to call the subjects, of which each column holds one.",
    response: "What to call the values.",
    group: "What to call the groups, if the headings name them.",
  },
};
// Changing one of these gives other labels, so the times of the old ones no longer apply.
const TIME_FIELDS = ["columns.time", "columns.wide", "columns.transposed"];
let guess;

/** Return the columns that play a part, without the settings, which may be half written. */
export function chosenParts() {
  const { covariates: terms = [] } = valuesIn(byId("term-fields"));
  const covariates = [...new Set([...ticked(byId("covariates")), ...terms])];
  return { ...valuesIn(byId("column-fields")), ...(covariates.length && { covariates }) };
}

/** Return the request's `columns`, as the form has them. */
export function chosenColumns() {
  const { covariates, parameter, ...columns } = valuesIn(byId("columns"));
  if (parameter) columns.where = { ...columns.where, [guess.parameter.column]: parameter };
  if (guess.transposed) columns.transposed ??= false;
  const times = chosenTimes();
  return { ...columns, ...chosenParts(), ...(times && { time_values: times }) };
}

/** Fill the step for a data set. `onChange` is told the sample that the columns give, or null. */
export function showColumns(contract, data, onChange) {
  ({ guess } = data);
  const { properties } = contract.components.schemas.Columns;
  const own = [...Object.keys(PARTS), ...SETTINGS, "covariates", "time_values", "family", "exposure"];
  const more = Object.keys(properties).filter((name) => !own.includes(name));
  const names = data.columns.map(({ name }) => name);
  const extras = {
    transform: { blank: "none" },
    subject_within: { enum: names, blank: "none" },
    censored: { enum: names, blank: "none" },
    family: {
      enum: ["binomial", "poisson"],
      blank: "a measurement",
      description: "Events give risks and odds ratios, and counts give rates and rate ratios.",
    },
    exposure: { enum: names, blank: "none", description: "How long each row was observed for." },
  };
  const setting = (name) => field(`columns.${name}`, { ...properties[name], ...extras[name] });
  byId("more-column-fields").replaceChildren(...more.map(setting));
  byId("family-fields").replaceChildren(setting("family"), setting("exposure"));
  offerExposure();
  byId("row-fields").replaceChildren(...SETTINGS.map(setting));
  const description = "Powers and interactions, such as `age^2` or `dose:sex`.";
  byId("term-fields").replaceChildren(
    field("columns.covariates", { type: "array", description }, "Further terms"),
  );
  byId("field-columns.wide").checked = guess.wide;
  byId("field-columns.transposed").checked = guess.transposed;
  byId("standard").textContent = guess.standard ? `The table is laid out as in ${guess.standard}.` : "";
  showParameter(guess.parameter);
  showParts(properties, names, guess);
  byId("covariates").replaceChildren();
  offerCovariates(data);
  clearTimes();
  setUpTimes(() => drawCurves(data, onChange));
  const time = data.columns.find(({ name }) => name === guess.time);
  byId("more-columns").open = guess.wide || guess.transposed || time?.type === "date";

  byId("columns").onchange = ({ target }) => {
    if (TIME_FIELDS.includes(target.name)) clearTimes();
    if (TIME_FIELDS.slice(1).includes(target.name)) {
      const { time, response, ...kept } = chosenParts();
      const guessed = guess.wide ? "wide" : guess.transposed ? "transposed" : undefined;
      showParts(properties, names, layout() === guessed ? { ...kept, ...guess } : kept);
    }
    if (target.closest("#covariates")) return onChange();
    offerExposure();
    offerCovariates(data);
    drawCurves(data, onChange);
  };
  drawCurves(data, onChange);
}

const layout = () => ["transposed", "wide"].find((name) => byId(`field-columns.${name}`).checked);

/** Offer the measures of a table that holds several, with the commonest chosen. */
function showParameter(parameter) {
  byId("parameter").replaceChildren();
  if (!(parameter?.values.length > 1)) return;
  const schema = {
    enum: parameter.values.map(({ value }) => value),
    blank: "all, pooled",
    description: "The table holds several measures. This keeps the rows of one.",
  };
  const made = field("parameter", schema, `Measure (${parameter.column})`);
  const select = made.querySelector("select");
  parameter.values.forEach(({ value, label, rows }, place) => {
    select.options[place + 1].text = `${value}${label ? `: ${label}` : ""} (${counted(rows, "row")})`;
  });
  select.selectedIndex = 1;
  byId("parameter").append(made);
}

function showParts(properties, names, chosen) {
  const newNames = NEW_NAMES[layout()] ?? {};
  const fields = Object.entries(PARTS).map(([part, label]) => {
    const path = `columns.${part}`;
    if (part in newNames) {
      const made = field(path, { type: "string", description: newNames[part] }, label);
      made.querySelector("input").value = chosen[part] ?? (part === "subject" ? part : "");
      return made;
    }
    const numbered = layout() === "wide" && part === "subject" && !names.includes(ROW_NUMBER);
    const made = field(
      path,
      {
        enum: numbered ? [...names, ROW_NUMBER] : names,
        blank: label.includes("optional") ? "none" : "choose a column",
        description: properties[part].description.replace(/\s*Optional with `wide`\./, ""),
      },
      label,
    );
    const select = made.querySelector("select");
    select.value = chosen[part] ?? "";
    select.selectedIndex = Math.max(select.selectedIndex, 0);
    return made;
  });
  byId("column-fields").replaceChildren(...fields);
}

function offerExposure() {
  const [exposure, isCount] = [byId("field-columns.exposure"), byId("field-columns.family").value === "poisson"];
  exposure.closest(".field").hidden = !isCount;
  if (!isCount) exposure.value = "";
}

function offerCovariates(data) {
  const { subject, time, response, covariates = [] } = chosenParts();
  const free = data.columns.filter(({ name }) => ![subject, time, response].includes(name));
  const boxes = ticksFor(free.map(({ name }) => name), covariates);
  const none = element("p", { className: "hint" }, "The table has no other columns.");
  byId("covariates").replaceChildren(...(boxes.length ? boxes : [none]));
}

const drawCurves = latest("columns-problem", async (signal, data, onChange) => {
  const figure = byId("curves");
  onChange(null);
  showList("columns-warnings", []);
  figure.ariaBusy = "true";
  let view;
  try {
    view = await markingFaults(byId("columns"), () => fetchCurves(data, signal));
    if (!view) return;
  } finally {
    if (!signal.aborted) {
      figure.ariaBusy = "false";
      figure.replaceChildren();
    }
  }
  const { subjects, observations, design } = view.sample;
  const times = design === "common" ? "shared" : "irregular";
  const size = `${counted(subjects, "subject")}, ${counted(observations, "observation")}, ${times} times.`;
  showCurves(figure, view.figure.panels[0], `${size} ${view.figure.caption}`);
  // The file's own warnings stand in the step before.
  const known = data.warnings.map(({ message }) => message);
  const messages = view.warnings.map(({ message }) => message);
  showList("columns-warnings", messages.filter((message) => !known.includes(message)));
  showTimes(view.variables.time_values);
  onChange(view.sample);
});

async function fetchCurves(data, signal) {
  const { covariates, ...columns } = chosenColumns();
  if (!columns.subject || !(layout() || (columns.time && columns.response))) return undefined;
  const asText = (value) => (typeof value === "object" ? JSON.stringify(value) : value);
  const query = Object.fromEntries(Object.entries(columns).map(([name, value]) => [name, asText(value)]));
  try {
    return await get(`v1/datasets/${data.id}/curves`, { query, signal });
  } catch (error) {
    if (!error.fields?.includes("columns.time_values")) throw error;
    const { time_values: times } = await get(`v1/datasets/${data.id}/times`, { query, signal });
    showTimes(times, { proposal: true });
    error.message = "Some labels do not tell their time. Give it below, or leave it empty to leave them out.";
    throw error;
  }
}
