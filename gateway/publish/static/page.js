// The live page. It polls, and draws whatever it last got.
"use strict";

const POLL_MS = 1000, TIMEOUT_MS = 5000, STALE_S = 125, DENSE_FROM = 150;
// In the order of a cell's history. `span` keeps noise from being painted as a difference.
const MEASURES = [
  { key: "soc_pct", name: "SoC", unit: "%", factor: 1, decimals: 1, span: 5 },
  { key: "voltage_v", name: "Voltage", unit: "V", factor: 1, decimals: 3, span: 0.05 },
  { key: "r0_ohm", name: "Resistance", unit: "mΩ", factor: 1000, decimals: 2, share: 0.3 },
  { key: "temperature_c", name: "Temperature", unit: "°C", factor: 1, decimals: 1, span: 5 },
];
const BASIS = { pack_voltage: "From the pack voltage only. ", lowest_and_highest: "From the lowest and highest cell only. " };
const byId = (id) => document.getElementById(id);
const token = new URLSearchParams(location.search).get("token");
const chosen = { pack: null, cell: null, measure: MEASURES[0] };
let data = null;

const figure = (value, decimals, unit, factor = 1) => (value == null ? "–" : `${(value * factor).toFixed(decimals)} ${unit}`.trim());
const duration = (seconds) => `${Math.floor(seconds / 3600)} h ${Math.floor(seconds / 60) % 60} min`;
function clock(seconds, step = 1) {
  const parts = { hour: "2-digit", minute: "2-digit", second: step < 60 ? "2-digit" : undefined, hourCycle: "h23" };
  return new Date(seconds * 1000).toLocaleTimeString([], parts);
}

function drawSummary({ state = {}, health = {} }) {
  byId("soc").textContent = figure(state.soc_pct, 1, "%");
  byId("band").textContent = state.soc_pct == null ? "No estimate yet" : `± ${figure(state.soc_sigma_pct, 1, "points", 1.96)}, 95 % band`;
  const filling = health.time_to_full_s != null, left = health.time_to_full_s ?? health.time_to_empty_s;
  const direction = state.current_a ? (state.current_a > 0 ? " out" : " in") : "";
  const figures = {
    "BMS says": figure(state.bms_soc_pct, 1, "%"),
    Voltage: figure(state.voltage_v, 1, "V"),
    Current: figure(state.current_a == null ? null : Math.abs(state.current_a), 1, "A" + direction),
    Temperature: figure(state.temperature_c, 1, "°C"),
    "Energy left": figure(health.energy_kwh, 2, "kWh"),
    [filling ? "Time to full" : "Time to empty"]: left == null ? "–" : duration(left),
    Capacity: state.capacity_ah == null ? "–" : `${state.capacity_ah.toFixed(1)} ± ${figure(state.capacity_sigma_ah, 1, "Ah", 1.96)}`,
    Imbalance: figure(health.imbalance_ah, 2, "Ah"),
  };
  byId("figures").replaceChildren(
    ...Object.entries(figures).map(([name, text]) => element("div", {}, element("dt", {}, name), element("dd", {}, text))),
  );
}

