// Follow a job to its end, and show its report.

import { get, getText, post } from "./api.js";
import { byId, download, patch, steady } from "./dom.js";
import { inPageWords, latest, showProblem } from "./messages.js";
import { progressOf } from "./words.js";

const PASSING = [0, 429, 502, 503, 504];
const ENDINGS = { succeeded: "", failed: "The job failed.", cancelled: "The job was cancelled." };
const frame = byId("report");

/** Show the job with this id, or nothing for null. `onChange` is told when its status changes. */
export const showJob = latest("result-problem", async (signal, id, onChange) => {
  steady(() => {
    byId("result").hidden = !id;
    for (const part of ["report", "result-actions", "waiting"]) byId(part).hidden = true;
  });
  if (!id) return;
  const path = `v1/jobs/${id}`;
  byId("cancel").onclick = () => post(`${path}/cancel`).catch((error) => showProblem("result-problem", error));
  say("");
  byId("result-title").focus();
  let job, page;
  try {
    job = await follow(path, signal, onChange);
    say("Drawing the report…");
    byId("progress").removeAttribute("value");
    page = await getText(`${path}/report`, { signal });
  } finally {
    if (!signal.aborted) {
      say(page ? ENDINGS[job.status] : "");
      steady(() => (byId("waiting").hidden = true));
    }
  }
  const name = `curvecheck-${job.test}-${id.slice(4, 12)}`;
  byId("download").onclick = () => download(`${name}.html`, "text/html", page);
  byId("download-json").onclick = () => download(`${name}.json`, "application/json", JSON.stringify(job, null, 2));
  byId("print").onclick = () => frame.contentWindow.print();
  // A link could not carry the key, so the page goes in as text. The frame runs no scripts.
  frame.onload = () => {
    if (signal.aborted) return;
    for (const message of frame.contentDocument.querySelectorAll("#warnings li, .failed #answer")) {
      message.textContent = inPageWords(message.textContent);
    }
    steady(() => {
      frame.hidden = byId("result-actions").hidden = false;
      fitFrame();
    });
    // Someone who has gone back to the form meanwhile is left there.
    if (!byId("result").contains(document.activeElement) && document.activeElement !== document.body) return;
    byId("result-title").focus({ preventScroll: true });
    byId("result").scrollIntoView();
  };
  frame.srcdoc = page;
});

async function follow(path, signal, onChange) {
  const opened = performance.now();
  let job;
  while (!job?.finished_at) {
    const before = job?.status;
    try {
      job = await get(path, { query: { wait: job ? 0.5 : 0 }, signal });
    } catch (error) {
      if (signal.aborted || !job || !PASSING.includes(error.status)) throw error;
      say("The service is not answering. Trying again…");
      await new Promise((resume) => setTimeout(resume, 2000));
      continue;
    }
    if (job.status !== before) onChange();
    if (!job.finished_at) showProgress(job, Math.round((performance.now() - opened) / 1000));
  }
  return job;
}

const say = (status) => steady(() => patch(byId("job-status"), status));

function showProgress(job, seconds) {
  const { test, status, progress } = job;
  say(status === "queued" ? "Waiting for a worker…" : `Running ${test}…`);
  steady(() => (byId("waiting").hidden = false));
  patch(byId("count"), [progressOf(job), `${seconds} s`].filter(Boolean).join(" · "));
  if (progress.done) byId("progress").value = progress.done / progress.total;
  else byId("progress").removeAttribute("value");
}

function fitFrame() {
  const content = frame.contentDocument?.body;
  if (content) frame.height = Math.ceil(content.getBoundingClientRect().height) + 1;
}

addEventListener("resize", fitFrame);
