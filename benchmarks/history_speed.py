"""The home bank's 13 days: python -m benchmarks.history_speed DATA OLDER_CHECKOUT

The baseline is the gateway in that checkout, which replays the same rows as a CAN log.
"""

import json
import struct
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.processes import measure
from benchmarks.tables import print_table
from gateway.simulation.reference_bus import signal_line

PERIOD_S, CELLS, ROUNDS = 10, 8, 1
PACK = "--cell generic-lfp --capacity-ah 560 --cell-min-v 2.5 --cell-max-v 3.65"
CONFIG = f"""
[packs.bank]
dbc = "bank.dbc"
cell = "generic-lfp"
capacity_ah = 560
cells = {{ signals = "Cell*" }}
current = {{ signal = "Current" }}
temperatures = {{ signals = "Temperature" }}
estimator = {{ step_s = {PERIOD_S} }}
"""
OLDER = "import sys; sys.path.insert(0, sys.argv.pop(1)); from gateway.cli import main; main()"


def write_bus(history: Path, folder: Path) -> None:
    rows = np.genfromtxt(history, delimiter=",", skip_header=1)[:, : 3 + CELLS]
    with (folder / "bank.log").open("w") as log:
        for time_s, current_a, temperature_c, *cells_v in rows[np.isfinite(rows).all(axis=1)]:
            cells = struct.pack("<8H", *(round(1000 * v) for v in cells_v))
            pack = struct.pack("<2h", round(10 * current_a), round(10 * temperature_c))
            for number, data in enumerate((pack, cells[:8], cells[8:]), 1):
                log.write(f"({1.7e9 + time_s:.6f}) can0 {number:03X}#{data.hex().upper()}\n")
    layout = ['VERSION ""', "BS_:", "BU_: BMS Gateway", "BO_ 1 Pack: 4 BMS"]
    layout += [signal_line("Current", "0|16@1-", 0.1, "A")]
    layout += [signal_line("Temperature", "16|16@1-", 0.1, "degC")]
    for cell in range(CELLS):
        group, slot = divmod(cell, 4)
        layout += [] if slot else [f"BO_ {2 + group} Group{group}: 8 BMS"]
        layout.append(signal_line(f"Cell{cell + 1}", f"{16 * slot}|16@1+", 0.001, "V"))
    (folder / "bank.dbc").write_text("\n".join(layout) + "\n")
    (folder / "bank.toml").write_text(CONFIG)


def soc_pct(output: Path) -> np.ndarray:
    with output.open() as lines:
        states = [json.loads(line)["payload"] for line in lines if '/state"' in line]
    return np.array([(s["time"], s["soc_pct"]) for s in states if s["soc_pct"] is not None]).T


def main(data: Path, older: Path, folder: Path) -> None:
    history = data / "field/pack_home_lfp/days13.csv.gz"
    write_bus(history, folder)
    ours = "-m", "gateway", "replay", history, *PACK.split(), "-o"
    over_can = "replay", folder / "bank.log", "--config", folder / "bank.toml", "-o"
    # Taking turns, the two meet the same load from the machine's neighbours.
    pairs = [
        (
            measure(*ours, folder / "default.jsonl").cpu_s,
            measure("-c", OLDER, older, *over_can, folder / "older.jsonl").cpu_s,
        )
        for _ in range(ROUNDS)
    ]
    ours_s, older_s = np.min(pairs, axis=0)
    full_s = measure(*ours, folder / "full.jsonl", "--step-s", PERIOD_S).cpu_s
    (time_s, soc), full = soc_pct(folder / "default.jsonl"), soc_pct(folder / "full.jsonl")
    apart = np.abs(soc - np.interp(time_s, *full))
    rows = [
        ("Default settings", f"{ours_s:.1f} s, {len(time_s)} steps"),
        ("A step for every row", f"{full_s:.1f} s, {full.shape[1]} steps"),
        ("Baseline", f"{older_s:.1f} s, {older_s / ours_s:.1f} times the default's"),
        (
            "SoC, default against every row",
            f"{np.sqrt(np.mean(apart**2)):.2f} points RMS; {np.percentile(apart, 99):.2f} at p99",
        ),
    ]
    print_table("13 days of an 8-cell bank", ("Figure", "Measured, in CPU time"), rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work:
        main(Path(sys.argv[1]), Path(sys.argv[2]), Path(work))
