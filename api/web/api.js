// The public API, and the key for it. Paths are relative, so a proxy may add a prefix.

const KEY = "curvecheck-key";

export const key = {
  get: () => sessionStorage.getItem(KEY),
  set: (secret) => sessionStorage.setItem(KEY, secret),
  forget: () => sessionStorage.removeItem(KEY),
};

// A service that has made its own key prints a link that holds it.
if (location.hash.startsWith("#key=")) {
  key.set(location.hash.slice("#key=".length));
  history.replaceState(null, "", location.pathname);
}

/** A refusal that the user can act on. `fields` names the request's fields that are at fault. */
export class Problem extends Error {
  name = "Problem";

  constructor(message, status = 0, fields = []) {
    super(message);
    Object.assign(this, { status, fields });
  }
}

async function send(path, { query = {}, json, ...options } = {}) {
  const headers = {};
  // A header holds bytes, so a key's UTF-8 goes in one character a byte.
  if (key.get()) {
    headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(key.get()))}`;
  }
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
  if (response.headers.get("Content-Type") !== "application/problem+json") {
    throw new Problem(`The service answered with status ${response.status}.`, response.status);
  }
  const { detail, errors } = JSON.parse(body);
  throw new Problem(detail, response.status, errors.map((fault) => fault.field));
}

export const getText = send;
export const get = async (path, options) => JSON.parse(await send(path, options));
export const post = (path, options) => get(path, { method: "POST", ...options });
export const erase = (path) => send(path, { method: "DELETE" });
