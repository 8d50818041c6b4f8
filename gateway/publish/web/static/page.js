// The live page. It polls, and draws whatever it last got.
"use strict";

const POLL_MS = 1000, TIMEOUT_MS = 10000, STALE_S = 125;
// The history is fetched again once the charts would move by about two pixels, and on average
// no faster than this many rows a second.
const STEPS_ACROSS = 400, HISTORY_ROWS_PER_S = 1500;
const byId = (id) => document.getElementById(id);
const token = new URLSearchParams(location.search).get("token");
const charts = new PackCharts(byId("charts"), CALENDAR, 7 * DAY_S, refresh);
let chosenPack = null, data = null, fetched = null;

// Leaves unchanged text in place, so that it can be selected and scrolled between polls.
function fill(id, nodes) {
  const box = byId(id), fresh = element("div", {}, ...nodes);
  if (fresh.children.length !== box.children.length) return box.replaceChildren(...nodes);
  nodes.forEach((node, n) => node.isEqualNode(box.children[n]) || box.children[n].replaceWith(node));
}

function drawAnswers({ answers }) {
  fill("answers", answers.map(({ question, level, headline, details }) =>
    element("section", { class: `answer live ${level}` }, element("h2", {}, question), element("strong", {}, headline),
      ...details.map((sentence) => element("p", {}, sentence)))));
}

function drawFigures({ state = {}, health = {} }) {
  const filling = health.time_to_full_s != null, left = health.time_to_full_s ?? health.time_to_empty_s;
  const direction = state.current_a ? (state.current_a > 0 ? " out" : " in") : "";
  const figures = {
    "Energy left": figure(health.energy_kwh, 2, "kWh"),
    [filling ? "Time to full" : "Time to empty"]: left == null ? "–" : duration(Math.max(60, 60 * Math.round(left / 60))),
    Current: figure(state.current_a == null ? null : Math.abs(state.current_a), 1, "A" + direction),
    Voltage: figure(state.voltage_v, 1, "V"),
    Temperature: figure(state.temperature_c, 1, "°C"),
    Imbalance: figure(health.imbalance_ah, 2, "Ah"),
    "BMS says": figure(state.bms_soc_pct, 1, "%"),
  };
  fill("figures", Object.entries(figures).map(([name, text]) => element("div", {}, element("dt", {}, name), element("dd", {}, text))));
}

function drawEvents({ incidents }) {
  const item = ({ active, kind, text, count, first_s, last_s }) => {
    const again = count > 1 ? `, ${count} times since ${moment(first_s)}` : "";
    const when = element("small", {}, `${active ? "Since " : "Earlier: "}${moment(last_s)}${again}`);
    return element("li", { class: active && kind !== "routine" ? "alarm" : "" }, when, text);
  };
  const routine = incidents.filter(({ kind }) => kind === "routine"), others = incidents.filter(({ kind }) => kind !== "routine");
  // Those about a sensor or a weak cell have their own place among the answers.
  const alarms = others.filter(({ active, kind }) => active && kind === "alarm");
  fill("alarms", alarms.map(item));
  byId("alarms").hidden = !alarms.length;
  fill("events", others.length ? others.map(item) : [element("li", { class: "faint" }, "Nothing has called for action.")]);
  fill("routine", routine.map(item));
  byId("routine-count").textContent = `Routine events (${routine.reduce((sum, { count }) => sum + count, 0)})`;
}

function drawBus({ bus = { messages: {}, dropped: {} } }) {
  const listed = (counts) => Object.entries(counts).map(([cause, count]) => `${cause} ${count}`).join(", ");
  fill("bus", Object.entries(bus.messages).filter(([, totals]) => totals.frames).map(([name, totals]) =>
    element("tr", {}, element("td", {}, name, element("small", {}, listed(totals.causes))),
      ...[totals.frames, totals.missing, totals.corrupt].map((count) => element("td", {}, count.toLocaleString())))));
  byId("dropped").textContent = listed(bus.dropped) && `Dropped: ${listed(bus.dropped)}`;
}

function showQuality(quality, warning) {
  document.body.className = byId("quality").textContent = quality;
  byId("warning").textContent = warning;
  byId("warning").hidden = !warning;
}

function draw() {
  byId("name").textContent = data.name;
  document.title = `${figure(data.state?.soc_pct, 0, "%")} ${data.name}`;
  byId("broker").textContent = data.broker_connected ? "" : "MQTT is not connected";
  const packs = byId("packs");
  if (!packs.length) packs.append(...data.packs.map((name) => element("option", { value: name }, name)));
  packs.hidden = packs.length < 2;
  for (const part of [drawAnswers, drawFigures, drawEvents, drawBus]) part(data);
  charts.show(data, fetched.history);
}

async function ask(path, query) {
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(`page/${path}?${new URLSearchParams(query)}`, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
  return response.json();
}

async function historyFor({ name, state }, measure) {
  const time = state?.time ?? 0;
  if (fetched?.name === name && fetched.measure === measure) {
    const [from, to] = charts.times.range, hasMoved = Math.abs(time - fetched.time) > (to - from) / STEPS_ACROSS;
    const isAffordable = (performance.now() - fetched.atMs) / 1000 > fetched.history.states.times.length / HISTORY_ROWS_PER_S;
    if (!hasMoved || !isAffordable) return fetched;
  }
  return { name, measure, time, atMs: performance.now(), history: await ask("history", { name, measure }) };
}

async function refresh() {
  const pack = chosenPack, measure = charts.cells.measure.key;
  let summary, history;
  try {
    summary = await ask("pack", pack === null ? {} : { name: pack });
    history = await historyFor(summary, measure);
  } catch {
    const since = data?.state ? ` These figures are from ${moment(data.state.time)}.` : "";
    return showQuality("stale", `The gateway is not answering.${since}`);
  }
  if (pack !== chosenPack || measure !== charts.cells.measure.key) return;
  [data, fetched] = [summary, history];
  const quality = data.state && data.age_s < STALE_S ? data.state.quality : "stale";
  showQuality(quality, quality === "stale" ? "No fresh data from the pack. Any figure below is carried forward." : "");
  draw();
}

byId("packs").onchange = (event) => {
  chosenPack = event.target.value;
  charts.cells.chosen = null;
  refresh();
};
redrawOnChange(() => charts.draw());
(async function poll() {
  try {
    if (!document.hidden || !data) await refresh();
  } finally {
    setTimeout(poll, POLL_MS);
  }
})();
