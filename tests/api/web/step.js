// Use one control, picked by `draws`, as a user might.
([draws, typed, picked, leftAlone]) => {
  const pick = (items) => items[Math.floor(draws.pop() * items.length)];
  const isLive = (node) => node.checkVisibility() && !node.matches(":disabled");
  const within = (box) => [...box.querySelectorAll("input, select, textarea, button")].filter((node) =>
    isLive(node) && !leftAlone.includes(node.name) && node.id !== "new-label" && !node.closest(".is-rows") &&
    (!node.matches("textarea, input:not([type])") || node.name in typed || node.closest(".is-times")));
  const often = "#tasks, #questions, #parameter, .is-times, .is-filters, .is-orders, [data-field$=time_unit]";
  const all = "#analysis [data-field], [data-field='reading.missing']";
  const boxes = [...document.querySelectorAll(pick([often, all]))].filter((box) => within(box).length);
  const node = pick(within(pick(boxes)));
  if (node.matches("button, [type]")) return node.click();
  const menu = node.options && [...node.options].map((option) => option.value).slice(node.matches(".adder") ? 1 : 0);
  node.value = pick(picked[node.name] ?? menu ?? typed[node.name] ?? ["-2", "5", ""]) ?? "";
  for (const type of ["input", "change"]) node.dispatchEvent(new Event(type, { bubbles: true }));
}
