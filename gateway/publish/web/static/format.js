// Elements, figures and times. Text is only ever set as text.
"use strict";

const HOUR_S = 3600, DAY_S = 86400, BAND_SIGMAS = 1.96;

function element(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function button(label, onclick, attributes = {}) {
  return Object.assign(element("button", { type: "button", ...attributes }, label), { onclick });
}

function card(title, className, ...controls) {
  return element("section", { class: className }, element("div", { class: "heading" }, element("h2", {}, title), ...controls));
}

const figure = (value, decimals, unit = "") => (value == null ? "–" : `${value.toFixed(decimals)} ${unit}`.trim());

function median(values) {
  const known = values.filter((value) => value !== null).sort((a, b) => a - b);
  return known.length ? (known[(known.length - 1) >> 1] + known[known.length >> 1]) / 2 : null;
}

// The two largest units that it takes, as in "2 d 6 h".
function duration(seconds) {
  let left = Math.round(Math.abs(seconds));
  const parts = [[DAY_S, "d"], [HOUR_S, "h"], [60, "min"], [1, "s"]].map(([size, unit]) => {
    const count = Math.floor(left / size);
    left -= count * size;
    return count ? `${count} ${unit}` : "";
  });
  const first = parts.findIndex(Boolean);
  return first < 0 ? "0" : parts.slice(first, first + 2).join(" ").trim();
}

const dated = (seconds, parts) => new Date(seconds * 1000).toLocaleString([], { hourCycle: "h23", ...parts });
const DAY_PARTS = { day: "numeric", month: "short" }, TIME_PARTS = { hour: "2-digit", minute: "2-digit" };
const moment = (seconds) => dated(seconds, { ...DAY_PARTS, ...TIME_PARTS });

// How a time axis is divided and labelled: by the calendar, or for a log without dates, from its start.
const CALENDAR = {
  isDated: true,
  axis: {
    space: 70,
    values: (plot, ticks, axis, space, step) => ticks.map((tick, n) => {
      if (step >= 28 * DAY_S) return dated(tick, { month: "short", year: "numeric" });
      if (step >= DAY_S) return dated(tick, DAY_PARTS);
      const day = dated(tick, DAY_PARTS), time = dated(tick, { ...TIME_PARTS, second: step < 60 ? "2-digit" : undefined });
      return n && day === dated(ticks[n - 1], DAY_PARTS) ? time : `${time}\n${day}`;
    }),
  },
  label: (seconds) => dated(seconds, { year: "numeric", ...DAY_PARTS, ...TIME_PARTS }),
};
const ELAPSED = {
  isDated: false,
  axis: {
    space: 76,
    incrs: [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, ...[1, 2, 3, 6, 12].map((n) => n * HOUR_S), ...[1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 5000].map((n) => n * DAY_S)],
    values: (plot, ticks, axis, space, step) => ticks.map((tick, n) => {
      if (step >= HOUR_S || tick < HOUR_S) return duration(tick);
      const hour = (seconds) => Math.floor(seconds / HOUR_S) * HOUR_S, within = tick % HOUR_S ? duration(tick % HOUR_S) : "0 min";
      return n && hour(tick) === hour(ticks[n - 1]) ? within : `${within}\n${duration(hour(tick))}`;
    }),
  },
  label: (seconds) => `After ${duration(seconds)}`,
};
