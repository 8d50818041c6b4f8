"""The daemon's estimator beside `estimate`'s, on fitted cells.

python -m benchmarks.daemon_accuracy DATA/cells
"""

import json
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.cell_data import CellData, estimate, mean_score, under
from benchmarks.processes import measure
from benchmarks.tables import print_table
from gateway.app.cell_files import save_cell
from gateway.core.values.recording import Recording
from gateway.lab.papers.offline import Result

RUNS, STEP_S = 2, 5
TOLD_SOC = {"wrong_start": 0.8, "mid_start": 0.5}


def replayed(test: Recording, like: Result, cell: Path, capacity_ah: float) -> Result:
    table = np.column_stack([test.time_s, test.current_a, test.voltage_v, test.temperature_c])
    header, history = "time_s,current_a,cell_1_v,temperature_c", cell.with_name("run.csv")
    np.savetxt(history, table, "%.10g", ",", header=header, comments="")
    pack = "--cell", cell, "--capacity-ah", capacity_ah, "--current-positive", "discharge"
    output = cell.with_name("out.jsonl")
    measure("-m", "gateway", "replay", history, *pack, "--step-s", STEP_S, "-o", output)
    with output.open() as lines:
        states = [json.loads(line)["payload"] for line in lines if '/state"' in line]
    rows = [(s["time"], s["soc_pct"], s["soc_sigma_pct"]) for s in states if s["soc_pct"]]
    time_s, *columns = np.array(rows).T
    soc, sigma = (np.interp(test.time_s, time_s, column) / 100 for column in columns)
    return like._replace(soc=soc, soc_sigma=sigma)


def rows_of(folder: Path, name: str) -> list[tuple[object, ...]]:
    data, rows = CellData(folder, name), list[tuple[object, ...]]()
    model, tests = data.fit(), data.tests()[:RUNS]
    with tempfile.TemporaryDirectory() as work:
        save_cell(model, cell := Path(work) / "cell.toml")
        for scenario, told_soc in TOLD_SOC.items():
            cases = [under(scenario, test, data.capacity_ah) for test in tests]
            single = estimate(model, cases, told_soc)
            pairs = zip(cases, single, strict=True)
            daemon = [replayed(*pair, cell, model.capacity_ah) for pair in pairs]
            scores = (mean_score(cases, results) for results in (single, daemon))
            shown = (f"{s.rmse:.1f}, in ±{s.band:.1f} for {s.in_band:.0%}" for s in scores)
            rows.append((name, scenario, *shown))
    return rows


if __name__ == "__main__":
    cells = Path(sys.argv[1])
    with ProcessPoolExecutor(2) as pool:
        found = pool.map(partial(rows_of, cells), json.loads((cells / "targets.json").read_text()))
        heads = "Cell", "Scenario", "`estimate`", "The daemon"
        print_table("RMSE, band and share in it", heads, (row for rows in found for row in rows))
