// One uPlot chart in the page's colours, with a line under it for the values at the pointer.

import { BAND_SIGMAS, element, figure } from "./format.js";
import { addGestures, addKeys } from "./window.js";

const AXIS_FONT = "12px system-ui, sans-serif";
export const colour = (name) =>
  getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();

export const line = (name, more = {}) => ({
  stroke: () => colour(name),
  width: 1.6,
  points: { show: false },
  ...more,
});
// A band lies between two edges, which are the first two series.
export const BAND_EDGE = { width: 0, stroke: "transparent", points: { show: false } };
export const bandOf = (name) => [{ series: [1, 2], fill: () => `${colour(name)}38` }];
export const edges = (values, sigmas, least = -Infinity, most = Infinity) =>
  [1, -1].map((side) =>
    values.map((value, n) =>
      value === null || sigmas[n] === null
        ? null
        : Math.min(most, Math.max(least, value + side * BAND_SIGMAS * sigmas[n])),
    ),
  );
export const withBand = (value, sigma, decimals, unit) =>
  value == null
    ? "–"
    : `${value.toFixed(decimals)} ± ${figure(BAND_SIGMAS * sigma, decimals, unit)}`;

// The place of the value nearest to `x` in a rising list; -1 if it is empty.
export function nearest(values, x) {
  let low = 0;
  let high = values.length - 1;
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (values[middle] < x) low = middle;
    else high = middle;
  }
  return high >= 0 && x - values[low] < values[high] - x ? low : high;
}

// Nulls break the lines in the `gaps`, where the pack was out of sight.
export function withGaps([places, ...columns], gaps) {
  const table = [[], ...columns.map(() => [])];
  const starts = new Set(gaps.map(([from]) => from));
  for (const [n, place] of places.entries()) {
    for (const [which, column] of table.entries()) {
      column.push(which ? columns[which - 1][n] : place);
      if (starts.has(place)) column.push(which ? null : (place + places[n + 1]) / 2);
    }
  }
  return table;
}

// A range of at least `leastSpan`, so that noise is not drawn as if it mattered.
export const spanning =
  (leastSpan, least = -Infinity, most = Infinity) =>
  (_plot, low, high) => {
    if (low === null) return [0, 1];
    const pad = Math.max((leastSpan - (high - low)) / 2, (high - low) / 20);
    return [Math.max(low - pad, least), Math.min(high + pad, most)];
  };

export class Plot {
  // `read(x, y)` gives the entries of the line under it, each as [text, colour] or nothing. With no pointer
  // on the chart, x and y are null. `empty` is said in place of a chart that has no values.
  constructor(
    parent,
    {
      name,
      view,
      clock = undefined,
      height,
      series,
      bands = undefined,
      range,
      xAxis = undefined,
      yAxis = undefined,
      read,
      paint = undefined,
      pick = undefined,
      empty = "No data yet.",
    },
  ) {
    this.readout = element("p", { class: "readout" });
    this.notice = element("p", { class: "faint" }, empty);
    this.frame = element("div", { role: "img", "aria-label": name, tabindex: 0 });
    this.node = parent.appendChild(
      element("div", { class: "plot" }, this.frame, this.readout, this.notice),
    );
    this.view = view;
    this.height = height;
    this.read = read;
    const axis = {
      stroke: () => colour("faint"),
      font: AXIS_FONT,
      grid: { stroke: () => colour("rule"), width: 1 },
      ticks: { show: false },
      gap: 4,
    };
    this.chart = new uPlot(
      {
        width: 300,
        height,
        bands,
        padding: [8, 20, 0, 0],
        series: [{}, ...series],
        scales: { x: { time: Boolean(clock?.isDated), range: () => view.range }, y: { range } },
        axes: [
          { ...axis, size: clock ? 38 : 24, ...clock?.axis, ...xAxis },
          { ...axis, size: 48, space: 28, ...yAxis },
        ],
        legend: { show: false },
        cursor: {
          y: false,
          points: { show: false },
          drag: { setScale: false, dist: 6 },
          bind: { dblclick: () => null },
        },
        hooks: {
          setCursor: [() => this.tell()],
          setSelect: [() => this.zoomToSelection()],
          draw: paint ? [paint] : [],
        },
      },
      [[], ...series.map(() => [])],
      this.frame,
    );
    addGestures(this.chart, view);
    addKeys(this.frame, view);
    if (pick) this.addPicking(pick);
  }

  // uPlot keeps to itself the click that ends a drag.
  addPicking(pick) {
    this.chart.over.addEventListener("click", ({ clientX, clientY }) => {
      const box = this.chart.over.getBoundingClientRect();
      pick(
        this.chart.posToVal(clientX - box.left, "x"),
        this.chart.posToVal(clientY - box.top, "y"),
      );
    });
  }

  // `table` is the x values, then a column for each series.
  draw(table, hasValues = table.slice(1).some((column) => column.some((value) => value != null))) {
    this.frame.hidden = this.readout.hidden = !hasValues;
    this.notice.hidden = this.isDrawn = hasValues;
    if (!hasValues) return;
    const width = this.node.clientWidth;
    const [min, max] = this.view.range;
    this.chart.batch(() => {
      if (width !== this.chart.width) this.chart.setSize({ width, height: this.height });
      this.chart.setData(table, false);
      this.chart.setScale("x", { min, max });
    });
    this.tell();
  }

  tell() {
    if (!this.isDrawn) return;
    const { left, top } = this.chart.cursor;
    const entries =
      left >= 0
        ? this.read(this.chart.posToVal(left, "x"), this.chart.posToVal(top, "y"))
        : this.read(null, null);
    this.readout.replaceChildren(
      ...entries
        .filter(Boolean)
        .map(([text, name]) => element("span", name ? { class: `key ${name}` } : {}, text)),
    );
  }

  zoomToSelection() {
    const { left, width } = this.chart.select;
    if (!width) return;
    const [from, to] = [left, left + width].map((place) => this.chart.posToVal(place, "x"));
    this.chart.setSelect({ left: 0, top: 0, width: 0, height: 0 }, false);
    this.view.show(from, to);
  }
}
