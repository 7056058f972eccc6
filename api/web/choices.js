// All that the page knows: what the service said, and what the user chose. Controls keep nothing.

export const known = {
  /** The contract's schemas and reading parameters, the tests with their questions, and what studies draw from. */
  service: null,
  /** The data set with its preview, or null. */
  data: null,
  /** The times that the visit labels tell by themselves, and the curves that the columns give. */
  labels: null,
  view: null,
  /** The values of each column that a control has asked for. */
  values: new Map(),
  isSimulating: false,
  /** Why the last Run was refused. */
  refusal: null,
};

/** By a field's name: `{value, label, scope}`. A choice counts only while its field has that scope. */
export const choices = new Map();

const listeners = [];
export const onChange = (listener) => listeners.push(listener);

export function changed() {
  for (const listener of listeners) listener();
}

export function choose({ name, label, scope }, value) {
  choices.set(name, { value, label, scope });
  known.refusal = null;
  changed();
}
