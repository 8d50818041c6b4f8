// What leads the page: the status, the gauge, the figures, and the answers that open on a tap.

import { mapped } from "./clock.js";
import {
  BAND_SIGMAS,
  cellRange,
  DAY_S,
  element,
  figure,
  healthOf,
  roughly,
  rounded,
  shape,
  watts,
} from "./format.js";
import { withBand } from "./plot.js";

const SIGNS = { ok: "✓", parked: "P", warning: "!", silent: "?", alarm: "!" };
const MOST_OPEN = 3;
const MOST_EARLIER = 3;
const DISTRUSTING = ["voltage_frozen", "voltage_implausible", "readings_frozen"];
const IDLE_SHARE = 0.002;
export const sign = (level) =>
  element("span", { class: `sign ${level}`, "aria-hidden": true }, SIGNS[level]);
export const packLink = (name) =>
  element("a", { href: `#${new URLSearchParams({ pack: name })}` }, name);

// An alarm's remedy is in plain sight. The rest waits for a tap.
export function statusBanner({ level, title, reasons = [], earlier = [] }, clock, isLive) {
  const heading = (reason) => (reason.pack ? `${reason.pack}: ${reason.title}` : reason.title);
  const named = (reason) =>
    (reason !== reasons[0] || heading(reason) !== title) &&
    element("b", {}, `${heading(reason)}. `);
  const since = (reason) =>
    reason.since_s != null &&
    element("span", { class: "since" }, `Since ${clock.moment(reason.since_s)}.`);
  const whole = (reason) =>
    element("p", {}, named(reason), `${reason.text} ${reason.remedy ?? ""} `, since(reason));
  const open = reasons.filter((reason) => reason.level !== "warning").slice(0, MOST_OPEN);
  const [first, ...more] = reasons.filter((reason) => !open.includes(reason));
  const isLed = first && !open.length;
  const folded = isLed ? more : [first, ...more].filter(Boolean);
  const remedy = isLed && first.remedy;
  const label = [remedy && "What to do", folded.length && `${folded.length} more to look at`]
    .filter(Boolean)
    .join(", and ");
  const over =
    earlier.slice(0, MOST_EARLIER).join("; ") + (earlier.length > MOST_EARLIER ? "; and more" : "");
  return element(
    "div",
    { class: "status" },
    sign(level),
    element(
      "div",
      {},
      element("h2", { role: "status" }, level === "ok" && !isLive ? `${title} at the end` : title),
      ...open.map(whole),
      isLed && element("p", {}, named(first), `${first.text} `, since(first)),
      label &&
        element(
          "details",
          {},
          element("summary", {}, label),
          remedy && element("p", {}, remedy),
          ...folded.map(whole),
        ),
      over && element("p", { class: "since" }, `Earlier, now over: ${over}.`),
    ),
  );
}

function bandOfSoc({ soc_pct: soc, soc_sigma_pct: sigma }) {
  return {
    soc,
    low: Math.max(soc - BAND_SIGMAS * sigma, 0),
    high: Math.min(soc + BAND_SIGMAS * sigma, 100),
  };
}

export const battery = (state) =>
  shape(
    "battery",
    state.soc_pct == null ? {} : bandOfSoc(state),
    element("span", { class: "level" }),
    state.soc_pct != null && element("span", { class: "band" }),
  );

export function gauge({ state, answers: [howFull] }) {
  const isKnown = state.soc_pct != null;
  const { low, high } = bandOfSoc(state);
  return element(
    "section",
    { class: "gauge" },
    element("h2", {}, "State of charge"),
    element(
      "p",
      { class: "figure" },
      element("strong", {}, figure(state.soc_pct, 0, "%")),
      isKnown && ` ± ${figure(BAND_SIGMAS * state.soc_sigma_pct, 1)}`,
    ),
    battery(state),
    isKnown &&
      element(
        "p",
        { class: "readout" },
        element(
          "span",
          { class: "key band" },
          `Between ${figure(low, 0)} and ${figure(high, 0, "%")}`,
        ),
        state.bms_soc_pct != null &&
          element("span", {}, `The BMS says ${figure(state.bms_soc_pct, 0, "%")}`),
      ),
    element(
      "details",
      {},
      element("summary", {}, "How sure is this?"),
      ...howFull.details.map((sentence) => element("p", {}, sentence)),
    ),
  );
}

const tile = (name, value, ...notes) =>
  element(
    "section",
    { class: "tile" },
    element("h2", {}, name),
    value && element("strong", {}, value),
    ...notes.map((note) => note && element("p", {}, note)),
  );

function powerTile({
  power_w: power,
  current_a: current,
  voltage_v: voltage,
  capacity_ah: capacity,
}) {
  if (power == null) return tile("Power", "–", "No reading");
  const flow =
    Math.abs(current) < IDLE_SHARE * capacity
      ? "At rest"
      : current > 0
        ? "Discharging"
        : "Charging";
  return tile(
    "Power",
    watts(Math.abs(power)),
    flow,
    `${rounded(Math.abs(current), "A")} at ${rounded(voltage, "V")}`,
  );
}

