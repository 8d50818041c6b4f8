// All the charts of one pack, for the page and the report alike.
"use strict";

const HINDSIGHT = { revised: "Revised", smoothed: "Smoothed" }, FOOT_PCT = 6;
// These bands can be far wider than what matters, so they do not set the scale.
const LOOSE_EDGE = { ...BAND_EDGE, auto: false };

class PackCharts {
  // It opens on the last `span` seconds. `onNeed` is called when it may want other history.
  constructor(parent, clock, span, onNeed = () => {}) {
    this.clock = clock;
    this.times = new AxisWindow(() => this.draw(), 30, span);
    this.months = new AxisWindow(() => this.draw(), 30);
    this.levels = new AxisWindow(() => this.draw(), 5);
    this.levels.cover(0, 100);
    this.controls = new TimeControls(this.times);
    const charge = parent.appendChild(card("State of charge, %", "wide charge", ...this.controls.nodes));
    this.soc = this.addSoc(charge);
    const more = charge.appendChild(element("details", {}, element("summary", {}, "Current and cell voltages")));
    more.ontoggle = () => this.draw();
    this.more = more;
    this.current = this.addLines(more, "Current", 1, 1, "A", { current_a: ["Current, positive on discharge", "ours"] });
    this.voltage = this.addLines(more, "Cell voltages", 0.02, 3, "V", { cell_min_v: ["Lowest cell", "ours"], cell_max_v: ["Highest cell", "highest"] });
    this.curve = this.addCurve(parent.appendChild(card("A cell's voltage at rest, V, by SoC", "curve")));
    this.capacity = this.addCapacity(parent.appendChild(card("Usable capacity, Ah", "capacity")));
    this.cells = new CellCharts(parent, this.times, clock, onNeed);
  }

  show(summary, history) {
    Object.assign(this, { summary, history });
    const { times } = history.states;
    for (const view of times.length ? [this.times, this.months] : []) view.cover(times[0], times.at(-1));
    this.draw();
  }

  draw() {
    if (!this.history) return;
    const { states, hindsight } = this.history, { times } = states, curve = this.summary.health?.learning?.curve;
    this.controls.draw();
    const live = withGaps([times, ...edges(states.soc_pct, states.soc_sigma_pct, 0, 100), states.soc_pct, states.bms_soc_pct, states.soc_pct], this.times);
    const later = withGaps([hindsight.times, hindsight.soc_pct], this.times);
    // The two have different times. Mode 2 keeps a gap of one open across the times of the other.
    this.soc.draw(uPlot.join([live, later], [live, later].map((table) => table.map(() => 2))));
    if (this.more.open) {
      this.current.draw(withGaps([times, states.current_a], this.times));
      this.voltage.draw(withGaps([times, states.cell_min_v, states.cell_max_v], this.times));
    }
    this.curve.draw(curve ? [curve.soc_pct, ...edges(curve.ocv_v, curve.ocv_sigma_v), curve.start_ocv_v, curve.ocv_v] : [[]]);
    this.capacity.draw([times, ...edges(states.capacity_ah, states.capacity_sigma_ah, 0), states.capacity_ah]);
    this.cells.show(this.summary, this.history);
  }

  // The row of the states at the pointer, or else at the right edge.
  rowAt(x, view = this.times) {
    return nearest(this.history.states.times, x ?? view.range[1]);
  }

  addSoc(parent) {
    return new Plot(parent, {
      name: "State of charge over time", view: this.times, clock: this.clock, height: 270,
      series: [BAND_EDGE, BAND_EDGE, line("unseen", { width: 1, dash: [2, 3], spanGaps: true }), line("bms", { width: 1.2, dash: [5, 4] }), line("ours"), line("revised", { width: 1.3 })],
      bands: bandOf("ours"),
      range: spanning(4, 0, 100),
      read: (x) => {
        const { states, hindsight } = this.history, row = this.rowAt(x), time = states.times[row];
        const entries = [[this.clock.label(time)], [`Live ${withBand(states.soc_pct[row], states.soc_sigma_pct[row], 1, "%")}`, "ours"]];
        if (hindsight.times.length) {
          const place = nearest(hindsight.times, time), [from, to] = this.times.range;
          const isNear = Math.abs(hindsight.times[place] - time) < Math.max((to - from) / 100, 180);
          entries.push([`${HINDSIGHT[hindsight.topic]} ${figure(isNear ? hindsight.soc_pct[place] : null, 1, "%")}`, "revised"]);
        }
        if (states.bms_soc_pct.some((value) => value !== null)) entries.push([`BMS ${figure(states.bms_soc_pct[row], 1, "%")}`, "bms"]);
        return entries;
      },
    });
  }

  // `lines` has a label and a colour for each column of the states.
  addLines(parent, name, leastSpan, decimals, unit, lines) {
    return new Plot(parent, {
      name, view: this.times, clock: this.clock, height: 160,
      series: Object.values(lines).map(([, own]) => line(own, { width: 1.1 })),
      range: spanning(leastSpan),
      read: (x) => {
        const { states } = this.history, row = this.rowAt(x);
        return [[this.clock.label(states.times[row])], ...Object.entries(lines).map(([key, [label, own]]) => [`${label}: ${figure(states[key][row], decimals, unit)}`, own])];
      },
    });
  }

  addCurve(parent) {
    const learning = () => this.summary.health.learning;
    return new Plot(parent, {
      name: "The voltage curve as learned, and as it started", view: this.levels, height: 220,
      series: [LOOSE_EDGE, LOOSE_EDGE, line("faint", { dash: [5, 4] }), line("ours", { width: 2 })],
      bands: bandOf("ours"),
      range: (plot, low, high) => {
        // The steep foot of the curve would flatten the rest, unless one zooms in on it.
        const [levels, , , start, now] = plot.data, foot = this.levels.span < Infinity ? -1 : nearest(levels, FOOT_PCT);
        return spanning(0.02)(plot, foot < 0 ? low : Math.min(start[foot], now[foot]), high);
      },
      xAxis: { values: (plot, ticks) => ticks.map((tick) => `${tick} %`) },
      empty: "No curve has been reported.",
      read: (x) => {
        const { curve, source } = learning(), knot = nearest(curve.soc_pct, x ?? this.summary.state?.soc_pct ?? 50);
        const now = withBand(curve.ocv_v[knot], curve.ocv_sigma_v[knot], 3, "V"), at = [`At ${curve.soc_pct[knot]} %`];
        if (source !== "learned") return [at, [`Assumed ${now}`, "ours"]];
        return [at, [`Learned ${now}`, "ours"], [`At the start ${figure(curve.start_ocv_v[knot], 3, "V")}`, "start"]];
      },
    });
  }

  addCapacity(parent) {
    return new Plot(parent, {
      name: "Usable capacity over all the history", view: this.months, clock: this.clock, height: 220,
      series: [LOOSE_EDGE, LOOSE_EDGE, line("ours", { width: 2 })],
      bands: bandOf("ours"),
      range: (plot, low, high) => {
        const bandAh = BAND_SIGMAS * (this.summary?.state?.capacity_sigma_ah ?? 0);
        return low === null ? [0, 1] : spanning(0.01, 0)(plot, low - bandAh, high + bandAh);
      },
      read: (x) => {
        const { states } = this.history, row = this.rowAt(x, this.months), capacity = states.capacity_ah[row];
        return [[this.clock.label(states.times[row])], [withBand(capacity, states.capacity_sigma_ah[row], capacity < 10 ? 2 : 1, "Ah"), "ours"]];
      },
    });
  }
}

function redrawOnChange(draw) {
  addEventListener("resize", draw);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", draw);
}
