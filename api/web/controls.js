// The controls of plain fields. Each shows its field's value, and hands what the user does to `set`.

import { h } from "./dom.js";
import { fieldsOfRow } from "./fields.js";
import { PICKERS, button, tick } from "./pickers.js";
import { choiceOf, hasLabel, labelOf } from "./words.js";

/** `blamed` lists the fields that a refusal names. */
export function controlFor(field, set, blamed = []) {
  const { name, kind, label, unused } = field;
  const id = `field-${name}`;
  const isBlamed = blamed.some((path) => `${path}.`.startsWith(`${name}.`));
  const shared = { id, name, disabled: unused, "aria-describedby": `hint-${name}`, "aria-invalid": isBlamed };
  const hint = h(
    "p",
    { class: "hint", id: `hint-${name}` },
    unused ? "Not used for what step 3 asks." : hintOf(field),
  );
  const box = { key: `${name} ${kind}`, class: `field is-${kind}`, "data-field": name };
  if (kind in SINGLE) {
    const [caption, control] = [h("label", { for: id }, label), SINGLE[kind](field, set, shared)];
    return h(
      "div",
      box,
      kind === "tick" ? h("div", { class: "tick" }, control, caption) : [caption, control],
      hint,
    );
  }
  const content = (GROUPED[kind] ?? PICKERS[kind])(field, set, blamed);
  return h("fieldset", { ...box, ...shared }, h("legend", {}, label), hint, h("div", { key: "content" }, content));
}

export const wordsFor = (field, value) => field.words?.get(value) ?? choiceOf(field.name, value);

/** A description marks values, other fields and examples with backticks. */
function hintOf(field) {
  return (field.about ?? "").split("`").map((part, place) => {
    if (place % 2 === 0) return part;
    if (part === "p_value") return "the p-value";
    if (field.offered?.includes(part)) return `“${wordsFor(field, part)}”`;
    return hasLabel(part) ? `“${labelOf(part)}”` : h("code", {}, part);
  });
}

function placeholderOf({ blank, default: usual, variants, kind }) {
  const isList = variants.some(({ type }) => type === "array");
  const open = kind === "lines" ? "one on each line" : isList ? "automatic, or a list: 2, 4" : "automatic";
  return [usual ?? []].flat().join(", ") || (blank ?? open);
}

const typed = (field, set) => ({
  value: field.value ?? "",
  placeholder: placeholderOf(field),
  oninput: ({ target }) => set(target.value),
});

const SINGLE = {
  select(field, set, shared) {
    const { offered, value, default: usual, blank = "automatic" } = field;
    const onchange = ({ target }) => set(offered.find((each) => String(each) === target.value) ?? null);
    return h(
      "select",
      { ...shared, value: String(value ?? usual ?? ""), onchange },
      usual == null && h("option", { value: "" }, blank),
      offered.map((each) => h("option", { key: `is ${each}`, value: String(each) }, wordsFor(field, each))),
    );
  },
  tick: ({ value, default: usual }, set, shared) =>
    h("input", {
      ...shared,
      type: "checkbox",
      checked: Boolean(value ?? usual),
      onchange: ({ target }) => set(target.checked),
    }),
  text(field, set, shared) {
    const [[{ type, minimum }], list] = [field.variants, field.suggested && `list-${field.name}`];
    // A phone's numeric keys have no minus sign and no letters.
    const inputmode = type === "integer" && minimum >= 0 && "numeric";
    return [
      h("input", { ...shared, ...typed(field, set), list, inputmode, autocomplete: "off" }),
      list &&
        h(
          "datalist",
          { id: list },
          field.suggested.map((value) => h("option", { value })),
        ),
    ];
  },
  lines: (field, set, shared) => h("textarea", { ...shared, ...typed(field, set), rows: 2 }),
};

const GROUPED = {
  ticks(field, set) {
    const { offered, all, isOrdered } = field;
    const chosen = field.value?.length ? field.value : (field.default ?? []);
    const toggle = (value, isOn) => {
      const others = chosen.filter((each) => each !== value);
      if (!isOn) return set(others);
      return set(
        isOrdered ? [...others, value] : offered.filter((each) => each === value || others.includes(each)),
      );
    };
    const box = (value) => {
      const rank = isOrdered && chosen.includes(value) && h("small", {}, `(${chosen.indexOf(value) + 1})`);
      return tick(value, chosen.includes(value), (isOn) => toggle(value, isOn), wordsFor(field, value), rank);
    };
    return [
      h(
        "div",
        { class: "choices" },
        offered.length ? offered.map(box) : h("p", { class: "hint" }, "There are none to pick."),
      ),
      all && button("Tick every numeric outcome", () => set(all)),
    ];
  },
  /** A number, or a list of them, for each group. */
  each({ keys, value }, set) {
    const input = (key) => {
      const text = value && Object.hasOwn(value, key) ? value[key] : "";
      const oninput = ({ target }) => set({ ...value, [key]: target.value });
      return h("label", { key }, h("bdi", {}, key), h("input", { "data-key": key, value: text, oninput }));
    };
    return keys.length
      ? h("div", { class: "small-fields" }, keys.map(input))
      : h("p", { class: "hint" }, "Choose a group in step 2.");
  },
  rows(field, set, blamed) {
    const rows = field.value ?? [];
    const row = (values, place) => {
      const part = (each) =>
        controlFor(each, (value) => set(rows.with(place, { ...values, [each.part]: value })), blamed);
      const remove = button("Remove this one", () => set(rows.toSpliced(place, 1)));
      return h(
        "div",
        { class: "entry" },
        h("div", { class: "fields" }, fieldsOfRow(field, place).map(part)),
        remove,
      );
    };
    return [rows.map(row), button("Add one", () => set([...rows, {}]))];
  },
};