const kwhWithBand = (value, sigma) => withBand(value, sigma, value < 10 ? 2 : 1, "kWh");

function timeTile({
  time_to_full_s: toFull,
  time_to_empty_s: toEmpty,
  energy_kwh: energy,
  energy_sigma_kwh: sigma,
}) {
  const left = energy != null && `${kwhWithBand(energy, sigma)} left`;
  if (toFull) return tile("Time to full", roughly(toFull), "At the recent rate", left);
  if (toEmpty) return tile("Time left", roughly(toEmpty), "To the reserve, as lately used", left);
  return tile(
    "Energy left",
    rounded(energy, "kWh"),
    energy != null && `Give or take ${rounded(BAND_SIGMAS * sigma, "kWh")}`,
    toEmpty === 0 && "It is in its reserve",
  );
}

// The totals are compared with those of midnight, or of the first row since. An export often ends
// at midnight, so a report goes back 24 hours instead.
function energyTile(state, { states }, clock, isLive) {
  const start = isLive ? clock.midnight(state.time) : state.time - DAY_S;
  const rows = states.times.map((_, n) => n).filter((n) => states.energy_in_kwh[n] !== null);
  const times = rows.map((n) => states.times[n]);
  const name = isLive ? "Today" : "In the last 24 hours";
  if (!rows.length || state.time == null) return tile(name, "–");
  const since = Math.min(Math.max(start, times[0]), times.at(-1));
  const [into, out] = ["energy_in_kwh", "energy_out_kwh"].map((key) =>
    Math.max(
      state[key] -
        mapped(
          since,
          times,
          rows.map((n) => states[key][n]),
        ),
      0,
    ),
  );
  const bar = (label, kwh) =>
    element(
      "span",
      { class: "flow" },
      element("b", {}, rounded(kwh, "kWh")),
      ` ${label}`,
      shape(`bar ${label}`, { share: (100 * kwh) / (Math.max(into, out) || 1) }),
    );
  return tile(
    name,
    "",
    bar("in", into),
    bar("out", out),
    times[0] > start && clock.isDated && `Since ${clock.hour(since)}`,
  );
}

function healthTile({ capacity_ah: capacity, capacity_sigma_ah: sigma }, health) {
  const held =
    sigma != null && withBand(capacity, sigma, capacity < 10 ? 2 : capacity < 100 ? 1 : 0, "Ah");
  const usable =
    health.usable_kwh != null &&
    `${kwhWithBand(health.usable_kwh, health.usable_sigma_kwh)} from full`;
  return health.capacity_pct == null
    ? tile("Health", "Learning", held, usable)
    : tile("Health", healthOf(health), `It holds ${held}`, usable);
}

// The state has the extremes as the BMS reports them. The cells have only those that are trusted.
function cellTile(state, cells) {
  const trusted = cells.voltage_v.filter((value) => value !== null);
  const isDoubted =
    state.basis === "cells" && state.active_events.some((event) => DISTRUSTING.includes(event));
  const [low, high] = isDoubted
    ? [Math.min(...trusted), Math.max(...trusted)]
    : [state.cell_min_v, state.cell_max_v];
  const warmth = state.temperature_c != null && figure(state.temperature_c, 1, "°C");
  if (!Number.isFinite(low)) return tile("Cells", "–", "No reading");
  if (state.basis === "pack_voltage")
    return tile("Mean cell", figure((low + high) / 2, 2, "V"), warmth);
  return tile(
    "Cells",
    `${figure(1000 * (high - low), 0, "mV")} apart`,
    cellRange({ cell_min_v: low, cell_max_v: high }),
    isDoubted && "Without the readings in doubt",
    warmth,
  );
}

export function tiles({ state, health, cells, is_silent: isSilent }, history, clock, isLive) {
  const now = isSilent ? {} : state;
  const sinceFull = health.time_since_full_s;
  return element(
    "div",
    { class: "tiles" },
    powerTile(now),
    timeTile(isSilent ? { ...health, time_to_full_s: null, time_to_empty_s: null } : health),
    energyTile(state, history, clock, isLive),
    healthTile(state, health),
    tile(
      "Last full",
      sinceFull == null ? "Not seen" : sinceFull < 600 ? "Now" : `${roughly(sinceFull)} ago`,
      state.cycles != null &&
        `${figure(state.cycles, state.cycles < 100 ? 1 : 0)} full cycles counted`,
      state.active_events?.includes("full_charge_due") && "A full charge is due",
    ),
    cellTile(now, cells),
  );
}

export function answerCards({ answers: [, ...answers] }) {
  return (
    answers.length > 0 &&
    element(
      "div",
      { class: "answers" },
      ...answers.map(({ question, level, headline, details }) =>
        element(
          "details",
          { class: `answer ${level}` },
          element("summary", {}, element("small", {}, question), element("strong", {}, headline)),
          ...details.map((sentence) => element("p", {}, sentence)),
        ),
      ),
    )
  );
}

// A report's first page.
export const summaryCard = ({ findings = [] }) =>
  findings.length > 0 &&
  element(
    "section",
    { class: "wide findings" },
    element("h2", {}, "Summary"),
    ...findings.map((sentence) => element("p", {}, sentence)),
  );
