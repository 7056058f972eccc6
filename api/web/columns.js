// Step 2: confirm which column plays which part, with a picture of the curves to judge by.

import { get } from "./api.js";
import { byId, counted, element, latest, showList } from "./dom.js";
import { field, markingFaults, valuesIn } from "./fields.js";
import { showCurves } from "./plot.js";

const PARTS = {
  subject: "Subject",
  time: "Time",
  response: "Response",
  group: "Group (optional)",
  cluster: "Cluster (optional)",
};
const WIDE_NAMES = {
  time: "What to call the times in the columns' names.",
  response: "What to call the values, or which run of columns to use if there are several.",
};
// The API's name for the subject of a wide table whose rows have no labels.
const ROW_NUMBER = "row";

/** Return the request's `columns`, as the form has them. */
export function chosenColumns() {
  const { covariates: terms = [], ...parts } = valuesIn(byId("columns"));
  const ticked = [...byId("covariates").querySelectorAll(":checked")].map((box) => box.value);
  const covariates = [...new Set([...ticked, ...terms])];
  return covariates.length ? { ...parts, covariates } : parts;
}

/** Fill the step for a data set. `onChange` is told the sample that the columns give, or null. */
export function showColumns(contract, data, onChange) {
  const { properties } = contract.components.schemas.Columns;
  const more = Object.keys(properties).filter((name) => !(name in PARTS) && name !== "covariates");
  const blanks = { transform: "none" };
  byId("more-column-fields").replaceChildren(
    ...more.map((name) => field(`columns.${name}`, { ...properties[name], blank: blanks[name] })),
  );
  const description = "Powers and interactions, such as `age^2` or `dose:sex`.";
  byId("term-fields").replaceChildren(
    field("columns.covariates", { type: "array", description }, "Further terms"),
  );
  byId("field-columns.wide").checked = data.guess.wide;
  showParts(properties, data, data.guess);
  byId("covariates").replaceChildren();
  offerCovariates(data);
  const time = data.columns.find(({ name }) => name === data.guess.time);
  byId("more-columns").open = data.guess.wide || time?.type === "date";

  byId("columns").onchange = ({ target }) => {
    if (target.name === "columns.wide") {
      const { time, response, ...kept } = chosenColumns();
      showParts(properties, data, target.checked || data.guess.wide ? kept : { ...data.guess, ...kept });
    }
    if (target.closest("#covariates")) return onChange();
    offerCovariates(data);
    drawCurves(data, onChange);
  };
  drawCurves(data, onChange);
}

function showParts(properties, data, chosen) {
  const wide = byId("field-columns.wide").checked;
  const names = data.columns.map(({ name }) => name);
  const fields = Object.entries(PARTS).map(([part, label]) => {
    const path = `columns.${part}`;
    if (wide && part in WIDE_NAMES) {
      const made = field(path, { type: "string", description: WIDE_NAMES[part] }, label);
      made.querySelector("input").value = chosen[part] ?? "";
      return made;
    }
    const numbered = wide && part === "subject" && !names.includes(ROW_NUMBER);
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

function offerCovariates(data) {
  const { subject, time, response, covariates = [] } = chosenColumns();
  const free = data.columns.filter(({ name }) => ![subject, time, response].includes(name));
  const boxes = free.map(({ name }) =>
    element(
      "label",
      { className: "tick" },
      element("input", { type: "checkbox", value: name, checked: covariates.includes(name) }),
      element("bdi", {}, name),
    ),
  );
  const none = element("p", { className: "hint" }, "The table has no other columns.");
  byId("covariates").replaceChildren(...(boxes.length ? boxes : [none]));
}

const drawCurves = latest("columns-problem", async (signal, data, onChange) => {
  const { covariates, ...query } = chosenColumns();
  const figure = byId("curves");
  onChange(null);
  showList("columns-warnings", []);
  figure.ariaBusy = "true";
  let view;
  try {
    if (!query.subject || !(query.wide || (query.time && query.response))) return;
    view = await markingFaults(byId("columns"), () =>
      get(`v1/datasets/${data.id}/curves`, { query, signal }),
    );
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
  onChange(view.sample);
});
