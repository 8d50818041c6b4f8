// The cells: as bars now, as a heat map over time, and one of them against the median cell.

import { button, card, element, figure, median } from "./format.js";
import { colour, line, nearest, Plot, spanning } from "./plot.js";
import { AxisWindow } from "./window.js";

// A cell that is `span` from the median is drawn in full colour, so that sound cells stay pale.
// `share` is the same, of the median.
export const MEASURES = [
  { key: "soc_pct", name: "SoC", unit: "%", apart: "points", factor: 1, decimals: 1, span: 10 },
  { key: "voltage_v", name: "Voltage", unit: "V", factor: 1, decimals: 3, span: 0.06 },
  { key: "r0_ohm", name: "Resistance", unit: "mΩ", factor: 1000, decimals: 2, share: 0.4 },
  {
    key: "capacity_pct",
    name: "Capacity",
    unit: "%",
    apart: "points",
    factor: 1,
    decimals: 1,
    span: 10,
  },
  { key: "temperature_c", name: "Temperature", unit: "°C", factor: 1, decimals: 1, span: 5 },
];
const CELL_STEPS = [1, 2, 5, 10, 20, 50, 100, 200, 500];
const HELD_INTERVALS = 5;
const BAR_SHARE = 0.8;
const WIDEST_BAR = 60;

export class CellCharts {
  // `onMeasure` is called when the history of another measure is needed.
  constructor(parent, times, axis, onMeasure) {
    this.times = times;
    this.axis = axis;
    this.measure = MEASURES[0];
    this.chosen = null;
    this.cells = new AxisWindow(() => this.draw(), 4);
    this.buttons = MEASURES.map((measure) =>
      button(measure.name, () => {
        this.measure = measure;
        this.draw();
        onMeasure();
      }),
    );
    this.select = element("select", { "aria-label": "Cell" });
    this.select.onchange = () => this.choose(this.select.selectedIndex + 1);
    this.node = parent.appendChild(
      card("Cells", "wide cells", element("span", { class: "buttons" }, ...this.buttons)),
    );
    this.bars = this.addBars();
    this.node.append(element("h3", {}, "Each cell against the median cell, over time"));
    this.map = this.addMap();
    this.one = this.node.appendChild(
      element(
        "details",
        {},
        element("summary", {}, "One cell against the median cell"),
        this.select,
      ),
    );
    this.one.ontoggle = () => this.draw();
    this.course = this.addCourse();
  }

  get cell() {
    return Math.min(this.chosen ?? this.summary.notable_cell ?? 1, this.now.length);
  }

  choose(cell) {
    this.chosen = Math.max(1, Math.round(cell));
    this.one.open = true;
    this.draw();
  }

  show(summary, history) {
    this.summary = summary;
    this.history = history;
    this.draw();
  }

  draw() {
    const { key, factor, span, share } = this.measure;
    const scaled = (values) => values.map((value) => (value === null ? null : value * factor));
    this.now = scaled(this.summary.cells[key]);
    this.node.hidden = this.now.length < 2 || this.summary.state.basis !== "cells";
    if (this.node.hidden) return;
    this.middle = median(this.now);
    this.leastSpan = span ?? share * this.middle;
    for (const [n, node] of this.buttons.entries())
      node.setAttribute("aria-pressed", MEASURES[n] === this.measure);
    // The options stay in place between polls, so that an open list is not closed.
    if (this.select.length !== this.now.length)
      this.select.replaceChildren(
        ...this.now.map((_, n) => element("option", {}, `Cell ${n + 1}`)),
      );
    if (this.select.selectedIndex !== this.cell - 1) this.select.selectedIndex = this.cell - 1;
    this.cells.cover(0.5, this.now.length + 0.5);
    this.bars.draw([this.now.map((_, n) => n + 1), this.now]);

    const rows = this.history.cells[key] ?? [];
    this.rowTimes = this.history.cells.times.slice(0, rows.length);
    this.places = this.rowTimes.map(this.axis.placeOf);
    this.gaps = rows.map(scaled).map((row) => {
      const middle = median(row);
      return row.map((value) => (value === null ? null : value - middle));
    });
    // The few largest are left out of the scale, or one bad reading would bleach the map.
    const largest = this.gaps.map((row) => Math.max(0, ...row.map(Math.abs))).sort((a, b) => a - b);
    this.reach = Math.max(largest[Math.floor(0.9 * largest.length)] ?? 0, this.leastSpan);
    const own = this.gaps.map((row) => row[this.cell - 1] ?? null);
    this.map.draw(
      [this.places, own],
      this.gaps.some((row) => row.some((gap) => gap !== null)),
    );
    if (this.one.open) this.course.draw([this.places, own]);
  }

  value(value) {
    return figure(value, this.measure.decimals, this.measure.unit);
  }

  apart(gap) {
    const { decimals, apart, unit } = this.measure;
    if (gap == null) return "not known";
    return Math.abs(gap) < 0.5 * 10 ** -decimals
      ? "level with the median"
      : `${figure(Math.abs(gap), decimals, apart ?? unit)} ${gap < 0 ? "below" : "above"} the median`;
  }

