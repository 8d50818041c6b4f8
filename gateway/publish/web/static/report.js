// Draws the report's charts from the data embedded in it.
"use strict";

// A log whose times are earlier than this has no dates: it counts from some start of its own.
const FIRST_DATE_S = 1e9;

JSON.parse(document.getElementById("data").textContent).forEach(({ summary, history }, number) => {
  const start = history.states.times[0] ?? 0, clock = start < FIRST_DATE_S ? ELAPSED : CALENDAR;
  if (!clock.isDated) {
    for (const part of Object.values(history)) part.times = part.times.map((time) => time - start);
  }
  const charts = new PackCharts(document.querySelectorAll(".charts")[number], clock, Infinity);
  charts.show(summary, history);
  redrawOnChange(() => charts.draw());
});
