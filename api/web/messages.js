// The service words its messages for programmers. Here they get the names of the page's controls.

import { byId, h, patch, steady } from "./dom.js";
import { cellOf, choiceOf, hasLabel, labelOf } from "./words.js";

const named = (name) => `“${labelOf(name).replace(" (optional)", "")}”`;

const PHRASES = [
  [/ If the table is meant as it is, add "\w+" to columns\.accept\./g, ""],
  [/, despite [a-z_]+| \((?:max_[a-z_]+|CURVECHECK_\w+)\)/g, ""],
  [/(?:; null leaves a label out\. Edit this|, where null leaves one out): \{.*?\}(?= Once|$)/g, "."],
  [
    /Set (columns\.time_values) to \{"(.*?)": null.*?\} to leave those rows out, or put their time in place of null/g,
    'Add "$2" to $1: with no time to leave those rows out, or else with its own',
  ],
  [/\b(missing|decimal)=(?=")/g, (_, name) => `${named(name)} set to `],
  [/give them null in/g, "add them with no time to"],
  [
    /\b([Ss])et ([a-z_.]+) to (true|false)\b/g,
    (_, s, name, value) =>
      `${{ Strue: "Tick", strue: "tick", Sfalse: "Untick", sfalse: "untick" }[s + value]} ${hasLabel(name) ? named(name) : name}`,
  ],
  [/, or to false if/g, ", or untick it if"],
  [/\beffects = \[(.*?)\]/g, `$1 under ${named("effects")}`],
  [
    /\b([a-z_]+(?:\.\w+)*): (?:(?:Input|List|Tuple|String|Dictionary|Value) should(.*?)(?: after validation, not \d+)?|Field required)(?=\.(?: |$)|$)/g,
    (_, path, rule) => `${named(path.replace(/\.\d.*/, ""))} must${rule ?? " be given"}`,
  ],
  [/\b((?:columns|options)\.[a-z_]+) to "([^"]*)"/g, (_, name, value) => `${name} to "${choiceOf(name, value)}"`],
];

// A setting in JSON, the user's own text in quotes, or what may be a field's name.
const PIECES = new RegExp(
  [
    /\{(?:"(?:[^"\\]|\\.)*"|[^{}"])*\}/,
    /"[^"]*"|“[^”]*”/,
    /\balpha(?: =)?(?=[ .,])/,
    /\b(?:columns|options|settings)\.[a-z_]+|\b[a-z]+(?:_[a-z]+)+\b/,
    /(?<=\b(?:[Ss]et|[Rr]aise|[Ll]ower|[Ll]eave out|option|parameter) )[a-z]+\b/,
  ]
    .map(({ source }) => source)
    .join("|"),
  "g",
);

export function inPageWords(message) {
  const plain = PHRASES.reduce((text, [pattern, words]) => text.replace(pattern, words), message);
  return plain.replace(PIECES, (piece) => {
    if (piece.startsWith("{")) return settingInWords(piece);
    if (/^alpha( =)?$/.test(piece)) return "the significance level";
    return /^\w+\.\w+$/.test(piece) || (/^\w+$/.test(piece) && hasLabel(piece)) ? named(piece) : piece;
  });
}

function settingInWords(text) {
  try {
    const cells = (values) => [values].flat().map((value) => (value === null ? cellOf(value) : `"${value}"`));
    return Object.entries(JSON.parse(text))
      .map(([name, values]) => `"${name}" = ${cells(values).join(" or ")}`)
      .join(" and ");
  } catch {
    return text;
  }
}

export const showList = (id, messages) =>
  patch(
    byId(id),
    messages.map((text) => h("li", {}, inPageWords(text))),
  );

/** Show a problem, or none. Each of its fixes is a button, which is given to `apply`. */
export function showProblem(id, problem, apply) {
  const button = (fix) => h("button", { type: "button", onclick: () => apply(fix) }, inPageWords(fix.label));
  const buttons = (apply && problem?.fixes?.map(button)) || [];
  patch(
    byId(id),
    problem && inPageWords(problem.message),
    buttons.length && h("div", { class: "actions" }, buttons),
  );
}

/**
 * Wrap a task of which only the latest call counts, and show its failure in the element `id`.
 * The task's first argument is a signal that is aborted when another call starts.
 */
export function latest(id, task) {
  let current;
  return async (...given) => {
    current?.abort();
    const { signal } = (current = new AbortController());
    steady(() => showProblem(id, null));
    try {
      await task(signal, ...given);
    } catch (error) {
      if (signal.aborted || error.status === 401) return;
      steady(() => showProblem(id, error));
      if (error.name !== "Problem") throw error;
    }
  };
}
