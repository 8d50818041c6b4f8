"""Measured lives from a datasheet alone, beside a plain counter: python -m benchmarks.lives DATA

Each life of DATA/field/lives.json is written as a history and replayed. Names pick some.
"""

import gzip
import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.processes import measure
from benchmarks.tables import print_table
from gateway.core.arrays import Bools, Floats

GAP_S, PARKED_S, SETTLING_S = 3000.0, 12 * 3600.0, 600.0
SENSOR_OFFSET_C = 0.001  # given to a lab cell, whose cycler has none
LFP_FULL_V, FULL_BELOW_LIMIT_V, TAPERED_C = 3.43, 0.03, 0.1
DOUBTS = [
    "capacity_doubtful",
    "chemistry_doubtful",
    "series_doubtful",
    "capacity_changed",
    "poor_fit",
]

Life = dict[str, Any]


class Rows(NamedTuple):
    time_s: Floats
    current_a: Floats
    temperature_c: Floats
    cells_v: Floats
    reference_pct: Floats
    scored: Bools


def read_part(path: Path, life: Life, part: Life) -> list[Floats]:
    """Its trips, as means over the life's period: time, reference, current, temperature, cells."""
    with gzip.open(path, "rt") as text:
        table = np.genfromtxt(text, delimiter=",", names=True)
    titles = table.dtype.names or ()
    soc = table["soc_ref"] if "soc_ref" in titles else table["bms_soc_pct"] / 100
    cells = [title for title in titles if title.startswith("cell_")] or ["voltage_v"]
    current_a = table["current_a"] + ("cells" not in life) * SENSOR_OFFSET_C * life["rated_ah"]
    values = np.column_stack([current_a, *(table[each] for each in ("temperature_c", *cells))])
    rows = np.arange(np.argmax(soc < part.get("from_soc", np.inf)), len(soc))
    rows = rows[np.cumprod(~(soc[rows] < part.get("to_soc", -np.inf))) > 0]
    rows = rows[np.isfinite(values[rows]).all(axis=1)]
    rows = rows[table["time_s"][rows] < part.get("until_s", np.inf)]
    gaps, trips = np.diff(table["time_s"][rows]) > part.get("gap_s", GAP_S), []
    for trip in np.split(rows, np.flatnonzero(gaps) + 1):
        time_s = table["time_s"][trip] - table["time_s"][rows[0]]
        if len(grid_s := np.arange(time_s[0], time_s[-1], life["period_s"])) > 2:
            areas = np.cumsum(values[trip].T * np.diff(time_s, prepend=time_s[0]), axis=1)
            means = np.diff([np.interp(grid_s, time_s, area) for area in areas]) / life["period_s"]
            reference_pct = 100 * np.interp(grid_s, time_s, soc[trip]).clip(0, 1)
            means = np.column_stack([values[trip[0]], means])
            trips.append(np.column_stack([grid_s, reference_pct, *means]))
    return trips


def read_life(data: Path, life: Life) -> Rows:
    """Between two files the pack is parked, and charged out of sight."""
    trips, now_s, scored_s = list[Floats](), 0.0, 3600 * life.get("scored_from_h", np.inf)
    for part in life["files"]:
        scored_s = min(scored_s, now_s) if part.get("scored") else scored_s
        for trip in read_part(data / part["path"], life, part):
            trip[:, 0] += now_s
            trips.append(trip)
        now_s = trips[-1][-1, 0] + PARKED_S
    settled = np.concatenate([trip[:, 0] > trip[0, 0] + SETTLING_S for trip in trips])
    time_s, reference_pct, current_a, temperature_c, *cells_v = np.vstack(trips).T
    cells = np.column_stack([np.mean(cells_v, axis=0)] if life.get("one_voltage") else cells_v)
    scored = settled & (time_s >= scored_s)
    return Rows(time_s, current_a, temperature_c, cells, reference_pct, scored)


