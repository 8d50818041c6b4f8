// What is kept for good: the totals by month and day, and the hours by SoC and by temperature.

import { card, element, figure, healthOf, rounded, shape } from "./format.js";
import { table } from "./tables.js";

function totals(rows, heading, nameOf) {
  const row = (each) => [
    {},
    nameOf(each.date),
    figure(each.seen_h, each.seen_h < 100 ? 1 : 0, "h"),
    rounded(each.energy_in_kwh, "kWh"),
    rounded(each.energy_out_kwh, "kWh"),
    figure(each.efficiency_pct, 0, "%"),
    `${figure(each.soc_min_pct, 0)} to ${figure(each.soc_max_pct, 0, "%")}`,
    healthOf(each),
  ];
  return table([heading, "Seen", "In", "Out", "Round trip*", "SoC*", "Health*"], rows.map(row));
}

function hours(title, names, values) {
  const most = Math.max(...values);
  const row = (value, n) => [
    {},
    names[n],
    shape("bar", { share: (100 * value) / most }),
    figure(value, most < 100 ? 1 : 0, "h"),
  ];
  const node = card(title, "hours");
  node.append(table(["", "", ""], values.map(row).reverse()));
  return most > 0 && node;
}

export function recordCards(record, clock) {
  const { days, months, total, temperature_edges_c: edges } = record;
  const dayOf = (date) => (clock.isDated ? date : `Day ${Date.parse(date) / 864e5 + 1}`);
  const whole = { ...total, date: "In all" };
  const node = card("Totals", "wide totals");
  node.append(
    totals(
      clock.isDated ? [...months, ...(months.length > 1 ? [whole] : [])] : [whole],
      clock.isDated ? "Month" : "",
      String,
    ),
    element(
      "details",
      {},
      element("summary", {}, "The last days"),
      element("div", { class: "scrolls" }, totals(days, "Day", dayOf)),
    ),
  );
  const width = 100 / record.hours_by_soc.length;
  const levels = record.hours_by_soc.map((_, n) => `${n * width} to ${(n + 1) * width}\xa0%`);
  const temperatures = [
    `Below ${edges[0]}`,
    ...edges.slice(1).map((edge, n) => `${edges[n]} to ${edge}`),
    `Above ${edges.at(-1)}`,
  ].map((name) => `${name}\xa0°C`);
  return [
    node,
    hours("Hours by state of charge", levels, record.hours_by_soc),
    hours("Hours by temperature", temperatures, record.hours_by_temperature),
  ];
}
