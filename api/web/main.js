// Start the page, ask for a key if one is needed, and join the steps.

import { get, key, post } from "./api.js";
import { changed, known, onChange } from "./choices.js";
import { forgetTable, readAsShown, setUpData } from "./data.js";
import { byId, steady } from "./dom.js";
import { drawForm } from "./draw.js";
import { TASKS, currentForm, questionsOf } from "./form.js";
import { forgetHistory, setUpHistory, showHistory, showTables } from "./history.js";
import { latest } from "./messages.js";
import { catchUp, retry } from "./preview.js";
import { applyFix, requestOf } from "./request.js";
import { showJob } from "./result.js";

// Typing sends no request until it pauses.
const PAUSE = 150;

const start = latest("start-problem", async () => {
  const catalogue = await get("v1/tests");
  const [contract, sources] = await Promise.all([get("openapi.json"), get("v1/scenarios")]);
  known.service = {
    schemas: contract.components.schemas,
    reading: contract.paths["/v1/datasets"].post.parameters.filter((one) => one.in === "query"),
    questions: questionsOf(catalogue),
    sources,
  };
  byId("key-form").hidden = true;
  byId("forget-key").hidden = !key.get();
  byId("workspace").hidden = false;
  changed();
  if (byId("key").value) byId("choose").focus();
  byId("key").value = "";
  openJob();
  showHistory();
  showTables();
  // The table that is open may belong to the key before.
  await readAsShown(true);
});

key.onRefused = (refused) => {
  if (!refused && !byId("key-form").hidden) return;
  const hasWorked = !byId("workspace").hidden;
  const words = hasWorked ? "The service no longer takes that key." : "The service does not know that key.";
  byId("key-problem").textContent = refused ? words : "";
  key.forget();
  forgetHistory();
  byId("workspace").hidden = byId("forget-key").hidden = true;
  byId("key-form").hidden = false;
  byId("key").select();
  byId("key").focus();
};

let timer;
onChange(() => {
  steady(() => drawForm(fix));
  clearTimeout(timer);
  timer = setTimeout(catchUp, PAUSE);
});

function fix(chosen) {
  applyFix(chosen);
  readAsShown();
}

// The address names the open job, so that a report can be bookmarked and Back works.
function openJob() {
  showJob(location.hash.match(/^#(job_[0-9a-f]+)$/)?.[1], () => showHistory());
}

async function submit() {
  byId("run").ariaDisabled = "true";
  try {
    await readAsShown();
    retry();
    await catchUp();
    if (byId("analysis").hidden) return;
    const form = currentForm();
    // Without the labels' own times, the form cannot tell whether it shows them all.
    if (form.table && known.labels?.problem && known.labels.problem.status !== 422) throw known.labels.problem;
    const json = requestOf(form);
    if (json.dataset_id) known.data.isUsed = true;
    location.hash = (await post(TASKS[form.task].path, { json })).id;
    known.refusal = null;
  } catch (error) {
    if (error.name !== "Problem") throw error;
    known.refusal = error;
  } finally {
    byId("run").ariaDisabled = "false";
    changed();
  }
}

setUpData(() => {
  // The report that is open belongs to other data.
  history.replaceState(null, "", location.pathname);
  openJob();
});
setUpHistory(forgetTable);
for (const type of ["hashchange", "jobdeleted"]) addEventListener(type, openJob);
byId("analysis").onsubmit = (event) => {
  event.preventDefault();
  // Enter in one of the columns' fields only ends the typing.
  if (document.activeElement.matches("#columns input")) return;
  if (byId("run").ariaDisabled !== "true") submit();
};
byId("no-data").onclick = () => {
  known.isSimulating = true;
  changed();
  byId("questions").querySelector(":checked").focus();
};
byId("key-form").onsubmit = (event) => {
  event.preventDefault();
  key.set(byId("key").value.trim());
  start();
};
byId("forget-key").onclick = () => {
  key.forget();
  location.replace(location.pathname);
};
start();
