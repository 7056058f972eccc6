// Draw the form, whole, from its fields.

import { choose, known } from "./choices.js";
import { controlFor } from "./controls.js";
import { byId, h, patch } from "./dom.js";
import { TASKS, currentForm } from "./form.js";
import { showList, showProblem } from "./messages.js";
import { showCurves } from "./plot.js";
import { addressesOf, staleIn } from "./preview.js";
import { requestOf } from "./request.js";
import { adviceOn, partsOf, sentenceOf, setAside } from "./summary.js";
import { counted } from "./words.js";

const NEEDED = { group: "a group", cluster: "a cluster", covariates: "covariates" };
const ABOUT_SCREENS = "Ask the question of every outcome, and allow for their number.";

/** `applyFix` is told of the fix whose button was pressed. */
export function drawForm(applyFix) {
  const form = currentForm();
  const { task, question, fields } = form;
  const isStale = Boolean(staleIn(form));
  const current = !isStale && addressesOf(form).view ? known.view : null;
  const view = current?.sample ? current : null;
  let request, lack;
  try {
    request = requestOf(form);
  } catch (error) {
    if (error.name !== "Problem") throw error;
    lack = error;
  }

  const fault = current?.problem ?? current?.refusal;
  const blamed = [lack, fault, known.refusal].flatMap((problem) => problem?.fields ?? []);
  for (const place of document.querySelectorAll("[data-fields]")) {
    const own = [...fields.values()].filter((field) => field.place === place.id);
    patch(
      place,
      own.map((field) => controlFor(field, (value) => choose(field, value), blamed)),
    );
  }
  drawFolds(fields, [current?.problem, known.refusal]);
  drawQuestions(form);
  if (form.table) drawCurves(current, isStale, applyFix);

  byId("analysis").hidden = !(known.data || known.isSimulating);
  byId("no-data").hidden = !byId("analysis").hidden;
  byId("columns").hidden = !form.table;
  byId("study-options").hidden = !TASKS[task].schema;
  const { standard } = known.data?.guess ?? {};
  patch(byId("standard"), standard && `The table is laid out as in ${standard}.`);
  const about = form.scenario ?? known.service.schemas[TASKS[task].schema];
  patch(byId("task-about"), task === "screen" ? ABOUT_SCREENS : about?.description);
  patch(byId("chosen-test"), question.test.name);
  showList("question-warnings", adviceOn(form, view));
  const aside = setAside(form);
  patch(
    byId("set-aside"),
    aside.length && [
      "Set aside, as they do not apply now:",
      h(
        "ul",
        {},
        aside.map((text) => h("li", {}, text)),
      ),
    ],
  );
  patch(byId("summary"), lack?.message ?? sentenceOf(form, request, view));
  byId("summary").classList.toggle("lacking", Boolean(lack));
  patch(byId("run"), TASKS[task].action);
  showProblem("run-problem", known.refusal, applyFix);
}

let [uncovered, hadOpenTimes] = [[], false];

/** Name what is set inside each fold, and open one that has just come to need a look. */
function drawFolds(fields, problems) {
  for (const note of document.querySelectorAll("summary .set")) {
    const isInside = ({ place }) => place && note.closest("details").contains(byId(place));
    const isSet = ({ value, default: usual, unused }) =>
      !unused && (value === false ? usual : partsOf(value).length && value !== usual);
    const set = [...fields.values()].filter((field) => isInside(field) && isSet(field));
    patch(note, set.map(({ label, times }) => (times ? "as you gave them" : label)).join(", "));
  }
  const hasOpenTimes = Boolean(fields.get("columns.time_values")?.times.rows.some((row) => row.isOpen));
  if (hasOpenTimes && !hadOpenTimes) byId("times").open = true;
  if (problems.some((problem) => problem && !uncovered.includes(problem))) {
    for (const control of document.querySelectorAll("details [aria-invalid]"))
      control.closest("details").open = true;
  }
  [uncovered, hadOpenTimes] = [problems, hasOpenTimes];
}

function drawQuestions({ fields }) {
  const radio = (field, value) =>
    h("input", {
      type: "radio",
      name: field.name,
      value,
      checked: field.value === value,
      onchange: () => choose(field, value),
    });
  const [task, asked] = [fields.get("task"), fields.get("question")];
  byId("tasks").hidden = task.offered.length < 2;
  patch(
    byId("tasks"),
    task.offered.map((id) => h("label", { key: id, class: "task" }, radio(task, id), TASKS[id].text)),
  );
  const choice = ({ id, text, test, needs }) => {
    const wants = Object.keys(NEEDED)
      .filter((part) => needs[part] === "required")
      .map((part) => NEEDED[part]);
    if (needs.design === "common") wants.push("shared times");
    const about = wants.length ? `${test.name} · needs ${wants.join(" and ")}` : test.name;
    return h("label", { key: id, class: "question" }, radio(asked, id), h("span", {}, text, h("small", {}, about)));
  };
  const offered = known.service.questions.filter(({ id }) => asked.offered.includes(id));
  patch(byId("main-questions"), offered.filter(({ isFolded }) => !isFolded).map(choice));
  patch(byId("other-questions"), offered.filter(({ isFolded }) => isFolded).map(choice));
}

let pictured;

/** The last picture and its messages stay, dimmed, until the next are there. */
function drawCurves(view, isStale, applyFix) {
  byId("findings").ariaBusy = String(isStale);
  byId("findings").inert = isStale;
  if (isStale && known.view) return;
  showProblem("columns-problem", view?.problem ?? view?.refusal, applyFix);
  // The file's own warnings stand in the step before, and a doubt stands above with its fixes.
  const said = [...known.data.warnings, view?.refusal].map((each) => each?.message).join();
  showList(
    "columns-warnings",
    (view?.warnings ?? []).map(({ message }) => message).filter((text) => !said.includes(text)),
  );
  if (view === pictured) return;
  pictured = view;
  if (!view?.figure) return byId("curves").replaceChildren();
  const { subjects, observations, design } = view.sample;
  const size = `${counted(subjects, "subject")}, ${counted(observations, "observation")}, ${design === "common" ? "shared" : "irregular"} times.`;
  showCurves(byId("curves"), view.figure.panels[0], `${size} ${view.figure.caption}`);
}
