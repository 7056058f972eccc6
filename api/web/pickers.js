// The controls that pick from a column's own values: filters, orders, replacements and times.

import { known } from "./choices.js";
import { h } from "./dom.js";
import { valuesOf } from "./preview.js";
import { withTimes, withoutTime } from "./times.js";
import { cellOf, counted } from "./words.js";

const MAX_ORDERED = 50;
const MAX_REPLACED = 50;

export const button = (text, onclick, more = {}) =>
  h("button", { key: text, type: "button", class: "link", onclick, ...more }, text);

export const tick = (value, checked, set, text, note) =>
  h(
    "label",
    { key: `is ${value}`, class: "tick" },
    h("input", { type: "checkbox", value: value ?? "", checked, onchange: ({ target }) => set(target.checked) }),
    h("bdi", {}, text),
    note,
  );

/** A menu that does something with what is picked, and goes back to its prompt. */
const menu = (prompt, offered, pick) =>
  h(
    "select",
    { key: prompt, class: "adder", "aria-label": prompt, value: "", onchange: ({ target }) => pick(target.value) },
    h("option", { value: "" }, `${prompt}…`),
    offered.map((value) => h("option", { value }, value)),
  );

/** Draw an entry for each column that a field's value has, and a menu that adds another. */
function byColumn({ value, keys }, set, { prompt, empty, always = [] }, content) {
  const given = new Map(Object.entries(value ?? {}));
  const shown = [...new Set([...always, ...given.keys()])];
  const entry = (column) => {
    const remove = () => set(Object.fromEntries([...given].filter(([name]) => name !== column)));
    return h(
      "div",
      { key: column, class: "entry", role: "group", "aria-label": column, "data-column": column },
      h(
        "p",
        {},
        h("bdi", {}, column),
        given.has(column) && button(always.includes(column) ? "Reset" : "Remove", remove),
      ),
      content(column, given.get(column) ?? empty, (own) => set({ ...value, [column]: own })),
    );
  };
  const others = keys.filter((name) => !shown.includes(name));
  return [shown.map(entry), menu(prompt, others, (column) => set({ ...value, [column]: empty }))];
}

const note = (text) => h("p", { key: "note", class: "hint" }, text);
const absence = ({ problem }) =>
  note(problem ? "The column's values could not be fetched." : "Fetching the values…");

function filter(column, kept, set) {
  const { values, more } = valuesOf(column);
  if (!values) return absence(valuesOf(column));
  const rows = new Map(values.map(({ value, rows }) => [value, rows]));
  const all = [...new Set([...rows.keys(), ...kept])];
  const box = (value) => {
    const toggle = (isOn) => set(all.filter((each) => (each === value ? isOn : kept.includes(each))));
    return tick(
      value,
      kept.includes(value),
      toggle,
      cellOf(value),
      rows.has(value) && h("small", {}, counted(rows.get(value), "row")),
    );
  };
  return [
    h("div", { class: "choices" }, all.map(box)),
    more ? note(`${counted(more, "further value")} cannot be listed.`) : button("Tick all", () => set(all)),
  ];
}

function order(column, first, set) {
  const { group, groups, variables } = known.view ?? {};
  // A transposed table's group is no column.
  const isColumn = known.data.columns.some(({ name }) => name === column);
  const { values } = isColumn ? valuesOf(column) : { values: [] };
  if (!values) return absence(valuesOf(column));
  const own = values.map(({ value }) => value).filter((value) => value !== null);
  const event = variables?.response === column ? variables.event : null;
  const usual = [...(group === column ? groups : []), ...own.filter((value) => value !== event), ...own];
  const levels = [...new Set([...first.map(String), ...usual])];
  if (levels.length > MAX_ORDERED) return note(`It has over ${MAX_ORDERED} values, too many to order.`);
  const item = (level, place) => {
    const raise = () => set(levels.toSpliced(place - 1, 2, level, levels[place - 1]));
    const action = place
      ? button("Move up", raise, { "aria-label": `Move ${level} up` })
      : h("small", {}, "reference");
    return h("li", { key: level }, h("bdi", {}, level), action);
  };
  return h("ol", {}, levels.map(item));
}

function replacement(column, cells, set) {
  const input = ([old, cell]) => {
    const oninput = ({ target }) => set({ ...cells, [old]: target.value || null });
    const box = h("input", { "data-key": old, value: String(cell ?? ""), placeholder: "missing", oninput });
    return h("label", { key: old }, h("bdi", {}, `${old} becomes`), box);
  };
  const entries = Object.entries(cells);
  // A fix can name thousands of a wide table's columns, so their values are fetched only on request.
  const values = entries.length ? known.values.get(column)?.values : (valuesOf(column).values ?? []);
  const others = values
    ?.map(({ value }) => value)
    .filter((value) => value !== null && !Object.hasOwn(cells, value));
  return [
    h("div", { class: "small-fields" }, entries.slice(0, MAX_REPLACED).map(input)),
    entries.length > MAX_REPLACED && note(`And ${entries.length - MAX_REPLACED} more.`),
    others
      ? menu("Replace the value", others, (old) => set({ ...cells, [old]: null }))
      : button("Replace another value", () => valuesOf(column)),
  ];
}

function times({ times: all }, set) {
  const give = (texts) => set(withTimes(all, texts));
  const input = ({ label, text, isOpen, isAdded }) => {
    const oninput = ({ target }) => give([[label, target.value]]);
    const box = h("input", {
      "data-key": label,
      class: isOpen && "open",
      value: text,
      placeholder: "left out",
      oninput,
    });
    const remove = isAdded && button("Remove", () => set(withoutTime(all, label)));
    return h("div", { key: label }, h("label", {}, h("bdi", {}, label), box), remove);
  };
  const add = ({ target }) => {
    const label = target.value.trim();
    target.value = "";
    if (label && !all.rows.some((row) => row.label === label)) give([[label, ""]]);
  };
  const open = all.rows.filter((row) => row.isOpen).map(({ label, text }) => [label, text]);
  return [
    h("div", { class: "small-fields" }, all.rows.map(input)),
    h(
      "div",
      { class: "actions" },
      h("input", {
        id: "new-label",
        "aria-label": "Add a label",
        placeholder: "Add a label, such as 99",
        onchange: add,
      }),
      button("Use these times", () => give(open), { class: "plain", disabled: !open.length }),
      all.entries.length > 0 && button("Forget my times", () => set({ unit: all.unit, entries: [] })),
      all.isCounted && h("small", {}, `The times are in ${all.unit}.`),
    ),
  ];
}

export const PICKERS = {
  filters: (field, set) => byColumn(field, set, { prompt: "Add a filter on", empty: [] }, filter),
  orders: (field, set) =>
    byColumn(field, set, { prompt: "Order the levels of", empty: [], always: field.shownFirst }, order),
  replacements: (field, set) => byColumn(field, set, { prompt: "Replace cells of", empty: {} }, replacement),
  times,
};
