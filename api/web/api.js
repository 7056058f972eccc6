// The public API, and the key for it. Paths are relative, so a proxy may add a prefix.

const KEY = "curvecheck-key";

export const key = {
  get: () => sessionStorage.getItem(KEY),
  set: (secret) => sessionStorage.setItem(KEY, secret),
  forget: () => sessionStorage.removeItem(KEY),
  /** Told the key, or null for none, with which the service has just refused a request. */
  onRefused: () => {},
};

// A service that has made its own key prints a link that holds it.
if (location.hash.startsWith("#key=")) {
  key.set(location.hash.slice("#key=".length));
  history.replaceState(null, "", location.pathname);
}

/** A refusal that the user can act on. `fields` names the request's fields that are at fault. */
export class Problem extends Error {
  name = "Problem";

  constructor(message, { status = 0, fields = [], fixes = [] } = {}) {
    super(message);
    Object.assign(this, { status, fields, fixes });
  }

  /** Take the service's own problem details. */
  static of({ detail, status, errors, fixes }) {
    return new Problem(detail, { status, fields: errors.map((fault) => fault.field), fixes });
  }
}

async function send(path, { query = {}, json, ...options } = {}) {
  const [headers, secret] = [{}, key.get()];
  // A header holds bytes, so a key's UTF-8 goes in one character a byte.
  if (secret) headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(secret))}`;
  if (json) {
    headers["Content-Type"] = "application/json";
    options.body = JSON.stringify(json);
  }
  const search = new URLSearchParams(query).toString();
  let response, body;
  try {
    response = await fetch(search ? `${path}?${search}` : path, { headers, ...options });
    body = await response.text();
  } catch {
    throw new Problem("The service cannot be reached. Check that it is running, and try again.");
  }
  options.signal?.throwIfAborted();
  if (response.ok) return body;
  if (response.status === 401 && secret === key.get()) key.onRefused(secret);
  if (response.headers.get("Content-Type") !== "application/problem+json") {
    throw new Problem(`The service answered with status ${response.status}.`, { status: response.status });
  }
  throw Problem.of(JSON.parse(body));
}

export const getText = send;
export const get = async (path, options) => JSON.parse(await send(path, options));
export const post = (path, options) => get(path, { method: "POST", ...options });
export const erase = (path) => send(path, { method: "DELETE" });
