// A field of the form: a JSON Schema, the value that it has now, and what that adds to a request.

import { Problem } from "./api.js";
import { choices } from "./choices.js";
import { aboutOf, labelOf } from "./words.js";

/** Return a schema with its own definitions written in place. */
export function inlined(node, definitions = node.$defs ?? {}) {
  if (Array.isArray(node)) return node.map((each) => inlined(each, definitions));
  if (!node || typeof node !== "object") return node;
  const { $ref: path, $defs, ...own } = node;
  const whole = { ...definitions[path?.split("/").at(-1)], ...own };
  return Object.fromEntries(Object.entries(whole).map(([name, each]) => [name, inlined(each, definitions)]));
}

const variantsOf = (schema = {}) =>
  schema.anyOf?.flatMap(variantsOf).filter(({ type }) => type !== "null") ?? [schema];
const ofType = (variants, ...types) => variants.find(({ type }) => types.includes(type));
const itemsOf = (list) => variantsOf(list.items ?? list.prefixItems?.[0]);
const holdsOnlyText = (list) => itemsOf(list).every(({ type }) => type === "string");

/**
 * Return a field without its value. Its `kind` names its control, and follows from the schema.
 * `own` may set that, the `offered` values, the `keys` of an object, and the `parts` of a row.
 */
export function shapeOf(name, schema, own = {}) {
  const variants = variantsOf(schema);
  const [list, [first]] = [ofType(variants, "array"), variants];
  const isNullable = first.type === "boolean" && schema.anyOf;
  const offered =
    own.offered ?? first.enum ?? (list && itemsOf(list)[0].enum) ?? (isNullable ? [true, false] : undefined);
  let kind = "text";
  if (offered) kind = list && !first.enum ? "ticks" : "select";
  else if (first.type === "boolean") kind = "tick";
  else if (list?.items?.properties) kind = "rows";
  else if (list && holdsOnlyText(list)) kind = "lines";
  const about = aboutOf(name) ?? schema.description;
  return { name, label: labelOf(name), about, default: schema.default, variants, offered, kind, ...own };
}

/**
 * Return a field with its value: as much of the user's choice as still fits, or else `implied`.
 * A choice that was made in another `scope`, such as another unit, does not fit.
 */
export function fieldOf(name, schema, own = {}) {
  const [field, choice] = [shapeOf(name, schema, own), choices.get(name)];
  const chosen = choice && choice.scope === field.scope ? fitting(field, choice.value) : undefined;
  const isChosen = chosen !== undefined;
  return { ...field, isChosen, value: isChosen ? chosen : fitting(field, field.implied) };
}

function fitting({ kind, offered, keys }, value) {
  if (value == null) return value;
  if (keys) return Object.fromEntries(Object.entries(value).filter(([key]) => keys.includes(key)));
  if (kind === "ticks") return Array.isArray(value) ? value.filter((each) => offered.includes(each)) : undefined;
  return !offered || offered.includes(value) ? value : undefined;
}

export function isEmpty(value) {
  if (typeof value === "string") return !value.trim();
  return value == null || (typeof value === "object" && !Object.keys(value).length);
}

/** Return the fields of one row of a list of objects. */
export function fieldsOfRow(field, place) {
  const { properties, required = [] } = ofType(field.variants, "array").items;
  return Object.entries(properties).map(([part, schema]) => ({
    ...shapeOf(`${field.name}.${part}`, schema, field.parts?.[part]),
    name: `${field.name}.${place}.${part}`,
    part,
    isRequired: required.includes(part),
    value: field.value[place][part],
    unused: field.unused,
  }));
}

/** Return what a field adds to the request, if anything. Throw if what was typed will not do. */
export function sentValue(field) {
  const { kind, value, variants } = field;
  const refuse = (advice) => {
    throw new Problem(`Under “${field.label}”, ${advice}.`, { fields: [field.name] });
  };
  let sent = value;
  if (isEmpty(value)) sent = undefined;
  else if (field.read) sent = field.read(value, refuse);
  else if (kind === "text" || kind === "lines") sent = read(variants, value, refuse);
  else if (kind === "each") {
    const inner = variantsOf(ofType(variants, "object").additionalProperties);
    sent = filled(
      Object.entries(value).map(([key, text]) => [key, isEmpty(text) ? null : read(inner, text, refuse)]),
    );
  } else if (kind === "rows") {
    sent = value.map((_, place) => filled(fieldsOfRow(field, place).map((each) => [each.part, sentValue(each)])));
  }
  if (!isEmpty(sent)) return sent;
  return field.isRequired ? refuse("give a value") : undefined;
}

export const filled = (entries) => Object.fromEntries(entries.filter(([, value]) => !isEmpty(value)));

/** Read typed text as the first of a schema's variants that it can be. */
function read(variants, typed, refuse) {
  const text = typed.trim();
  const [list, map, numeric] = [["array"], ["object"], ["number", "integer"]].map((types) =>
    ofType(variants, ...types),
  );
  if (map && text.includes("=")) {
    const pairs = listed(text, refuse).map(
      (item) => item.match(/^(.+)=(.+)$/) ?? refuse("write each item as name = number"),
    );
    return Object.fromEntries(
      pairs.map(([, key, value]) => [key.trim(), read(variantsOf(map.additionalProperties), value, refuse)]),
    );
  }
  if (list && holdsOnlyText(list))
    return text
      .split("\n")
      .map((line) => line.trim())
      .filter(Boolean);
  if (list) {
    const pair = ofType(itemsOf(list), "array");
    return listed(text, refuse).map((item) => {
      if (!pair) return read(itemsOf(list), item, refuse);
      const ends = item.split(" to ");
      if (ends.length !== 2) refuse("write each stretch by its ends, as in 0 to 20, 40 to 60");
      return ends.map((end) => read(itemsOf(pair), end, refuse));
    });
  }
  if (ofType(variants, "string") && !(numeric && Number.isFinite(numberOf(text)))) return text;
  return readNumber(text, refuse, numeric);
}

function listed(text, refuse) {
  // "0,5" could be one number or two.
  if (/\d,\d/.test(text)) refuse("put a space after each comma, and write decimals with a point");
  return text.split(",").filter((item) => item.trim());
}

export const numberOf = (text) => (text.trim() ? Number(text.replace("−", "-")) : NaN);

export function readNumber(text, refuse, schema = {}) {
  const number = numberOf(text);
  if (!Number.isFinite(number)) refuse(`write a plain number such as 20 or 0.05, not "${text.trim()}"`);
  const { type, minimum, maximum, exclusiveMinimum: above, exclusiveMaximum: below } = schema;
  const isWhole = type === "integer";
  if (!(number < minimum || number > maximum || number <= above || number >= below || (isWhole && number % 1)))
    return number;
  const bounds = Object.entries({ "at least": minimum, above, "at most": maximum, below })
    .filter(([, bound]) => bound !== undefined)
    .map(([words, bound]) => `${words} ${bound.toLocaleString("en")}`);
  const isPercent = !isWhole && (maximum ?? below) <= 1 && number >= 1 && number < 100;
  const share = isPercent ? `. For ${number}%, write ${Number((number / 100).toPrecision(12))}` : "";
  return refuse(
    `write a ${isWhole ? "whole " : ""}number${bounds.length ? ` that is ${bounds.join(" and ")}` : ""}${share}`,
  );
}