def counted_pct(rows: Rows, life: Life) -> Floats:
    """A counter on the rated capacity. It is told the first SoC, and resets at a full charge."""
    mean_v, charging_c = rows.cells_v.mean(axis=1), -rows.current_a / life["rated_ah"]
    is_full = (mean_v > life["window_v"][1] - FULL_BELOW_LIMIT_V) & (charging_c < TAPERED_C)
    if life["cell"] == "generic-lfp":
        is_full = mean_v > LFP_FULL_V + 0.2 * charging_c.clip(0)
    soc_pct, found = rows.reference_pct[0], []
    for gained_pct, resets in zip(charging_c * life["period_s"] / 36, is_full, strict=True):
        soc_pct = 100.0 if resets else min(max(soc_pct + gained_pct, 0), 100)
        found.append(soc_pct)
    return np.array(found)


def error_pct(soc_pct: Floats, rows: Rows, life: Life) -> Floats:
    """Of the scored rows. A reference of unsure capacity is first stretched about its top."""
    soc_pct, depth_pct = soc_pct[rows.scored], 100 - rows.reference_pct[rows.scored]
    errors = soc_pct - 100 + np.outer(np.linspace(*life.get("stretch", (1, 1)), 41), depth_pct)
    errors -= errors.mean(axis=1, keepdims=True).clip(-(most := life.get("shift", 0)), most)
    return np.asarray(errors[(errors**2).sum(axis=1).argmin()])


def replayed(
    rows: Rows, life: Life, folder: Path, gateway: tuple[str, ...] = ("-m", "gateway")
) -> tuple[Floats, Floats, set[str]]:
    """The SoC and the 95 % band at each row, and the events that were raised."""
    cells = ",".join(f"cell_{n + 1}_v" for n in range(rows.cells_v.shape[1]))
    header, history = f"time_s,current_a,temperature_c,{cells}", folder / "life.csv"
    table = np.column_stack([*rows[:3], rows.cells_v.round(3)])
    np.savetxt(history, table, "%.10g", ",", header=header, comments="")
    low_v, high_v = life["window_v"]
    pack = f"--cell {life['cell']} --capacity-ah {life['rated_ah']} --current-positive discharge"
    flags = f"{pack} --cell-min-v {low_v} --cell-max-v {high_v}".split()
    measure(*gateway, "replay", history, *flags, "-o", output := folder / "out.jsonl")
    events = {name for name in DOUBTS if f'"event":"{name}"' in output.read_text()}
    return *states_at(output, rows.time_s), events


def states_at(output: Path, at_s: Floats) -> tuple[Floats, Floats]:
    """The SoC and the 95 % band of a replay's output."""
    with output.open() as lines:
        found = [json.loads(line)["payload"] for line in lines if '/state"' in line]
    states = [each for each in found if each["soc_pct"] is not None and each["quality"] != "stale"]
    time_s, soc, sigma = np.array([(s["time"], s["soc_pct"], s["soc_sigma_pct"]) for s in states]).T
    return np.interp(at_s, time_s, soc), 1.96 * np.interp(at_s, time_s, sigma)


def row(data: Path, name: str, life: Life) -> tuple[object, ...]:
    rows = read_life(data, life)
    with tempfile.TemporaryDirectory() as folder:
        soc_pct, band_pct, events = replayed(rows, life, Path(folder))
    ours, counter = (error_pct(each, rows, life) for each in (soc_pct, counted_pct(rows, life)))
    band_pct = band_pct[rows.scored]
    in_band = np.mean(np.abs(ours) <= band_pct + life.get("reference_band", 0))
    rmse = (f"{np.sqrt(np.mean(each**2)):.1f}" for each in (ours, counter))
    return name, *rmse, f"±{band_pct.mean():.1f}", f"{in_band:.0%}", ", ".join(sorted(events))


def main(data: Path, names: list[str]) -> None:
    lives = json.loads((data / "field/lives.json").read_text())
    heads = "Life", "RMSE", "A counter's", "Band", "In band", "Doubts raised"
    with ThreadPoolExecutor(2) as pool:
        rows = pool.map(lambda name: row(data, name, lives[name]), names or lives)
        print_table("Points of SoC, in the scored part", heads, rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
