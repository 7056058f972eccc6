// Ask the service what the chosen columns give, until its answers are those for the form as it stands.

import { Problem, get } from "./api.js";
import { changed, known } from "./choices.js";
import { currentForm } from "./form.js";
import { columnsOf } from "./request.js";

function queryOf(columns) {
  const texts = (value) =>
    Array.isArray(value) ? value : [typeof value === "object" ? JSON.stringify(value) : value];
  return Object.entries(columns).flatMap(([name, value]) => texts(value ?? []).map((text) => [name, text]));
}

/** Return the addresses of the labels' own times and of the curves, if the columns are whole. */
export function addressesOf(form) {
  let sent, drawn;
  try {
    [sent, drawn] = form.table ? [columnsOf(form), columnsOf(form, { toDraw: true })] : [];
  } catch (error) {
    if (error.name !== "Problem") throw error;
  }
  if (!drawn?.subject || (form.table.layout === "long" && !(drawn.time && drawn.response))) return {};
  const address = (what, columns) =>
    `v1/datasets/${known.data.id}/${what}?${new URLSearchParams(queryOf(columns))}`;
  // A screen needs the labels of all its measures. What the user gave them must not sway their reading.
  const { time_values, covariates, cluster, transform, accept, ...labelled } = { ...drawn, where: sent.where };
  if (!form.fields.get("columns.time_unit").isChosen) delete labelled.time_unit;
  return { labels: address("times", labelled), view: address("curves", drawn) };
}

/** Return which of `known.labels` and `known.view` is out of date, if any. */
export function staleIn(form) {
  const addresses = addressesOf(form);
  return Object.keys(addresses).find((name) => known[name]?.address !== addresses[name]);
}

let running;

/** Resolve once nothing is out of date. Choices made meanwhile share one further request. */
export const catchUp = () => (running ??= fetchAll().finally(() => (running = null)));

async function fetchAll() {
  for (let form, name; (name = staleIn((form = currentForm())));) {
    const address = addressesOf(form)[name];
    const about = { address, scope: form.fields.get("columns.time_values").scope, group: form.table.group };
    let answer;
    try {
      answer = await get(address);
      answer.refusal &&= Problem.of(answer.refusal);
    } catch (problem) {
      if (problem.name !== "Problem") throw problem;
      // The labels and groups stay, so that the choices which rest on them do.
      const { scope, group, groups, time_values, proposed, unit } = known[name] ?? {};
      const isSame = name === "labels" ? scope === about.scope : group === about.group;
      answer = {
        groups: [],
        ...(isSame && groups && { groups }),
        ...(isSame && { time_values, proposed, unit }),
        problem,
      };
    }
    if (addressesOf(currentForm())[name] !== address) continue;
    known[name] = { ...about, ...answer };
    changed();
  }
}

/** Ask again for what failed through no fault of the columns. */
export function retry() {
  for (const answer of [known.labels, known.view]) {
    if (answer?.problem && answer.problem.status !== 422) answer.address = null;
  }
  for (const [column, answer] of known.values) if (answer.problem) known.values.delete(column);
}

/** Return `{values, more}` for a column. The first call returns nothing yet, and draws the page again later. */
export function valuesOf(column) {
  const { values, data } = known;
  if (!values.has(column)) {
    values.set(column, {});
    get(`v1/datasets/${data.id}/values`, { query: { column } })
      .catch((problem) => ({ problem }))
      .then((answer) => values.set(column, answer))
      .then(changed);
  }
  return values.get(column);
}
