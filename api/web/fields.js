// Form fields made from JSON Schema. Each control is named after its field in the request.

import { Problem } from "./api.js";
import { element } from "./dom.js";
import { choiceOf, labelOf } from "./words.js";

const readers = new WeakMap();

/** Return a field for each property of an object's schema, by its name. */
export function fieldsFor(prefix, { properties, $defs: definitions }, skipped = []) {
  const resolved = (schema) => ({ ...definitions?.[schema.$ref?.split("/").at(-1)], ...schema });
  const kept = Object.entries(properties).filter(([name]) => !skipped.includes(name));
  return new Map(kept.map(([name, schema]) => [name, field(prefix + name, resolved(schema))]));
}

export const ticksFor = (names, chosen) =>
  names.map((name) =>
    element(
      "label",
      { className: "tick" },
      element("input", { type: "checkbox", value: name, checked: chosen.includes(name) }),
      element("bdi", {}, name),
    ),
  );

export const ticked = (container) => [...container.querySelectorAll(":checked")].map((box) => box.value);

/** Return a labelled control for the field at `path`. An empty one leaves the field out. */
export function field(path, schema, label) {
  const key = path.split(".").at(-1);
  const shape = { ...schema.anyOf?.find((choice) => choice.type !== "null"), ...schema };
  // A tick cannot leave an option to the test.
  if (path.startsWith("options.") && shape.type === "boolean" && shape.anyOf) shape.enum = [true, false];
  const [control, read] = controlFor(shape, key);
  Object.assign(control, { name: path, id: `field-${path}` });
  readers.set(control, read);
  const help = (schema.description ?? "").split("`");
  // The service's messages and the manual use the API's name.
  const known = label || labelOf(key).toLowerCase() === key ? [] : [" ", element("code", { className: "name" }, key)];
  const hint = element(
    "p",
    { className: "hint", id: `hint-${path}` },
    ...help.map((part, place) => (place % 2 ? element("code", {}, part) : part)),
    ...known,
  );
  control.setAttribute("aria-describedby", hint.id);
  const name = element("label", { htmlFor: control.id }, label ?? labelOf(key));
  const head =
    control.type === "checkbox" ? [element("div", { className: "tick" }, control, name)] : [name, control];
  return element("div", { className: "field" }, ...head, hint);
}

function controlFor(shape, key) {
  if (shape.enum) {
    const choices = shape.enum.map((value) => new Option(choiceOf(key, value), value));
    const control = element("select", {}, ...choices);
    if (shape.default == null) control.prepend(new Option(shape.blank ?? "automatic", ""));
    control.value = shape.default ?? "";
    return [control, () => shape.enum[choices.indexOf(control.selectedOptions[0])]];
  }
  if (shape.type === "boolean") {
    const control = element("input", { type: "checkbox", checked: Boolean(shape.default) });
    return [control, () => (control.checked === Boolean(shape.default) ? undefined : control.checked)];
  }
  if (key === "recode") {
    const control = element("textarea", { rows: 2, placeholder: "column: old = new, one on each line" });
    return [control, () => changesIn(control)];
  }
  if (shape.type === "object") {
    const control = element("textarea", { rows: 2, placeholder: "column = value, one on each line" });
    return [control, () => pairsIn(control)];
  }
  if (shape.type === "array" && typesOf(shape.items).some(isNumeric)) {
    const control = element("input", { placeholder: shape.default?.join(", ") || "automatic, or a list: 2, 4" });
    return [control, () => listIn(control, shape.items)];
  }
  if (shape.type === "array") {
    const placeholder = shape.items?.enum?.join("\n") ?? "one on each line";
    const control = element("textarea", { rows: 2, placeholder });
    const lines = () => control.value.split("\n").filter((line) => line.trim());
    return [control, () => (lines().length ? lines() : undefined)];
  }
  const control = element("input", { placeholder: shape.default ?? shape.blank ?? "automatic" });
  if (!typesOf(shape).some(isNumeric)) return [control, () => control.value || undefined];
  // A phone's numeric keys have no minus sign and no letters.
  if (shape.type === "integer" && shape.minimum >= 0) control.inputMode = "numeric";
  return [control, () => valueIn(control, shape, control.value)];
}

const typesOf = (shape = {}) => (shape.anyOf ?? [shape]).map(({ type }) => type);
const isNumeric = (type) => type === "integer" || type === "number";

function listIn(control, shape) {
  // "0,5" could be one number or two.
  if (/\d,\d/.test(control.value)) {
    const message = `Under "${control.labels[0].textContent}", put a space after each comma, and write decimals with a point.`;
    throw new Problem(message, 0, [control.name]);
  }
  const items = control.value.split(",").filter((item) => item.trim());
  return items.length ? items.map((item) => valueIn(control, shape, item)) : undefined;
}

/** Read a number or, where the schema allows it, a label. */
function valueIn(control, shape, text) {
  const isLabel = typesOf(shape).includes("string") && !Number.isFinite(Number(text));
  return isLabel ? text.trim() : numberIn(control, text);
}

/** Read lines of `column = value` as an object of lists. Nothing after the sign is an empty cell. */
function pairsIn(control) {
  const lists = new Map();
  for (const line of control.value.split("\n").filter((line) => line.trim())) {
    const [, name, value] = line.match(/^(.+?)=(.*)$/) ?? [];
    if (!name) {
      const message = `Under "${control.labels[0].textContent}", write each line as column = value.`;
      throw new Problem(message, 0, [control.name]);
    }
    lists.set(name.trim(), [...(lists.get(name.trim()) ?? []), value.trim() || null]);
  }
  return lists.size ? Object.fromEntries(lists) : undefined;
}

/** Read lines of `column: old = new`. Nothing after the sign makes the cell missing. */
function changesIn(control) {
  const columns = new Map();
  for (const [cell, values] of Object.entries(pairsIn(control) ?? {})) {
    const [, name, old] = cell.match(/^(.+?):(.*)$/) ?? [];
    if (!name) {
      const message = `Under "${control.labels[0].textContent}", write each line as column: old = new.`;
      throw new Problem(message, 0, [control.name]);
    }
    columns.set(name.trim(), { ...columns.get(name.trim()), [old.trim()]: values.at(-1) });
  }
  return columns.size ? Object.fromEntries(columns) : undefined;
}

export function numberIn(control, text = control.value) {
  if (!text.trim()) return undefined;
  if (Number.isFinite(Number(text))) return Number(text);
  const name = control.labels[0].textContent;
  const message = `Under "${name}", write a plain number such as 999 or 0.05, not "${text.trim()}".`;
  throw new Problem(message, 0, [control.name]);
}

/** Return the values under `container` that are set, by the last part of their names. */
export function valuesIn(container) {
  const pairs = [...container.querySelectorAll("[name]")]
    .filter((control) => readers.has(control))
    .map((control) => [control.name.split(".").at(-1), readers.get(control)()]);
  return Object.fromEntries(pairs.filter(([, value]) => value !== undefined));
}

/** Run a request, and if it is refused, mark and uncover the controls that are at fault. */
export async function markingFaults(container, request) {
  const controls = [...container.querySelectorAll("[name]")];
  for (const control of controls) control.removeAttribute("aria-invalid");
  try {
    return await request();
  } catch (error) {
    const blamed = (name) => error.fields?.some((path) => `${path}.`.startsWith(`${name}.`));
    for (const control of controls.filter(({ name }) => blamed(name))) {
      control.setAttribute("aria-invalid", "true");
      control.closest("details")?.setAttribute("open", "");
    }
    throw error;
  }
}
