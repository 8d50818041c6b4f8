// Draws the report from the data embedded in it.

import { CALENDAR, ELAPSED } from "./clock.js";
import { duration } from "./format.js";
import { chosenPack, Views } from "./views.js";

// A log whose times are earlier than this has no dates: it counts from some start of its own.
const FIRST_DATE_S = 1e9;
const TIME_KEYS = ["time", "times", "gaps", "since_s", "first_s", "last_s", "from_s", "until_s"];
const embedded = document.getElementById("data").textContent;
let data = JSON.parse(embedded);
const start = Math.min(
  ...data.packs.map(({ summary, history }) => history.states.times[0] ?? summary.state.time),
);
const end = Math.max(...data.packs.map(({ summary }) => summary.state.time));
const clock = start < FIRST_DATE_S ? ELAPSED : CALENDAR;
if (!clock.isDated) {
  const shifted = (value) =>
    Array.isArray(value)
      ? value.map(shifted)
      : typeof value === "number"
        ? Math.max(value - start, 0)
        : value;
  data = JSON.parse(embedded, (key, value) => (TIME_KEYS.includes(key) ? shifted(value) : value));
}
export const views = new Views(clock, false, draw, { Print: () => print() });

function draw() {
  const note = `At the end of ${data.source}: ${duration(end - start)}${clock.isDated ? `, until ${clock.label(end)}` : ""}`;
  const pack =
    data.packs.length === 1
      ? data.packs[0]
      : data.packs.find(({ summary }) => summary.name === chosenPack());
  pack ? views.showPack(pack.summary, pack.history, note) : views.showSite(data.site, note);
}
draw();
