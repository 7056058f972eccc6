// Draw a panel of curves as SVG, at the width that the page has for it.

// Okabe and Ito's colours, as in the report.
const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#882255", "#6b4423"];
const INK = "#1c252e";
const CONTEXT = "#8b949e";
const HEIGHT = 280;
let watcher;

export function showCurves(figure, panel, caption) {
  const area = element("div");
  const keys = panel.series.map(({ label }) => {
    const swatch = shape("path", { d: "M0 5H20", stroke: colourOf(panel, label), "stroke-width": 3 });
    return element("li", {}, shape("svg", { viewBox: "0 0 20 10" }, swatch), element("bdi", {}, label));
  });
  figure.replaceChildren(
    element("p", { className: "axis" }, panel.y_label),
    area,
    element("p", { className: "axis across" }, panel.x_label),
    element("ul", { className: "legend" }, ...keys),
    element("figcaption", { className: "hint" }, caption),
  );
  const redraw = () => area.clientWidth && area.replaceChildren(draw(panel, area.clientWidth));
  redraw();
  watcher?.disconnect();
  (watcher = new ResizeObserver(redraw)).observe(area);
}

function colourOf({ series }, label) {
  const place = series.findIndex((each) => each.label === label);
  if (place < 0) return CONTEXT;
  return series.length > 1 ? COLOURS[place] : INK;
}

function draw(panel, width) {
  const all = [...panel.background, ...panel.series];
  const bounds = panel.bounds ?? { x: [], y: [], side: [] };
  const rows = axis([...all.flatMap(({ y }) => y), ...bounds.y, ...(panel.reference === null ? [] : [panel.reference])], 5);
  const left = 12 + 7 * Math.max(...rows.ticks.map(({ text }) => text.length));
  const times = all.flatMap(({ x }) => x);
  const columns = axis(times, Math.max(2, width / 130), Number(times.every(Number.isInteger)));
  const [right, top, bottom] = [width - 16, 8, HEIGHT - 24];
  const x = (value) => (left + columns.share(value) * (right - left)).toFixed(1);
  const y = (value) => (bottom - rows.share(value) * (bottom - top)).toFixed(1);
  const line = (series, kind) =>
    shape("path", {
      // The closing step of no length gives a single point its dot.
      d: `M${series.x.map((time, k) => `${x(time)} ${y(series.y[k])}`).join("L")}h0`,
      stroke: colourOf(panel, series.label),
      class: series.x.length === 1 ? `${kind} dot` : kind,
    });
  return shape(
    "svg",
    { width, height: HEIGHT, role: "img", "aria-label": `${panel.y_label} against ${panel.x_label}` },
    ...rows.ticks.flatMap(({ value, text }) => [
      shape("path", { d: `M${left} ${y(value)}H${right}`, class: "grid" }),
      shape("text", { x: left - 7, y: y(value), dy: 4, "text-anchor": "end" }, text),
    ]),
    ...columns.ticks.flatMap(({ value, text }) => [
      shape("path", { d: `M${x(value)} ${bottom}v4`, class: "frame" }),
      shape("text", { x: x(value), y: bottom + 18, "text-anchor": "middle" }, text),
    ]),
    shape("path", { d: `M${left} ${top}V${bottom}H${right}`, class: "frame" }),
    ...panel.background.map((series) => line(series, "subject")),
    ...panel.series.map((series) => line(series, "mean")),
    ...bounds.side.map((side, k) =>
      shape("path", {
        d: `M${x(bounds.x[k])} ${y(bounds.y[k])}m-4 ${3 * side}h8l-4 ${-7 * side}z`,
        stroke: INK,
        fill: "white",
      }),
    ),
  );
}

/** Return about `count` round ticks over the values, and the share of the axis below a value. */
function axis(values, count, leastStep = 0) {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const margin = 0.03 * (most - least || Math.abs(most) || 1);
  const [low, high] = [least - margin, most + margin];
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(leastStep, power * [1, 2, 5, 10].find((factor) => 1.5 * factor * power >= rough));
  const first = Math.ceil(low / step);
  const ticks = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => {
    const value = Number(((first + k) * step).toPrecision(14));
    return { value, text: String(value).replace(/^-/, "−") };
  });
  return { ticks, share: (value) => (value - low) / (high - low) };
}

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}
