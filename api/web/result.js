// Follow a job to its end, and show its report.

import { get, getText, post } from "./api.js";
import { byId, download, latest } from "./dom.js";

const PASSING = [0, 429, 502, 503, 504];
const ENDINGS = { succeeded: "", failed: "The job failed.", cancelled: "The job was cancelled." };
const frame = byId("report");

/** Show the job with this id, or nothing for null. `onChange` is told when its status changes. */
export const showJob = latest("result-problem", async (signal, id, onChange) => {
  byId("result").hidden = !id;
  for (const part of ["report", "result-actions", "waiting"]) byId(part).hidden = true;
  if (!id) return;
  const path = `v1/jobs/${id}`;
  byId("cancel").onclick = () =>
    post(`${path}/cancel`).catch((error) => (byId("result-problem").textContent = error.message));
  byId("job-status").textContent = "";
  byId("result-title").focus();
  let job, page;
  try {
    job = await follow(path, signal, onChange);
    byId("job-status").textContent = "Drawing the report…";
    byId("progress").removeAttribute("value");
    page = await getText(`${path}/report`, { signal });
  } finally {
    if (!signal.aborted) {
      byId("job-status").textContent = page ? ENDINGS[job.status] : "";
      byId("waiting").hidden = true;
    }
  }
  const name = `curvecheck-${job.test}-${id.slice(4, 12)}`;
  byId("download").onclick = () => download(`${name}.html`, "text/html", page);
  byId("download-json").onclick = () =>
    download(`${name}.json`, "application/json", JSON.stringify(job, null, 2));
  byId("print").onclick = () => frame.contentWindow.print();
  // A link could not carry the key, so the page goes in as text. The frame runs no scripts.
  frame.onload = () => {
    fitFrame();
    byId("result-title").focus({ preventScroll: true });
    byId("result").scrollIntoView();
  };
  frame.srcdoc = page;
  frame.hidden = byId("result-actions").hidden = false;
});

async function follow(path, signal, onChange) {
  let job;
  while (!job?.finished_at) {
    const before = job?.status;
    try {
      job = await get(path, { query: { wait: job ? 0.5 : 0 }, signal });
    } catch (error) {
      if (signal.aborted || !job || !PASSING.includes(error.status)) throw error;
      byId("job-status").textContent = "The service is not answering. Trying again…";
      await new Promise((resume) => setTimeout(resume, 2000));
      continue;
    }
    if (job.status !== before) onChange();
    showProgress(job);
  }
  return job;
}

function showProgress({ test, status, progress }) {
  const text = status === "queued" ? "Waiting for a worker…" : `Running ${test}…`;
  // Setting the same text again would make a screen reader repeat it.
  if (byId("job-status").textContent !== text) byId("job-status").textContent = text;
  byId("waiting").hidden = false;
  if (progress.done) byId("progress").value = progress.done / progress.total;
  else byId("progress").removeAttribute("value");
}

function fitFrame() {
  const content = frame.contentDocument?.body;
  if (content) frame.height = Math.ceil(content.getBoundingClientRect().height) + 1;
}

addEventListener("resize", fitFrame);
