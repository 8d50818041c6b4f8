// The stretch of an axis that charts show, and the gestures and buttons that move it.

import { button, DAY_S, element, HOUR_S } from "./format.js";

export class AxisWindow {
  // With a `span`, it shows that much of the newest data. `onChange` redraws its charts.
  constructor(onChange, leastSpan, span = Infinity) {
    this.onChange = onChange;
    this.leastSpan = leastSpan;
    this.span = span;
    this.first = 0;
    this.last = leastSpan;
    this.end = null;
  }

  cover(first, last) {
    this.first = first;
    this.last = Math.max(last, first + this.leastSpan);
  }

  // It follows new data for as long as it reaches the end.
  get isFollowing() {
    return this.end === null;
  }

  get range() {
    const span = Math.min(this.span, this.last - this.first);
    const end = Math.min(Math.max(this.end ?? this.last, this.first + span), this.last);
    return [end - span, end];
  }

  show(from, to) {
    const span = Math.max(to - from, this.leastSpan);
    const end = (from + to + span) / 2;
    this.span = span < this.last - this.first ? span : Infinity;
    this.end = end < this.last - span / 1000 ? end : null;
    this.onChange();
  }

  showLast(span) {
    this.span = span;
    this.end = null;
    this.onChange();
  }

  // `share` is the place that stays put, from 0 at the left edge to 1 at the right.
  zoom(factor, share) {
    const [from, to] = this.range;
    const fixed = from + share * (to - from);
    this.show(fixed - (fixed - from) * factor, fixed + (to - fixed) * factor);
  }

  pan(share) {
    const [from, to] = this.range;
    this.show(from + share * (to - from), to + share * (to - from));
  }
}

// uPlot itself knows only the mouse. One finger reads values; two zoom and pan.
export function addGestures(plot, view) {
  const area = plot.over;
  const place = (pointer) =>
    (pointer.clientX - area.getBoundingClientRect().left) / area.clientWidth;
  let pinched = null;
  const onTouch = (event) => {
    const [one, other] = event.touches;
    if (!other) {
      pinched = null;
      const box = area.getBoundingClientRect();
      return plot.setCursor({ left: one.clientX - box.left, top: one.clientY - box.top });
    }
    if (event.cancelable) event.preventDefault();
    const [left, right] = [place(one), place(other)].sort((a, b) => a - b);
    const [from, to] = view.range;
    pinched ??= [left, right].map((share) => from + share * (to - from));
    if (event.type === "touchstart") return;
    const span = (pinched[1] - pinched[0]) / Math.max(right - left, 0.02);
    const start = pinched[0] - left * span;
    view.show(start, start + span);
  };
  area.addEventListener("touchstart", onTouch, { passive: false });
  area.addEventListener("touchmove", onTouch, { passive: false });
  area.addEventListener("dblclick", () => view.showLast(Infinity));
  area.addEventListener(
    "wheel",
    (event) => {
      if (!event.ctrlKey) return;
      event.preventDefault();
      view.zoom(event.deltaY > 0 ? 1.25 : 0.8, place(event));
    },
    { passive: false },
  );
}

export function addKeys(node, view) {
  const moves = {
    ArrowLeft: () => view.pan(-0.25),
    ArrowRight: () => view.pan(0.25),
    "+": () => view.zoom(0.5, 0.5),
    "-": () => view.zoom(2, 0.5),
    Home: () => view.showLast(Infinity),
  };
  node.addEventListener("keydown", (event) => {
    if (!(event.key in moves) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    moves[event.key]();
  });
}

const SPANS = { Hour: HOUR_S, Day: DAY_S, Week: 7 * DAY_S, Month: 30 * DAY_S, All: Infinity };

export class TimeControls {
  // `onAll` widens the charts that have axes of their own.
  constructor(view, axis, onAll) {
    this.view = view;
    this.axis = axis;
    this.spans = Object.entries(SPANS).map(([name, span]) => [
      span,
      button(name, () => {
        if (span === Infinity) onAll();
        view.showLast(this.across(span));
      }),
    ]);
    const moves = [
      ["‹", "Earlier", () => view.pan(-0.5)],
      ["−", "Zoom out", () => view.zoom(2, view.isFollowing ? 1 : 0.5)],
      ["+", "Zoom in", () => view.zoom(0.5, view.isFollowing ? 1 : 0.5)],
      ["›", "Later", () => view.pan(0.5)],
    ].map(([sign, name, move]) => button(sign, move, { "aria-label": name, title: name }));
    this.nodes = [this.spans.map(([, node]) => node), moves].map((nodes) =>
      element("span", { class: "buttons" }, ...nodes),
    );
  }

  // How much of the axis the last `span` seconds take.
  across(span) {
    return Math.round(this.view.last - this.axis.placeOf(this.axis.timeAt(this.view.last) - span));
  }

  draw() {
    const { first, last, span, isFollowing } = this.view;
    const shown = span < last - first ? span : Infinity;
    for (const [seconds, node] of this.spans) {
      const own = this.across(seconds);
      node.hidden = own >= last - first && own < Infinity;
      node.setAttribute("aria-pressed", isFollowing && own === shown);
    }
  }
}
