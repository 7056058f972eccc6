// The lists of earlier jobs and of stored tables.

import { erase, get } from "./api.js";
import { known } from "./choices.js";
import { byId, h, patch, steady } from "./dom.js";
import { inPageWords, latest } from "./messages.js";
import { counted, listOf, progressOf } from "./words.js";

const PAGE = 10;
const REFRESH = 2000;
const WHEN = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
let wanted = PAGE;
let oldest, timer, onErased;

/** `onTableErased` is told the id of each table that the user erases. */
export function setUpHistory(onTableErased) {
  onErased = onTableErased;
  byId("older").onclick = async () => {
    const count = byId("jobs").children.length;
    wanted = count + PAGE;
    await showHistory();
    byId("jobs").children[count]?.querySelector("a").focus({ preventScroll: true });
  };
}

export function forgetHistory() {
  clearTimeout(timer);
  [wanted, oldest] = [PAGE, undefined];
  patch(byId("jobs"));
  patch(byId("tables"));
}

/** Show the newest jobs, down to the oldest that was shown before, and again while any is unfinished. */
export const showHistory = latest("history-problem", async (signal) => {
  clearTimeout(timer);
  timer = setTimeout(showHistory, 5 * REFRESH);
  const jobs = [];
  const isNeeded = (job, place) => place < wanted || job.created_at >= oldest;
  let cursor;
  do {
    const page = await get("v1/jobs", {
      query: { limit: Math.min(wanted + PAGE, 1000), ...(cursor && { cursor }) },
      signal,
    });
    jobs.push(...page.items);
    cursor = page.next_cursor;
  } while (cursor && jobs.every(isNeeded));
  const shown = jobs.filter(isNeeded);
  if (wanted > PAGE) oldest = shown.at(-1)?.created_at;
  steady(() => {
    patch(byId("jobs"), shown.map(jobItem));
    byId("history").hidden = !shown.length;
    byId("older").hidden = shown.length === jobs.length;
  });
  clearTimeout(timer);
  if (shown.some((job) => !job.finished_at)) timer = setTimeout(showHistory, REFRESH);
});

function jobItem(job) {
  const notes = [job.test, job.metadata.label, job.metadata.file].filter((note) => typeof note === "string");
  const title = job.measure ? `${job.measure}: ${job.question}` : job.question;
  const when = WHEN.format(new Date(job.created_at));
  const outcome = job.result?.conclusion ?? (job.error ? inPageWords(job.error.detail) : "");
  const onclick = () => confirm(`Delete “${title}” and its report for good?`) && deleteJob(job.id);
  return h(
    "li",
    { key: job.id },
    h("a", { href: `#${job.id}` }, title),
    h("button", { class: "link", "aria-label": `Delete ${title} of ${when}`, onclick }, "Delete"),
    h("small", {}, [when, ...notes].join(" · ")),
    h(
      "p",
      {},
      job.status !== "succeeded" && [h("b", {}, job.status), " "],
      job.status === "running" ? progressOf(job) : outcome,
    ),
  );
}

const deleteJob = latest("history-problem", async (_, id) => {
  await erase(`v1/jobs/${id}`);
  if (location.hash === `#${id}`) history.pushState(null, "", location.pathname);
  dispatchEvent(new Event("jobdeleted"));
  await showHistory();
  byId("history-title").focus({ preventScroll: true });
});

export const showTables = latest("tables-problem", async (signal) => {
  const { items, next_cursor: more } = await get("v1/datasets", { signal });
  steady(() => {
    patch(
      byId("tables"),
      items.map(tableItem),
      more && h("li", {}, h("small", {}, "Older tables appear as these are erased.")),
    );
    byId("stored").hidden = !items.length;
  });
});

function tableItem({ id, rows, columns, expires_at: expiry }) {
  const title =
    id === known.data?.id
      ? known.data.file
      : listOf(
          columns.map(({ name }) => name),
          "and",
          5,
        );
  const onclick = () => confirm(`Erase “${title}” for good? Jobs that still need it will fail.`) && eraseTable(id);
  return h(
    "li",
    { key: id },
    h("span", {}, title),
    h("button", { class: "link", "aria-label": `Erase ${title}`, onclick }, "Erase"),
    h("small", {}, `${counted(rows, "row")} · kept until ${WHEN.format(new Date(expiry))}`),
  );
}

const eraseTable = latest("tables-problem", async (_, id) => {
  await erase(`v1/datasets/${id}`);
  onErased(id);
  await showTables();
});
