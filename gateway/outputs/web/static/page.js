// The live page. It polls, and draws whatever it last got.

import { MEASURES } from "./cells.js";
import { CALENDAR } from "./clock.js";
import { element, figure } from "./format.js";
import { chosenPack, Views } from "./views.js";

const POLL_MS = 1000;
const TIMEOUT_MS = 10000;
// The history is fetched again once the charts would move by about two pixels, and on average
// no faster than this many rows a second.
const STEPS_ACROSS = 400;
const HISTORY_ROWS_PER_S = 1500;
const token = new URLSearchParams(location.search).get("token");
export const views = new Views(CALENDAR, true, refresh, {
  Report: () => download("report"),
  Tables: () => download("tables"),
});
let onlyPack = null;
let answeredS = null;
let fetched = null;

async function ask(path, query = {}) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(`page/${path}?${new URLSearchParams(query)}`, {
    headers,
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  return response.status === 404 ? null : response.json();
}

function download(path) {
  const href = `page/${path}?${new URLSearchParams(token ? { token } : {})}`;
  element("a", { href, download: "" }).click();
}

const wantedMeasure = (name) =>
  (views.charts?.summary.name === name ? views.charts.cells.measure : MEASURES[0]).key;

async function historyFor({ name, state: { time = 0 } }, measure) {
  if (fetched?.name === name && fetched.measure === measure && views.charts) {
    const [from, to] = views.charts.times.range;
    const hasMoved = Math.abs(time - fetched.time) > (to - from) / STEPS_ACROSS;
    const isAffordable =
      (performance.now() - fetched.atMs) / 1000 >
      fetched.history.states.times.length / HISTORY_ROWS_PER_S;
    if (!hasMoved || !isAffordable) return fetched;
  }
  return {
    name,
    measure,
    time,
    atMs: performance.now(),
    history: await ask("history", { name, measure }),
  };
}

// A site of one pack has no table. An address that names no pack of this gateway gives the site.
async function load(name, measure) {
  const summary = name !== null && (await ask("pack", { name }));
  if (summary) return { summary, found: await historyFor(summary, measure) };
  const site = await ask("site");
  if (site.table.length > 1) return { site };
  onlyPack = site.table[0].name;
  return load(onlyPack, measure);
}

async function refresh() {
  const chosen = chosenPack();
  const name = onlyPack ?? chosen;
  const measure = wantedMeasure(name);
  let loaded;
  try {
    loaded = await load(name, measure);
  } catch {
    const title = "The gateway is not answering";
    const text = answeredS ? "The figures below are the last that it gave." : "";
    return views.showSilence({
      level: "silent",
      title,
      reasons: [{ title, text, since_s: answeredS }],
    });
  }
  if (chosen !== chosenPack() || measure !== wantedMeasure(name)) return;
  const { site, summary, found } = loaded;
  const { status, broker_connected: isConnected, questions } = site ?? summary;
  views.showQuestions(questions);
  const note = isConnected ? "" : "MQTT is not connected";
  [answeredS, fetched] = [Date.now() / 1000, found];
  site ? views.showSite(site, note) : views.showPack(summary, found.history, note);
  document.title = site
    ? status.title
    : `${figure(summary.state.soc_pct, 0, "%")} ${status.level === "ok" ? summary.title : status.title}`;
}

(async function poll() {
  try {
    if (!document.hidden || !answeredS) await refresh();
  } finally {
    setTimeout(poll, POLL_MS);
  }
})();
