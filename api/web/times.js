// The times of visit labels: those that the labels tell, with those that the user gave.
// A choice is `{unit, entries}`. An entry has a `label`, its `text`, and the time that the label then `told`.

import { known } from "./choices.js";
import { numberOf, readNumber } from "./fields.js";

const DAYS = {
  seconds: 1 / 86400,
  minutes: 1 / 1440,
  hours: 1 / 24,
  days: 1,
  weeks: 7,
  months: 365.25 / 12,
  years: 365.25,
};

const textOf = (time) => (time == null ? "" : String(Number(time.toPrecision(8))));

/** Whether the user counts in a way of their own, so that no label's word can be taken for its time. */
const overrides = (entries) =>
  entries.some(({ text, told }) => told != null && Math.abs(numberOf(text) - told) > 1e-6 * Math.abs(told));

/**
 * Return the `rows` of the form, the `entries` that the user gave, and the labels' `unit`.
 * A row `isOpen` until the user has confirmed its time.
 */
export function timesOf(choice, scope) {
  const { time_values: times = {}, proposed = [], unit } = known.labels?.scope === scope ? known.labels : {};
  const told = new Map(Object.entries(times).filter(([label]) => !proposed.includes(label)));
  const factor = unit && choice?.unit ? DAYS[choice.unit] / DAYS[unit] : 1;
  const isConverted = factor !== 1 && !overrides(choice?.entries ?? []);
  const entries = (choice?.entries ?? []).map((entry) => ({
    ...entry,
    text: isConverted && Number.isFinite(numberOf(entry.text)) ? textOf(factor * numberOf(entry.text)) : entry.text,
    told: told.get(entry.label) ?? (entry.told && factor * entry.told),
  }));
  const [given, isOwn] = [new Map(entries.map((entry) => [entry.label, entry])), overrides(entries)];
  const rows = Object.entries(times).map(([label, time]) => {
    const isUnknown = isOwn && Boolean(time);
    const isOpen = isUnknown || !told.has(label);
    return given.get(label) ?? { label, text: isUnknown ? "" : textOf(time), told: told.get(label), isOpen };
  });
  rows.push(...entries.filter(({ label, isAdded }) => isAdded && !Object.hasOwn(times, label)));
  return { rows, entries, unit: unit ?? choice?.unit, isCounted: Boolean(unit) && !isOwn };
}

/** Return the choice after these labels got this text. What the form shows as settled is kept as it is. */
export function withTimes({ rows, entries, unit }, texts) {
  const kept = new Map([...entries, ...rows.filter((row) => !row.isOpen)].map((row) => [row.label, row]));
  for (const [label, text] of texts) {
    const { told, isAdded } = rows.find((row) => row.label === label) ?? { isAdded: true };
    kept.set(label, { label, text, told, isAdded });
  }
  return { unit, entries: [...kept.values()] };
}

export const withoutTime = ({ entries, unit }, label) => ({
  unit,
  entries: entries.filter((each) => each.label !== label),
});

/** Return the request's `time_values`: every label or, while all tell their own times, none. */
export function timeValues({ rows, entries }, refuse) {
  if (!entries.length && !rows.some((row) => row.isOpen)) return undefined;
  return Object.fromEntries(rows.map(({ label, text }) => [label, text.trim() ? readNumber(text, refuse) : null]));
}
