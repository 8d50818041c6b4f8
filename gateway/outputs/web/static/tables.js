// The tables and lists: the packs of a site, a vehicle's trips, the events and the readings.

import {
  BAND_SIGMAS,
  card,
  cellRange,
  element,
  figure,
  healthOf,
  roughly,
  rounded,
  shape,
  watts,
} from "./format.js";
import { battery, packLink, sign } from "./overview.js";

const TRIP_KINDS = {
  trip: "Trip",
  charge: "Charge",
  unseen_charge: "Charge, not seen",
  unseen_use: "Use, not seen",
};

// A heading that ends in * is left out on a phone.
export function table(headings, rows) {
  const cell = (tag) => (content, n) =>
    element(tag, headings[n].endsWith("*") ? { class: "extra" } : {}, ...[content].flat());
  return element(
    "table",
    {},
    element(
      "thead",
      {},
      element("tr", {}, ...headings.map((heading) => heading.replace("*", "")).map(cell("th"))),
    ),
    element(
      "tbody",
      {},
      ...rows.map(([attributes, ...cells]) => element("tr", attributes, ...cells.map(cell("td")))),
    ),
  );
}

export function siteTable(rows, title, clock) {
  const row = (pack) => {
    const {
      level,
      title: problem,
      reasons: [reason],
    } = pack.status;
    const power = pack.power_w;
    const why =
      reason &&
      (reason.level === "silent" || reason.level === "parked"
        ? reason.since_s != null && `Since ${clock.moment(reason.since_s)}`
        : reason.text);
    return [
      { class: level },
      [
        packLink(pack.name),
        pack.members.length > 0 && element("small", {}, `Bank of ${pack.members.length}`),
      ],
      element(
        "div",
        { class: "verdict" },
        sign(level),
        element("div", {}, problem, why && element("small", {}, why)),
      ),
      [
        element("b", {}, figure(pack.soc_pct, 0, "%")),
        pack.soc_pct != null &&
          element(
            "span",
            { class: "faint" },
            `\xa0±\xa0${figure(BAND_SIGMAS * pack.soc_sigma_pct, 0)}`,
          ),
        battery(pack),
      ],
      power == null
        ? "–"
        : `${watts(Math.abs(power))}${Math.abs(power) < 0.5 ? "" : power > 0 ? " out" : " in"}`,
      pack.cell_min_v == null ? "–" : cellRange(pack),
      figure(pack.temperature_c, 0, "°C"),
      healthOf(pack),
    ];
  };
  const node = card(title, "wide site");
  node.append(
    table(
      ["Name", "Status", "Charge", "Power*", "Cells*", "Temperature*", "Health*"],
      rows.map(row),
    ),
  );
  return node;
}

export function tripTable(trips, clock) {
  const row = (
    { kind, from_s: from, until_s: until, from_pct: before, until_pct: after, energy_kwh: energy },
    place,
  ) => {
    const isSeen = !kind.startsWith("unseen");
    return [
      { class: kind, "data-from": from, "data-until": until, tabindex: place ? -1 : 0 },
      [
        TRIP_KINDS[kind],
        isSeen && `, ${roughly(until - from)}`,
        element("small", {}, `${isSeen ? "" : "From "}${clock.day(from)}, ${clock.hour(from)}`),
      ],
      `${figure(before, 0)}\xa0→\xa0${figure(after, 0, "%")}`,
      shape("range", { low: Math.min(before, after), high: Math.max(before, after) }),
      energy == null ? "" : `${rounded(Math.abs(energy), "kWh")} ${energy < 0 ? "in" : "out"}`,
      energy == null || until === from ? "" : watts((3.6e6 * Math.abs(energy)) / (until - from)),
    ];
  };
  const count = (kinds, noun) => {
    const found = trips.filter(({ kind }) => kinds.includes(kind)).length;
    return `${found} ${noun}${found === 1 ? "" : "s"}`;
  };
  const node = card(
    "Trips and charges",
    "wide trips",
    element(
      "span",
      { class: "faint" },
      `${count(["trip"], "trip")} and ${count(["charge", "unseen_charge"], "charge")}, newest first`,
    ),
  );
  node.append(
    element(
      "div",
      { class: "scrolls" },
      table(["", "SoC", "*", "Energy", "Mean power*"], trips.map(row)),
    ),
  );
  return node;
}

export function eventList({ incidents, status }, clock) {
  const item = ({
    active,
    kind,
    severity,
    title,
    text,
    remedy,
    count,
    first_s: first,
    last_s: last,
  }) => {
    const again = count > 1 ? `; ${count} times since ${clock.moment(first)}` : "";
    return element(
      "li",
      { class: active && kind !== "routine" ? severity : "" },
      element("b", {}, title),
      element("small", {}, `${active ? "Since " : ""}${clock.moment(last)}${again}`),
      `${text} ${active ? remedy : ""}`,
    );
  };
  const routine = incidents.filter(({ kind }) => kind === "routine");
  const others = incidents.filter(({ kind }) => kind !== "routine");
  const list = (entries) => element("ul", { class: "scrolls" }, ...entries.map(item));
  const node = card("Events", "events");
  node.append(
    others.length
      ? list(others)
      : element(
          "p",
          { class: "faint" },
          ["ok", "parked"].includes(status.level)
            ? "No warning or alarm has been raised."
            : "There is nothing besides the status above.",
        ),
  );
  if (routine.length)
    node.append(
      element(
        "details",
        {},
        element(
          "summary",
          {},
          `Routine events (${routine.reduce((sum, { count }) => sum + count, 0)})`,
        ),
        list(routine),
      ),
    );
  return node;
}

export function readingTable({ sources, dropped }) {
  const row = ({ name, causes, frames, missing, corrupt }) => [
    {},
    [name, causes && element("small", {}, causes)],
    ...[frames, missing, corrupt].map((count) => count.toLocaleString()),
  ];
  const node = card(
    "Readings",
    "readings",
    dropped && element("span", { class: "faint" }, `Dropped: ${dropped}`),
  );
  node.append(table(["", "Arrived", "Missing", "Corrupt"], sources.map(row)));
  return sources.length > 0 && node;
}
