"""One life as a history, as topics and as a CAN log: python -m benchmarks.sources DATA [LIFE]"""

import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import orjson

from benchmarks.lives import Life, Rows, error_pct, read_life, replayed, states_at
from benchmarks.processes import measure
from benchmarks.tables import print_table
from gateway.core.arrays import Floats
from gateway.lab.simulation.reference_bus import signal_line

BEGAN_S = 1_760_000_000
CURRENT_STEP_A = 1e-4
PACK = """[packs.p]
cell = "{cell}"
capacity_ah = {rated_ah}
limits = {{ cell_min_v = {window_v[0]}, cell_max_v = {window_v[1]} }}
estimator = {{ step_s = {period_s} }}
cells_interval_s = 600
"""
BUS = """dbc = "bus.dbc"
cells = { signals = "Cell*" }
current = { signal = "Current" }
temperatures = { signals = "Temperature" }
"""
TOPICS = """[packs.p.topics]
current = "bms/values#current"
positive = "discharge"
cells = "bms/values#cells.{n}"
temperatures = "bms/values#temperature"
"""


def write_bus(rows: Rows, folder: Path) -> Path:
    count = rows.cells_v.shape[1]
    lines = ['VERSION ""', "BU_: A", "BO_ 1 Pack: 6 A"]
    lines.append(signal_line("Current", "0|32@1-", CURRENT_STEP_A, "A"))
    lines.append(signal_line("Temperature", "32|16@1-", 0.1, "degC"))
    for cell in range(count):
        if cell % 4 == 0:
            lines.append(f"BO_ {2 + cell // 4} Group{cell // 4}: {2 * min(count - cell, 4)} A")
        lines.append(signal_line(f"Cell{cell + 1}", f"{cell % 4 * 16}|16@1+", 0.001, "V"))
    (folder / "bus.dbc").write_text("\n".join(lines) + "\n")
    currents = (rows.current_a / CURRENT_STEP_A).round().astype("<i4")
    temperatures = (10 * rows.temperature_c).round().astype("<i2")
    cells = (1000 * rows.cells_v).round().astype("<u2")
    with (path := folder / "bus.log").open("w") as log:
        for row, time_s in enumerate(BEGAN_S + rows.time_s):
            frames = [currents[row].tobytes() + temperatures[row].tobytes()]
            frames += [cells[row, first : first + 4].tobytes() for first in range(0, count, 4)]
            for number, data in enumerate(frames, 1):
                log.write(f"({time_s + number / 1000:.3f}) can0 {number:03X}#{data.hex()}\n")
    return path


def write_topics(rows: Rows, folder: Path) -> Path:
    columns = (
        rows.time_s,
        rows.current_a.round(4),
        rows.temperature_c.round(1),
        rows.cells_v.round(3),
    )
    with (path := folder / "topics.jsonl").open("wb") as recording:
        for time_s, current_a, warm_c, cells_v in zip(*(c.tolist() for c in columns), strict=True):
            payload = orjson.dumps({"current": current_a, "temperature": warm_c, "cells": cells_v})
            line = {"tst": BEGAN_S + time_s, "topic": "bms/values", "payload": payload.decode()}
            recording.write(orjson.dumps(line) + b"\n")
    return path


def soc_pct(rows: Rows, life: Life, source: str) -> Floats:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if source == "history":
            return replayed(rows, life, folder)[0]
        is_bus = source == "bus"
        recording = write_bus(rows, folder) if is_bus else write_topics(rows, folder)
        config = folder / "gateway.toml"
        series = "" if is_bus else f"series = {rows.cells_v.shape[1]}\n"
        config.write_text(PACK.format(**life) + series + (BUS if is_bus else TOPICS))
        output = folder / "out.jsonl"
        measure("-m", "gateway", "replay", recording, "--config", config, "-o", output)
        return states_at(output, BEGAN_S + rows.time_s)[0]


def row(data: Path, name: str, life: Life) -> tuple[str, ...]:
    rows = read_life(data, life)
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda each: soc_pct(rows, life, each), ("bus", "topics", "history")))
    errors = [error_pct(each, rows, life) for each in found]
    apart = [(each - found[0])[rows.scored] for each in found[1:]]
    return name, *(f"{np.sqrt(np.mean(each**2)):.2f}" for each in errors + apart)


def main(data: Path, names: list[str]) -> None:
    lives = json.loads((data / "field/lives.json").read_text())
    heads = "Life", "CAN", "Topics", "History", "Topics from CAN", "History from CAN"
    rows = (row(data, name, lives[name]) for name in names or lives)
    print_table("Points RMS: each source's error, and how far they lie apart", heads, rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
