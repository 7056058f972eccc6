// Drawing the page. Text always goes in as text, never as markup.

export const byId = (id) => document.getElementById(id);

/** Describe an element, for `patch`. Children that are false or null are left out. */
export const h = (tag, properties = {}, ...children) => ({ tag, properties, children });

const drawn = new WeakMap();

/** Make an element's children as described. Those that stay are the same nodes, and keep the focus. */
export function patch(parent, ...children) {
  const wanted = children.flat(Infinity).filter(Boolean);
  const keys = wanted.map(({ tag, properties }, place) => `${tag} ${properties?.key ?? properties?.id ?? place}`);
  const [kept, isWanted] = [new Map(), new Set(keys)];
  for (const node of [...parent.childNodes]) {
    const key = drawn.get(node)?.key;
    if (isWanted.has(key) && !kept.has(key)) kept.set(key, node);
    else node.remove();
  }
  let next = parent.firstChild;
  wanted.forEach((child, place) => {
    const node = kept.get(keys[place]) ?? (child.tag ? document.createElement(child.tag) : new Text());
    kept.delete(keys[place]);
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
    if (child.tag) update(node, child);
    else if (node.data !== child) node.data = child;
    drawn.set(node, { key: keys[place], properties: child.properties });
  });
}

function update(node, { properties, children }) {
  patch(node, children);
  const before = drawn.get(node)?.properties ?? {};
  for (const name of Object.keys({ ...before, ...properties })) {
    const value = properties[name];
    // The user changes these two, so what was last drawn says nothing of them.
    if (name === "checked" || (name === "value" && node.form !== undefined && node.tagName !== "OPTION")) {
      if (node[name] !== value) node[name] = value;
    } else if (name === "key" || value === before[name]) continue;
    else if (name.startsWith("on")) node[name] = value;
    else if (value == null || value === false) node.removeAttribute(name);
    else node.setAttribute(name, value === true && !name.startsWith("aria-") ? "" : value);
  }
}

let pointer;
for (const type of ["pointermove", "pointerdown"]) addEventListener(type, (event) => (pointer = event), true);
addEventListener("keydown", () => (pointer = null), true);

/** Change the page, and scroll so that what is under the pointer, or being typed in, stays where it is. */
export function steady(change) {
  const { left, right } = byId("workspace").getBoundingClientRect();
  const x = pointer && Math.min(Math.max(pointer.clientX, left + 30), right - 30);
  const tops = [];
  let node = pointer ? document.elementFromPoint(x, pointer.clientY) : document.activeElement;
  for (; node; node = node.parentElement) tops.push([node, node.getBoundingClientRect().top]);
  // A page that got shorter would pull itself down.
  const reach = (top) => (document.body.style.minHeight = `${top + innerHeight}px`);
  reach(scrollY);
  change();
  const [anchor, top] = tops.find(([each]) => each.getClientRects().length) ?? [];
  const shift = anchor ? anchor.getBoundingClientRect().top - top : 0;
  if (!shift) return;
  reach(scrollY + shift);
  scrollBy(0, shift);
}

export function download(name, type, content) {
  const href = URL.createObjectURL(new Blob([content], { type }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