function drawCells({ cells, state = {}, active, cell_history: history }) {
  const { key, name, unit, factor, decimals, span, share } = chosen.measure;
  const values = cells?.[key] ?? [], known = values.filter((value) => value !== null), grid = byId("grid");
  // The buttons stay in place between polls, so that a tap or the keyboard's focus is not lost.
  while (grid.children.length > values.length) grid.lastChild.remove();
  for (let cell = grid.children.length; cell < values.length; cell++) {
    const button = grid.appendChild(element("button", {}, element("small", {}, `${cell + 1}`), element("span")));
    button.onclick = () => choose({ cell: chosen.cell === cell ? null : cell });
  }
  grid.classList.toggle("dense", values.length >= DENSE_FROM);
  const low = Math.min(...known), high = Math.max(...known), leastSpan = span ?? share * high;
  const flagged = new Set(active.map((event) => event.cell));
  values.forEach((value, cell) => {
    const button = grid.children[cell];
    const level = 0.5 + (value - (low + high) / 2) / Math.max(high - low, leastSpan);
    button.style.background = value === null ? "" : `hsl(208 70% ${92 - 66 * level}%)`;
    button.style.color = value === null ? "" : level > 0.68 ? "#fff" : "#0b1520";
    button.lastChild.textContent = figure(value, decimals, "", factor);
    button.title = `Cell ${cell + 1}: ${figure(value, decimals, unit, factor)}`;
    button.classList.toggle("flagged", flagged.has(cell + 1));
    button.setAttribute("aria-pressed", cell === chosen.cell);
  });
  const end = (value) => `${figure(value, decimals, unit, factor)} (cell ${values.indexOf(value) + 1})`;
  byId("scale").textContent = (BASIS[state.basis] ?? "") +
    (known.length ? `Light to dark: ${end(low)} to ${end(high)}. Choose a cell for its history.` : "No values yet.");
  MEASURES.forEach((measure, n) => byId("measures").children[n].setAttribute("aria-pressed", measure === chosen.measure));
  if (chosen.cell === null) return byId("cell").replaceChildren();
  const column = 1 + MEASURES.indexOf(chosen.measure);
  const points = history.map((row) => [row[0], row[column] === null ? null : row[column] * factor]);
  const options = { unit, xLabel: clock, height: 170, leastSpan: (leastSpan * factor) / 5 };
  drawChart(byId("cell"), [{ label: `Cell ${chosen.cell + 1}: ${name}`, kind: "ours", points }], options);
}

function drawBus({ bus = { messages: {}, dropped: {} }, events, active }) {
  const listed = (counts) => Object.entries(counts).map(([cause, count]) => `${cause} ${count}`).join(", ");
  byId("bus").replaceChildren(
    ...Object.entries(bus.messages).filter(([, totals]) => totals.frames).map(([name, totals]) =>
      element("tr", {}, element("td", {}, name, element("small", {}, listed(totals.causes))),
        ...[totals.frames, totals.missing, totals.corrupt].map((count) => element("td", {}, count.toLocaleString())))),
  );
  byId("dropped").textContent = listed(bus.dropped) && `Dropped: ${listed(bus.dropped)}`;
  const ongoing = new Set(active.map((event) => event.seq));
  const items = [...active, ...events.filter((event) => !ongoing.has(event.seq))].map((event) =>
    element("li", { class: ongoing.has(event.seq) ? "alarm" : "" }, element("time", {}, clock(event.time)), event.text));
  byId("events").replaceChildren(...(items.length ? items : [element("li", { class: "faint" }, "None.")]));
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
  drawSummary(data);
  drawChart(byId("history"), socSeries(data), { unit: "%", xLabel: clock, leastSpan: 2 });
  drawCells(data);
  drawBus(data);
}

async function refresh() {
  const asked = { ...chosen }, query = new URLSearchParams();
  if (asked.pack !== null) query.set("name", asked.pack);
  if (asked.cell !== null) query.set("cell", asked.cell);
  let fresh;
  try {
    const headers = token ? { Authorization: `Bearer ${token}` } : {};
    const response = await fetch(`page/pack?${query}`, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
    fresh = await response.json();
  } catch {
    const since = data?.state ? ` These figures are from ${clock(data.state.time)}.` : "";
    return showQuality("stale", `The gateway is not answering.${since}`);
  }
  if (asked.pack !== chosen.pack || asked.cell !== chosen.cell) return;
  data = fresh;
  const quality = data.state && data.age_s < STALE_S ? data.state.quality : "stale";
  showQuality(quality, quality === "stale" ? "No fresh data from the pack. Any figure below is carried forward." : "");
  draw();
}

function choose(change) {
  Object.assign(chosen, change);
  refresh();
}

for (const measure of MEASURES) {
  byId("measures").appendChild(element("button", {}, measure.name)).onclick = () => choose({ measure });
  byId("measures").append(" ");
}
byId("packs").onchange = (event) => choose({ pack: event.target.value, cell: null });
addEventListener("resize", () => data && draw());
(async function poll() {
  if (!document.hidden || !data) await refresh();
  setTimeout(poll, POLL_MS);
})();
