// Draws the report's plots from the data embedded in it.
"use strict";

function drawReport() {
  JSON.parse(document.getElementById("data").textContent).forEach((pack, number) => {
    const start = pack.history[0][0];
    const shift = (rows) => rows.map(([time, ...rest]) => [time - start, ...rest]);
    const history = shift(pack.history), column = (n) => history.map((row) => [row[0], row[n]]);
    const units = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]];
    const elapsed = (x, step) => {
      const [size, name] = units.find(([seconds]) => step >= seconds) ?? units.at(-1);
      return `${x / size} ${name}`;
    };
    const plot = (name, series, options) =>
      drawChart(document.getElementById(`${name}-${number}`), series, { xLabel: elapsed, ...options });
    const byCell = (label, values, factor) => [{ label, kind: "ours", points: values.map((v, n) => [n + 1, v === null ? null : v * factor]) }];
    const cellAxis = { xLabel: (x) => `${x}`, xSteps: [1] };
    plot("soc", socSeries({ history, smoothed: shift(pack.smoothed) }), { unit: "%", leastSpan: 2 });
    plot("current", [{ label: "Current, positive on discharge", kind: "ours", points: column(4) }], { unit: "A", leastSpan: 1 });
    plot("voltage", [
      { label: "Lowest cell", kind: "ours", points: column(5) },
      { label: "Highest cell", kind: "smooth", points: column(6) },
    ], { unit: "V", leastSpan: 0.02 });
    plot("cells", byCell("SoC by cell number", pack.cell_soc_pct, 1), { unit: "%", leastSpan: 4, ...cellAxis });
    plot("resistance", byCell("R0 by cell number", pack.cell_r0_ohm, 1000), { unit: "mΩ", leastSpan: 0.05, ...cellAxis });
  });
}
addEventListener("resize", drawReport);
drawReport();
