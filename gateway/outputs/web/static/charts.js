// All the charts of one pack, for the page and the report alike.

import { CellCharts } from "./cells.js";
import { TimeAxis } from "./clock.js";
import { BAND_SIGMAS, button, card, DAY_S, element, figure } from "./format.js";
import {
  BAND_EDGE,
  bandOf,
  edges,
  line,
  nearest,
  Plot,
  spanning,
  withBand,
  withGaps,
} from "./plot.js";
import { AxisWindow, TimeControls } from "./window.js";

const FOOT_PCT = 6;
// These bands can be far wider than what matters, so they do not set the scale.
const LOOSE_EDGE = { ...BAND_EDGE, auto: false };

export class PackCharts {
  // A live page leads with the live SoC, and a report with hindsight. `onNeed` is called when it may want other history.
  constructor(parent, clock, isLive, onNeed = () => {}) {
    this.clock = clock;
    this.isLive = isLive;
    this.axis = new TimeAxis(clock);
    this.skipsParked = true;
    this.times = new AxisWindow(() => this.draw(), 30, isLive ? 7 * DAY_S : Infinity);
    this.months = new AxisWindow(() => this.draw(), 30);
    this.levels = new AxisWindow(() => this.draw(), 5);
    this.levels.cover(0, 100);
    this.controls = new TimeControls(this.times, this.axis, () => {
      for (const view of [this.months, this.levels, this.cells.cells]) view.showLast(Infinity);
    });
    this.skipping = button("Skip parked time", () => {
      this.skipsParked = !this.skipsParked;
      Object.assign(this.times, { span: Infinity, end: null });
      this.show(this.summary, this.history);
    });
    const charge = parent.appendChild(
      card("State of charge, %", "wide charge", this.skipping, ...this.controls.nodes),
    );
    this.soc = this.addSoc(charge);
    this.more = charge.appendChild(
      element("details", {}, element("summary", {}, "Current and cell voltages")),
    );
    this.more.ontoggle = () => this.draw();
    this.current = this.addLines(this.more, "Current", 1, 1, "A", {
      current_a: ["Current, positive on discharge", "ours"],
    });
    this.voltage = this.addLines(this.more, "Cell voltages", 0.02, 3, "V", {
      cell_min_v: ["Lowest cell", "ours"],
      cell_max_v: ["Highest cell", "highest"],
    });
    this.below = parent.appendChild(element("div", { class: "contents" }));
    this.cells = new CellCharts(parent, this.times, this.axis, onNeed);
    this.curveCard = parent.appendChild(card("A cell's voltage at rest, V, by SoC", "curve"));
    this.capacityCard = parent.appendChild(card("Health, % of the rated capacity", "capacity"));
    this.curve = this.addCurve(this.curveCard);
    this.capacity = this.addCapacity(this.capacityCard);
    this.fade = this.capacityCard.appendChild(element("p"));
  }

  show(summary, history) {
    this.summary = summary;
    this.history = history;
    const { states } = history;
    const { times } = states;
    this.isSkipping = Boolean(history.trips) && this.skipsParked;
    this.axis.skip(this.isSkipping ? history.gaps : [], times.at(-1) - times[0]);
    this.places = times.map(this.axis.placeOf);
    this.gaps = history.gaps.map((gap) => gap.map(this.axis.placeOf));
    const best = (revised, live) => revised.map((value, n) => value ?? live[n]);
    this.shown = this.isLive
      ? { soc: states.soc_pct, sigma: states.soc_sigma_pct, other: states.revised_pct }
      : {
          soc: best(states.revised_pct, states.soc_pct),
          sigma: best(states.revised_sigma_pct, states.soc_sigma_pct),
          other: states.soc_pct,
        };
    if (times.length) this.times.cover(this.places[0], this.places.at(-1));
    this.health = healthOverTime(summary, history);
    const { times: known } = this.health;
    if (known.length) this.months.cover(known[0], known.at(-1));
    this.fade.textContent = history.record?.fade ?? "";
    this.draw();
  }

  // Shows a stretch of time, with a margin.
  showTimes(from, to) {
    const [left, right] = [from, to].map(this.axis.placeOf);
    const margin = (right - left) / 10;
    this.times.show(left - margin, right + margin);
    this.soc.node.scrollIntoView({ block: "center" });
  }

  draw() {
    if (!this.history) return;
    const { states } = this.history;
    const { soc, sigma, other } = this.shown;
    const curve = this.summary.health.learning?.curve;
    const broken = (...columns) => withGaps([this.places, ...columns], this.gaps);
    this.controls.draw();
    this.skipping.hidden = !this.history.trips;
    this.skipping.setAttribute("aria-pressed", this.isSkipping);
    this.soc.draw(broken(...edges(soc, sigma, 0, 100), soc, states.bms_soc_pct, other, soc));
    if (this.more.open) {
      this.current.draw(broken(states.current_a));
      this.voltage.draw(broken(states.cell_min_v, states.cell_max_v));
    }
    this.curveCard.hidden = !curve;
    this.capacityCard.classList.toggle("wide", !curve);
    if (curve)
      this.curve.draw([
        curve.soc_pct,
        ...edges(curve.ocv_v, curve.ocv_sigma_v),
        curve.start_ocv_v,
        curve.ocv_v,
      ]);
    const { times, values, sigmas } = this.health;
    this.capacity.draw([times, ...edges(values, sigmas, 0), values]);
    this.cells.show(this.summary, this.history);
  }

