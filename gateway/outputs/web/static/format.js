// Elements, figures and times. Text is only ever set as text.

export const HOUR_S = 3600;
export const DAY_S = 86400;
export const BAND_SIGMAS = 1.96;
const WIDE_HEALTH_PCT = 5;

export function element(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.filter((child) => child || child === 0));
  return node;
}

// `shares` are CSS variables, which a strict policy allows where it forbids a style attribute.
export function shape(className, shares, ...children) {
  const node = element("span", { class: className }, ...children);
  for (const [name, share] of Object.entries(shares))
    node.style.setProperty(`--${name}`, `${Math.min(Math.max(share, 0), 100).toFixed(1)}%`);
  return node;
}

// Changes only what differs, so that text stays selected, a list scrolled and a card open between polls.
export function fill(box, ...children) {
  const fresh = [...element("div", {}, ...children).childNodes];
  while (box.childNodes.length > fresh.length) box.lastChild.remove();
  for (const [n, node] of fresh.entries()) {
    const old = box.childNodes[n];
    if (old) update(old, node);
    else box.append(node);
  }
}

function update(old, node) {
  if (old.open) node.open = true;
  if (old.isEqualNode(node)) return;
  if (old.nodeType === Node.ELEMENT_NODE && old.cloneNode().isEqualNode(node.cloneNode()))
    fill(old, ...node.childNodes);
  else old.replaceWith(node);
}

export function button(label, onclick, attributes = {}) {
  return Object.assign(element("button", { type: "button", ...attributes }, label), { onclick });
}

export function card(title, className, ...controls) {
  return element(
    "section",
    { class: className },
    element("div", { class: "heading" }, element("h2", {}, title), ...controls),
  );
}

export const figure = (value, decimals, unit = "") =>
  Number.isFinite(value) ? `${value.toFixed(decimals)}\xa0${unit}`.trim() : "–";
// To about three digits.
export const rounded = (value, unit) =>
  figure(value, Math.abs(value) >= 100 ? 0 : Math.abs(value) >= 10 ? 1 : 2, unit);
export const watts = (value) =>
  Math.abs(value) < 1000 ? figure(value, 0, "W") : rounded(value / 1000, "kW");
// No finer than a forecast deserves.
export function roughly(seconds) {
  const step = seconds >= 5 * HOUR_S ? HOUR_S : 60;
  return duration(Math.max(60, step * Math.round(seconds / step)));
}
// A wide band is given as a range, so that nobody quotes its middle.
export function healthOf({ capacity_pct: health, capacity_sigma_pct: sigma }) {
  const band = BAND_SIGMAS * sigma;
  if (health == null) return "–";
  return band > WIDE_HEALTH_PCT
    ? `${figure(Math.max(health - band, 0), 0)} to ${figure(health + band, 0, "%")}`
    : `${figure(health, 0)}\xa0±\xa0${figure(band, 0, "%")}`;
}
export const cellRange = ({ cell_min_v: low, cell_max_v: high }) =>
  low === high ? figure(low, 3, "V") : `${figure(low, 3)} to ${figure(high, 3, "V")}`;

export function median(values) {
  const known = values.filter((value) => value !== null).sort((a, b) => a - b);
  return known.length ? (known[(known.length - 1) >> 1] + known[known.length >> 1]) / 2 : null;
}

// The two largest units that it takes, as in "2 d 6 h".
export function duration(seconds) {
  let left = Math.round(Math.abs(seconds));
  const parts = Object.entries({ d: DAY_S, h: HOUR_S, min: 60, s: 1 }).map(([unit, size]) => {
    const count = Math.floor(left / size);
    left -= count * size;
    return count ? `${count} ${unit}` : "";
  });
  const first = parts.findIndex(Boolean);
  return first < 0
    ? "0"
    : parts
        .slice(first, first + 2)
        .join(" ")
        .trim();
}
