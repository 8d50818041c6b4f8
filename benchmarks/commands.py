"""Each command, the API and the page, at a usual size and at ten times that.

    python -m benchmarks.commands

The batteries are simulated, and the times are those of whole processes.
"""

import tempfile
import time
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.processes import measure
from benchmarks.tables import print_table
from gateway.inputs.cell_file import load_cell
from gateway.lab.simulation.pack import Defects, SimulatedPack
from tests.support.needs import program
from tests.support.packs import lab_test, save_test

CELL = "samsung-inr18650-20r"
PACK = "--capacity-ah 100 --cell-min-v 2.5 --cell-max-v 4.2"
DAYS, LOG_S, LAB_ROWS, BATTERIES = 7, 600, 3000, 4
STEP_S = 60


def write_history(path: Path, days: float, cell_count: int = 16, seed: int = 0) -> None:
    """A home bank that goes between 30 and 90 % each day, under appliances that come and go."""
    draw = np.random.default_rng(seed)
    pack = SimulatedPack(load_cell(CELL, draw.uniform(75, 100)), cell_count, 0.9, seed, Defects())
    rows = []
    for time_s in range(0, int(86_400 * days), STEP_S):
        wanted_soc = 0.6 + 0.3 * np.cos(2 * np.pi * time_s / 86_400)
        if time_s % 600 == 0:
            appliances_a = draw.uniform(-8, 8)
        current_a = 100 * (pack.soc.mean() - wanted_soc) + appliances_a
        rows.append([1.8e9 + time_s, current_a, 25, *pack.voltage_v(current_a)])
        pack.advance(time_s, STEP_S, current_a)
    titles = ["time_s,current_a,temperature_c", *(f"cell_{n + 1}_v" for n in range(cell_count))]
    np.savetxt(path, rows, "%.3f", ",", header=",".join(titles), comments="")


def opened_s(report: Path) -> float:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program("chromium")).new_page()
        began_s = time.monotonic()
        page.goto(report.absolute().as_uri())
        page.locator("canvas").first.wait_for()
        return time.monotonic() - began_s


def timed(scale: int) -> Iterator[tuple[str, str]]:
    write_history(Path("history.csv"), scale * DAYS)
    Path("fleet").mkdir()
    for seed in range(scale * BATTERIES):
        write_history(Path(f"fleet/{seed}.csv"), 1, 4, seed)
    save_test(lab_test(scale * LAB_ROWS, step_s=2 / scale), "lab.csv")
    Path("main.toml").write_text("[packs.main]\nprofile = 'reference'\ncapacity_ah = 100\n")
    history = f"{DAYS} days of 16 cells"
    log = f"{LOG_S // 60} minutes of a bus"
    lab = f"{LAB_ROWS:,} rows of a lab test"
    for size, line in (
        (history, f"replay history.csv {PACK} --state-dir state -o out.jsonl"),
        (history, "report out.jsonl"),
        (history, "report state -o state.html"),
        (history, "export out.jsonl -o tables"),
        (history, "export out.jsonl --format parquet -o tables"),
        (history, "export state -o tables"),
        (history, "backup state copy"),
        (history, "model --config main.toml --state-dir state"),
        (f"{BATTERIES} batteries of a day", f"fleet fleet {PACK} -o fleet.csv"),
        (log, f"simulate --duration-s {scale * LOG_S} -o bus.log"),
        (log, "init --log bus.log --capacity-ah 50"),
        (log, "check --config gateway.toml --log bus.log"),
        (log, "replay bus.log --config gateway.toml -o bus.jsonl"),
        (lab, f"estimate lab.csv --cell {CELL} --out-dir estimated"),
        (lab, "fit --dynamic lab.csv --capacity-ah 2 -o cell.toml"),
    ):
        usage = measure("-m", "gateway", *line.split())
        name = (
            line.split(" -o ")[0]
            .replace(PACK, "")
            .split(" --c")[0]
            .split(" --s")[0]
            .split(" --d")[0]
        )
        yield f"`{name.strip()}` | {size}", f"{usage.wall_s:.1f} s"
    usage = measure("-c", "import gateway; gateway.analyse('history.csv', 100, 2.5, 4.2)")
    yield f"`gateway.analyse` | {history}", f"{usage.wall_s:.1f} s"
    yield f"The report's page, in Chromium | {history}", f"{opened_s(Path('report.html')):.1f} s"


def main() -> None:
    columns = []
    for scale in (1, 10):
        with tempfile.TemporaryDirectory() as work, chdir(work):
            columns.append(dict(timed(scale)))
    rows = ((name, usual, columns[1][name]) for name, usual in columns[0].items())
    print_table("Commands", ("Work", "Usual size", "At that size", "At ten times that"), rows)


if __name__ == "__main__":
    main()