  // The row of the states at the pointer, or else at the right edge.
  rowAt(x, view = this.times) {
    return nearest(this.places, x ?? view.range[1]);
  }

  addSoc(parent) {
    const [name, otherName] = this.isLive
      ? ["Live", "With hindsight"]
      : ["With hindsight", "As estimated at the time"];
    return new Plot(parent, {
      name: "State of charge over time",
      view: this.times,
      clock: this.axis,
      height: 270,
      series: [
        BAND_EDGE,
        BAND_EDGE,
        line("unseen", { width: 1, dash: [2, 3], spanGaps: true }),
        line("bms", { width: 1.1, dash: [5, 4] }),
        line("other", { width: 1.1 }),
        line("ours", { width: 1.8 }),
      ],
      bands: bandOf("ours"),
      range: spanning(4, 0, 100),
      read: (x) => {
        const { states } = this.history;
        const { soc, sigma, other } = this.shown;
        const row = this.rowAt(x);
        const [from, to] = this.times.range;
        // A line is listed only while it is in view, and has a figure only where it has a value.
        const key = (label, values, own) =>
          values.some(
            (value, n) => value !== null && this.places[n] >= from && this.places[n] <= to,
          ) && [values[row] === null ? label : `${label} ${figure(values[row], 1, "%")}`, own];
        return [
          [this.clock.label(states.times[row])],
          [`${name} ${withBand(soc[row], sigma[row], 1, "%")}`, "ours"],
          key(otherName, other, "other"),
          key("BMS", states.bms_soc_pct, "bms"),
          this.gaps.some(([start, end]) => end > from && start < to) && [
            this.history.trips ? "Parked" : "No readings",
            "unseen",
          ],
        ];
      },
    });
  }

  // `lines` has a label and a colour for each column of the states.
  addLines(parent, name, leastSpan, decimals, unit, lines) {
    return new Plot(parent, {
      name,
      view: this.times,
      clock: this.axis,
      height: 160,
      series: Object.values(lines).map(([, own]) => line(own, { width: 1.1 })),
      range: spanning(leastSpan),
      read: (x) => {
        const { states } = this.history;
        const row = this.rowAt(x);
        return [
          [this.clock.label(states.times[row])],
          ...Object.entries(lines).map(
            ([key, [label, own]]) =>
              states[key][row] !== null && [
                `${label}: ${figure(states[key][row], decimals, unit)}`,
                own,
              ],
          ),
        ];
      },
    });
  }

  addCurve(parent) {
    const learning = () => this.summary.health.learning;
    return new Plot(parent, {
      name: "The voltage curve as learned, and as it started",
      view: this.levels,
      height: 220,
      series: [LOOSE_EDGE, LOOSE_EDGE, line("faint", { dash: [5, 4] }), line("ours", { width: 2 })],
      bands: bandOf("ours"),
      range: (plot, low, high) => {
        // The steep foot of the curve would flatten the rest, unless one zooms in on it.
        const [levels, , , start, now] = plot.data;
        const foot = this.levels.span < Infinity ? -1 : nearest(levels, FOOT_PCT);
        return spanning(0.02)(plot, foot < 0 ? low : Math.min(start[foot], now[foot]), high);
      },
      xAxis: { values: (_plot, ticks) => ticks.map((tick) => `${tick} %`) },
      read: (x) => {
        const { curve, source } = learning();
        const knot = nearest(curve.soc_pct, x ?? this.summary.state.soc_pct ?? 50);
        const now = withBand(curve.ocv_v[knot], curve.ocv_sigma_v[knot], 3, "V");
        const at = [`At ${curve.soc_pct[knot]} %`];
        if (source !== "learned") return [at, [`Assumed ${now}`, "ours"]];
        return [
          at,
          [`Learned ${now}`, "ours"],
          [`At the start ${figure(curve.start_ocv_v[knot], 3, "V")}`, "start"],
        ];
      },
    });
  }

  addCapacity(parent) {
    return new Plot(parent, {
      name: "Health over all the history",
      view: this.months,
      clock: this.clock,
      height: 220,
      empty: "It is known once a model has been learned.",
      series: [LOOSE_EDGE, LOOSE_EDGE, line("ours", { width: 2 })],
      bands: bandOf("ours"),
      range: (plot, low, high) => {
        const band = BAND_SIGMAS * (this.health?.sigmas.at(-1) ?? 0);
        return low === null ? [0, 1] : spanning(1, 0)(plot, low - band, high + band);
      },
      read: (x) => {
        const { times, values, sigmas } = this.health;
        const row = nearest(times, x ?? this.months.range[1]);
        return [
          [this.clock.label(times[row])],
          [withBand(values[row], sigmas[row], 1, "%"), "ours"],
        ];
      },
    });
  }
}

// Each day's last figure, and the present one.
function healthOverTime({ health }, { record }) {
  const { times = [], capacity_pct: values, capacity_sigma_pct: sigmas } = record?.health ?? {};
  const rows = times.map((time, n) => [time, values[n], sigmas[n]]);
  const known = [
    ...rows.filter(([time]) => !(time >= health.time)),
    [health.time, health.capacity_pct, health.capacity_sigma_pct],
  ].filter(([, value]) => value != null);
  const column = (n) => known.map((row) => row[n]);
  return { times: column(0), values: column(1), sigmas: column(2) };
}
