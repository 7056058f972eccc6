// Step 1: take a file, upload it, and show its first rows.

import { Problem, erase, get, getText, post } from "./api.js";
import { changed, choices, known } from "./choices.js";
import { byId, h, patch, steady } from "./dom.js";
import { currentForm } from "./form.js";
import { showTables } from "./history.js";
import { latest, showList } from "./messages.js";
import { sectionOf } from "./request.js";
import { counted } from "./words.js";

const MAX_COLUMNS = 40;
const PARTS = ["subject", "time", "response", "group", "cluster"];
let file, readWith, reading, isReading;

const read = latest("data-problem", async (signal) => {
  const query = sectionOf(currentForm(), "reading");
  const before = known.data;
  readWith = JSON.stringify(query);
  say(`Reading ${file.name}…`);
  byId("reading").hidden = false;
  let dataset;
  try {
    isReading = true;
    dataset = await post("v1/datasets", { body: await contentOf(file), query, signal });
    const preview = await get(`v1/datasets/${dataset.id}/preview`, { signal });
    replaceData({ ...dataset, ...preview, guess: keptGuess(before, dataset, preview.guess), file: file.name });
  } catch (error) {
    if (dataset) discard(dataset.id);
    if (signal.aborted) throw error;
    replaceData(null, `${file.name} was not read.`);
    if (error.fields?.length) byId("reading").open = true;
    throw error;
  } finally {
    if (!signal.aborted) isReading = false;
  }
});

// A data set that no job has used need not wait for its expiry.
const discard = (id) => erase(`v1/datasets/${id}`).then(showTables, () => {});

/** The parts that the form showed for these same columns have been seen, and stay. */
function keptGuess(before, { columns }, guess) {
  const names = (described) => JSON.stringify(described.map(({ name }) => name));
  const isSame = before && names(before.columns) === names(columns) && before.guess.wide === guess.wide;
  return isSame
    ? { ...guess, ...Object.fromEntries(PARTS.map((part) => [part, before.guess[part] ?? guess[part]])) }
    : guess;
}

function replaceData(data, status) {
  if (known.data && !known.data.isUsed) discard(known.data.id);
  else showTables();
  Object.assign(known, { data, values: new Map(), refusal: null }, !data && { labels: null, view: null });
  steady(() => show(data, status));
  changed();
}

/** Resolve once the table is as the reading fields say. `again` reads it even if it is. */
export async function readAsShown(again = false) {
  if (file && ((again && !isReading) || readWith !== JSON.stringify(sectionOf(currentForm(), "reading"))))
    reading = read();
  for (let awaited; awaited !== reading;) await (awaited = reading);
}

/** Let go of the table, if it is the one that the service has erased. */
export function forgetTable(id) {
  if (known.data?.id !== id) return;
  const status = `${file.name} was erased from the service.`;
  known.data.isUsed = true;
  startClean(null);
  say(status);
}

function startClean(given) {
  [file, readWith] = [given, undefined];
  choices.clear();
  known.isSimulating = false;
  byId("reading").hidden = !file;
  for (const fold of byId("workspace").querySelectorAll("#reading, #analysis details")) fold.open = false;
  replaceData(null, "");
}

/** `onFile` is told of each new file. */
export function setUpData(onFile) {
  const take = (given) => {
    if (!given) return;
    startClean(given);
    onFile();
    readAsShown();
  };
  byId("choose").onclick = () => byId("file").click();
  byId("file").onchange = ({ target }) => {
    take(target.files[0]);
    target.value = "";
  };
  byId("example").onclick = latest("data-problem", async (signal) =>
    take(new File([await getText("v1/example.csv", { signal })], "simulated-trial.csv")),
  );
  byId("reading-form").onchange = latest("data-problem", () => readAsShown());
  byId("reading-form").onsubmit = (event) => {
    event.preventDefault();
    readAsShown(true);
  };
  byId("erase").onclick = latest("data-problem", async () => {
    const { id } = known.data;
    await erase(`v1/datasets/${id}`);
    forgetTable(id);
  });
  acceptDrops(take);
}

async function contentOf(given) {
  try {
    await given.slice(0, 1).arrayBuffer();
    return given;
  } catch {
    throw new Problem("It is a folder, or it has changed since it was chosen. Choose the file again.");
  }
}

// The whole window takes a drop, since a near miss would make the browser leave the page.
function acceptDrops(take) {
  const onFiles = (type, over, then) =>
    addEventListener(type, (event) => {
      if (!event.dataTransfer.types.includes("Files")) return;
      event.preventDefault();
      byId("drop").classList.toggle("over", over);
      then?.(event.dataTransfer.files[0]);
    });
  onFiles("dragover", true);
  onFiles("dragleave", false);
  onFiles("drop", false, (dropped) => {
    take(dropped);
    byId("drop").scrollIntoView({ block: "nearest" });
  });
}

const say = (status) => steady(() => patch(byId("data-status"), status));

function show(data, status) {
  byId("preview").hidden = byId("erase").hidden = !data;
  showList("data-warnings", data?.warnings.map((warning) => warning.message) ?? []);
  if (!data) {
    patch(byId("preview"));
    return patch(byId("data-status"), status);
  }
  const { rows, columns, first_rows: firstRows } = data;
  const shown = columns.slice(0, MAX_COLUMNS);
  const some = shown.length < columns.length ? ` The first ${shown.length} are shown.` : "";
  patch(
    byId("data-status"),
    `${data.file} has ${counted(rows, "row")} and ${counted(columns.length, "column")}.${some}`,
  );
  const heading = ({ name, type, missing }) => {
    const about = missing ? `${type}, ${missing.toLocaleString("en")} missing` : type;
    return h("th", { scope: "col", class: type }, h("bdi", {}, name), h("small", {}, about));
  };
  const line = (cells) =>
    h(
      "tr",
      {},
      shown.map(({ type }, k) => h("td", { class: type }, cells[k])),
    );
  patch(
    byId("preview"),
    h("table", {}, h("thead", {}, h("tr", {}, shown.map(heading))), h("tbody", {}, firstRows.map(line))),
  );
}