  addBars() {
    return new Plot(this.node, {
      name: "Each cell now, as a bar from the median",
      view: this.cells,
      height: 170,
      series: [line("ours", { paths: () => null })],
      paint: (plot) => this.now && this.paintBars(plot),
      range: (plot, low, high) =>
        spanning(this.leastSpan)(
          plot,
          Math.min(low ?? this.middle, this.middle),
          Math.max(high ?? this.middle, this.middle),
        ),
      xAxis: { incrs: CELL_STEPS, space: 30, grid: { show: false } },
      empty: "This is not known for any cell. Capacities are known only after some deep cycles.",
      pick: (x) => this.choose(x),
      read: (x) => {
        const cell = x === null ? this.cell : Math.min(Math.max(Math.round(x), 1), this.now.length);
        const value = this.now[cell - 1];
        const { named_cells: named } = this.summary;
        const own =
          value === null ? "not known" : `${this.value(value)}, ${this.apart(value - this.middle)}`;
        return [
          [`Cell ${cell}: ${own}`, x === null && "chosen"],
          named.length > 0 && [
            `Has a warning or an alarm: ${named.length > 1 ? "cells" : "cell"} ${named.join(", ")}`,
            "named",
          ],
        ];
      },
    });
  }

  // uPlot's own bars all have one colour.
  paintBars(plot) {
    const { ctx, bbox } = plot;
    const toX = (cell) => plot.valToPos(cell, "x", true);
    const toY = (value) => plot.valToPos(value, "y", true);
    const width = Math.min(
      Math.max(BAR_SHARE * (toX(2) - toX(1)), 1),
      WIDEST_BAR * devicePixelRatio,
    );
    const base = toY(this.middle);
    const [named, ours] = ["mark", "ours"].map(colour);
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    ctx.fillStyle = colour("chosen");
    ctx.fillRect(toX(this.cell) - width / 2 - 2, bbox.top, width + 4, bbox.height);
    this.now.forEach((value, n) => {
      if (value === null) return;
      ctx.fillStyle = this.summary.named_cells.includes(n + 1) ? named : ours;
      ctx.fillRect(toX(n + 1) - width / 2, base, width, toY(value) - base || 1);
    });
    ctx.restore();
  }

  addMap() {
    return new Plot(this.node, {
      name: "Heat map of the cells over time",
      view: this.times,
      clock: this.axis,
      height: 240,
      series: [line("ours", { paths: () => null })],
      range: () => [0.5, this.now?.length + 0.5 || 1],
      xAxis: { grid: { show: false } },
      yAxis: { incrs: CELL_STEPS, space: 20, grid: { show: false } },
      paint: (plot) => this.gaps && this.paintMap(plot),
      pick: (_x, y) => this.choose(y),
      read: (x, y) => {
        if (x === null)
          return [
            [this.apart(-this.reach), "low"],
            [this.apart(this.reach), "high"],
            ["Cell numbers run upwards."],
          ];
        const row = Math.max(
          this.places.findLastIndex((place) => place <= x),
          0,
        );
        const cell = Math.min(Math.max(Math.round(y), 1), this.now.length);
        return [
          [this.axis.clock.label(this.rowTimes[row])],
          [`Cell ${cell}: ${this.apart(this.gaps[row][cell - 1])}`],
        ];
      },
    });
  }

  // A reading holds until the next, but not across a long silence. A row is at least two pixels
  // high, so that one cell in hundreds shows.
  paintMap(plot) {
    const { ctx, bbox } = plot;
    const [low, high] = [colour("low"), colour("high")];
    const toX = (time) =>
      Math.round(
        Math.min(Math.max(plot.valToPos(time, "x", true), bbox.left), bbox.left + bbox.width),
      );
    const toY = (cell) => Math.round(plot.valToPos(cell, "y", true));
    const leastHeight = 2 * devicePixelRatio;
    const longest = (HELD_INTERVALS * (this.times.last - this.places[0])) / this.places.length;
    ctx.save();
    this.gaps.forEach((row, n) => {
      const time = this.places[n];
      const until = Math.min(this.places[n + 1] ?? this.times.last, time + longest);
      const left = toX(time);
      const width = toX(until) - left;
      if (width <= 0) return;
      row.forEach((gap, cell) => {
        if (!gap) return;
        const top = toY(cell + 1.5);
        ctx.globalAlpha = Math.min(Math.abs(gap) / this.reach, 1);
        ctx.fillStyle = gap < 0 ? low : high;
        ctx.fillRect(left, top, width, Math.max(toY(cell + 0.5) - top, leastHeight));
      });
    });
    ctx.restore();
  }

  addCourse() {
    return new Plot(this.one, {
      name: "One cell against the median cell",
      view: this.times,
      clock: this.axis,
      height: 150,
      series: [line("ours")],
      range: (plot, low, high) =>
        spanning(this.leastSpan / 2)(plot, Math.min(low, 0), Math.max(high, 0)),
      read: (x) => {
        const row = nearest(this.places, x ?? this.times.range[1]);
        return [
          [this.axis.clock.label(this.rowTimes[row])],
          [
            `Cell ${this.cell}, ${this.measure.name}: ${this.apart(this.gaps[row][this.cell - 1])}`,
            "ours",
          ],
        ];
      },
    });
  }
}
