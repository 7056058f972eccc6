// Step 1: take a file, upload it, and show its first rows.

import { Problem, erase, get, getText, post } from "./api.js";
import { byId, counted, element, latest, showList } from "./dom.js";
import { field, markingFaults, valuesIn } from "./fields.js";

const MAX_COLUMNS = 40;

/** `onData` is told each new data set with its preview and file name, or null while there is none. */
export function setUpData(contract, onData) {
  const { parameters } = contract.paths["/v1/datasets"].post;
  byId("reading-fields").replaceChildren(
    ...parameters.filter((one) => one.in === "query").map((one) => field(one.name, one.schema)),
  );
  let file, data;

  const read = latest("data-problem", async (signal, fetchFile) => {
    // A data set that no job has used need not wait for its expiry.
    if (data && !data.used) erase(`v1/datasets/${data.id}`).catch(() => {});
    onData((data = null));
    showList("data-warnings", []);
    byId("preview").hidden = true;
    try {
      if (fetchFile) {
        byId("reading-form").reset();
        file = await fetchFile(signal);
      }
      byId("data-status").textContent = `Reading ${file.name}…`;
      byId("reading").hidden = false;
      const dataset = await markingFaults(byId("reading"), async () => {
        const query = valuesIn(byId("reading"));
        return post("v1/datasets", { body: await contentOf(file), query, signal });
      });
      const preview = await get(`v1/datasets/${dataset.id}/preview`, { signal });
      data = { ...dataset, ...preview, file: file.name, used: false };
    } catch (error) {
      if (!signal.aborted) byId("data-status").textContent = `${file?.name ?? "The file"} was not read.`;
      throw error;
    }
    show(data);
    onData(data);
  });

  const take = (given) => given && read(async () => given);
  byId("choose").onclick = () => byId("file").click();
  byId("file").onchange = ({ target }) => {
    take(target.files[0]);
    target.value = "";
  };
  byId("example").onclick = () =>
    read(async (signal) => new File([await getText("v1/example.csv", { signal })], "simulated-trial.csv"));
  byId("reading-form").onsubmit = (event) => {
    event.preventDefault();
    read();
  };
  acceptDrops(take);
}

async function contentOf(file) {
  try {
    await file.slice(0, 1).arrayBuffer();
    return file;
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
  onFiles("drop", false, (file) => {
    byId("drop").scrollIntoView({ block: "nearest" });
    take(file);
  });
}

function show({ file, rows, columns, warnings, first_rows: firstRows }) {
  const shown = columns.slice(0, MAX_COLUMNS);
  const some = shown.length < columns.length ? ` The first ${shown.length} are shown.` : "";
  byId("data-status").textContent =
    `${file} has ${counted(rows, "row")} and ${counted(columns.length, "column")}.${some}`;
  showList("data-warnings", warnings.map((warning) => warning.message));
  const headings = shown.map(({ name, type, missing }) => {
    const about = missing ? `${type}, ${missing.toLocaleString("en")} missing` : type;
    return element("th", { scope: "col", className: type }, element("bdi", {}, name), element("small", {}, about));
  });
  const line = (cells) =>
    element("tr", {}, ...shown.map(({ type }, k) => element("td", { className: type }, cells[k] ?? "")));
  byId("preview").replaceChildren(
    element(
      "table",
      {},
      element("thead", {}, element("tr", {}, ...headings)),
      element("tbody", {}, ...firstRows.map(line)),
    ),
  );
  byId("preview").hidden = false;
}
