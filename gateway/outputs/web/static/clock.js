// Times as words, and the time axis, which can skip the time that a vehicle was parked.

import { DAY_S, duration, HOUR_S } from "./format.js";
import { nearest } from "./plot.js";

const dated = (seconds, parts) =>
  new Date(seconds * 1000).toLocaleString([], { hourCycle: "h23", ...parts });
const DAY_PARTS = { day: "numeric", month: "short" };
const TIME_PARTS = { hour: "2-digit", minute: "2-digit" };

// How a time axis is divided and labelled: by the calendar, or for a log without dates, from its start.
export const CALENDAR = {
  isDated: true,
  axis: {
    space: 70,
    values: (_plot, ticks, _axis, _space, step) =>
      ticks.map((tick, n) => {
        if (step >= 28 * DAY_S) return dated(tick, { month: "short", year: "numeric" });
        if (step >= DAY_S) return dated(tick, DAY_PARTS);
        const day = dated(tick, DAY_PARTS);
        const time = dated(tick, { ...TIME_PARTS, second: step < 60 ? "2-digit" : undefined });
        return n && day === dated(ticks[n - 1], DAY_PARTS) ? time : `${time}\n${day}`;
      }),
  },
  label: (seconds) => dated(seconds, { year: "numeric", ...DAY_PARTS, ...TIME_PARTS }),
  moment: (seconds) => dated(seconds, { ...DAY_PARTS, ...TIME_PARTS }),
  day: (seconds) => dated(seconds, DAY_PARTS),
  hour: (seconds) => dated(seconds, TIME_PARTS),
  midnight: (seconds) => new Date(seconds * 1000).setHours(0, 0, 0, 0) / 1000,
};
export const ELAPSED = {
  isDated: false,
  axis: {
    space: 76,
    incrs: [
      1,
      2,
      5,
      10,
      30,
      60,
      120,
      300,
      600,
      1800,
      ...[1, 2, 3, 6, 12].map((n) => n * HOUR_S),
      ...[1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 5000].map((n) => n * DAY_S),
    ],
    values: (_plot, ticks, _axis, _space, step) =>
      ticks.map((tick, n) => {
        if (step >= HOUR_S || tick < HOUR_S) return duration(tick);
        const hour = (seconds) => Math.floor(seconds / HOUR_S) * HOUR_S;
        const within = tick % HOUR_S ? duration(tick % HOUR_S) : "0 min";
        return n && hour(tick) === hour(ticks[n - 1])
          ? within
          : `${within}\n${duration(hour(tick))}`;
      }),
  },
  label: (seconds) => `After ${duration(seconds)}`,
  moment: (seconds) => `${duration(seconds)} into the log`,
  day: (seconds) => `day ${Math.floor(seconds / DAY_S) + 1}`,
  hour: (seconds) => dated(seconds, { ...TIME_PARTS, timeZone: "UTC" }),
  midnight: (seconds) => seconds - DAY_S,
};

// Together the skipped gaps take this share of the axis, so that each still shows as a break.
const SKIPPED_SHARE = 0.12;
const WIDEST_SKIP_SHARE = 0.01;

// Charts are drawn against places. A place is a time, less what was skipped before it.
export class TimeAxis {
  constructor(clock) {
    this.clock = clock;
    this.isDated = clock.isDated;
    this.times = [];
    this.places = [];
    this.axis = {
      ...clock.axis,
      values: (plot, ticks, ...more) =>
        this.times.length ? this.skippingLabels(ticks) : clock.axis.values(plot, ticks, ...more),
    };
  }

  // `gaps` are pairs of times, within a history that is `span` seconds long.
  skip(gaps, span) {
    const seen = span - gaps.reduce((sum, [from, to]) => sum + to - from, 0);
    const width = Math.max(seen * Math.min(SKIPPED_SHARE / gaps.length, WIDEST_SKIP_SHARE), 1);
    let skipped = 0;
    this.times = gaps.flat();
    this.places = gaps.flatMap(([from, to]) => {
      const start = from - skipped;
      skipped += Math.max(to - from - width, 0);
      return [start, to - skipped];
    });
  }

  placeOf = (time) => mapped(time, this.times, this.places);
  timeAt = (place) => mapped(place, this.places, this.times);

  skippingLabels(ticks) {
    const times = ticks.map(this.timeAt);
    const isLong = times.at(-1) - times[0] > 2 * ticks.length * DAY_S;
    return times.map((time) =>
      isLong ? this.clock.day(time) : `${this.clock.hour(time)}\n${this.clock.day(time)}`,
    );
  }
}

// Along straight lines between the knots, and at slope 1 beyond them.
export function mapped(value, from, to) {
  if (!from.length) return value;
  const knot = nearest(from, value);
  const before = from[knot] <= value ? knot : knot - 1;
  if (before < 0 || before === from.length - 1) return to[knot] + value - from[knot];
  return (
    to[before] +
    ((value - from[before]) * (to[before + 1] - to[before])) / (from[before + 1] - from[before])
  );
}
