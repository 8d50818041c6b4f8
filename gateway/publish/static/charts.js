// Line charts in SVG. Text is only ever set as text.
"use strict";

function element(tag, attributes = {}, ...children) {
  const inSvg = ["svg", "path", "line", "text"].includes(tag);
  const node = inSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function ticks(low, high, count, steps) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [...(steps || []), ...[1, 2, 5, 10].map((n) => n * power)].find((s) => s >= rough);
  const first = Math.ceil(low / step);
  return { step, values: Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step) };
}

// Unknown values break a line into runs.
function runs(points) {
  const found = [[]];
  for (const point of points) point.includes(null) ? found.push([]) : found.at(-1).push(point);
  return found.filter((run) => run.length);
}

const TIME_STEPS = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 43200, 86400];

// A series has a label, a kind (its CSS class) and points: [x, y], or [x, low, high] for a band.
function drawChart(box, series, { unit, xLabel, xSteps = TIME_STEPS, leastSpan = 0, height = 220 }) {
  const shown = series.map((s) => ({ ...s, runs: runs(s.points) })).filter((s) => s.runs.length);
  if (!shown.length) return box.replaceChildren(element("p", { class: "faint" }, "No data yet."));
  const points = shown.flatMap((s) => s.runs.flat());
  const range = (values, least) => {
    const low = Math.min(...values), high = Math.max(...values);
    const pad = Math.max(least - (high - low), 0) / 2;
    return [low - pad, high + pad];
  };
  const [x0, x1] = range(points.map((p) => p[0]), 2);
  const [y0, y1] = range(points.flatMap((p) => p.slice(1)), leastSpan || 1e-3);
  const width = box.clientWidth, left = 46, right = width - 8, top = 22, bottom = height - 24;
  const toX = (x) => left + ((x - x0) / (x1 - x0)) * (right - left);
  const toY = (y) => bottom - ((y - y0) / (y1 - y0)) * (bottom - top);
  const svg = element("svg", { width, height, role: "img", "aria-label": shown.map((s) => s.label).join(", ") });
  svg.append(element("text", { x: 0, y: 11 }, unit));
  const yTicks = ticks(y0, y1, 5);
  for (const y of yTicks.values) {
    const label = y.toFixed(Math.max(0, -Math.floor(Math.log10(yTicks.step))));
    svg.append(element("line", { class: "rule", x1: left, x2: right, y1: toY(y), y2: toY(y) }));
    svg.append(element("text", { x: left - 6, y: toY(y) + 4, "text-anchor": "end" }, label));
  }
  const xTicks = ticks(x0, x1, Math.max(5, width / 110), xSteps);
  for (const x of xTicks.values.filter((value) => toX(value) < right - 24)) {
    svg.append(element("text", { x: toX(x), y: height - 6, "text-anchor": "middle" }, xLabel(x, xTicks.step)));
  }
  const trace = (run, column) => run.map((p) => `${toX(p[0]).toFixed(1)} ${toY(p[column]).toFixed(1)}`).join("L");
  for (const { kind, runs: parts } of shown) {
    const isBand = parts[0][0].length === 3;
    const outline = (run) => (isBand ? `M${trace(run, 1)}L${trace([...run].reverse(), 2)}Z` : `M${trace(run, 1)}h0`);
    svg.append(element("path", { class: `${isBand ? "band" : "line"} ${kind}`, d: parts.map(outline).join("") }));
  }
  const marker = (s) => (s.runs[0][0].length === 3 ? "░" : s.kind === "bms" ? "╌" : "━");
  const legend = shown.map((s) => element("span", { class: s.kind }, `${marker(s)} ${s.label}`));
  box.replaceChildren(svg, element("div", { class: "legend" }, ...legend));
}

function socSeries({ history, smoothed }) {
  const edge = (row, side) => (row[1] === null ? null : Math.min(100, Math.max(0, row[1] + side * 1.96 * row[2])));
  return [
    { label: "95 % band", kind: "ours", points: history.map((row) => [row[0], edge(row, -1), edge(row, 1)]) },
    { label: "Estimate", kind: "ours", points: history.map((row) => [row[0], row[1]]) },
    { label: "Smoothed", kind: "smooth", points: smoothed },
    { label: "BMS", kind: "bms", points: history.map((row) => [row[0], row[3]]) },
  ];
}
