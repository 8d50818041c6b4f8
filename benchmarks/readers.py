"""Each reader at its usual size and at ten times that: python -m benchmarks.readers

The times are of whole commands. Tables are only read, and not replayed.
"""

import json
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.processes import measure
from benchmarks.tables import print_table

START_S = 1_750_000_000
READ_HISTORY = """
import sys, pathlib
from tests.support.histories import open_history
open_history(pathlib.Path(sys.argv[1]), capacity_ah=560, current_positive="discharge")
"""
READ_LAB_FILE = """
import sys, pathlib
from gateway.inputs.tables.cycler import Hints, read_recording
read_recording(pathlib.Path(sys.argv[1]), Hints(), print)
"""
READ_LOG = """
import sys, pathlib
from gateway.inputs.can.logs.reader import LogReader
sum(map(len, LogReader(pathlib.Path(sys.argv[1]))))
"""
Command = tuple[object, ...]


def table(first: int, count: int, cells: int) -> Iterator[str]:
    yield "time,current_a," + ",".join(f"cell_{n + 1}_v" for n in range(cells)) + "\n"
    for row in range(first, first + count):
        volts = f",{3.3 - row % 97 / 1000:.3f}" * cells
        yield f"{START_S + 10 * row},{row % 97 - 48.5}{volts}\n"


def written(path: Path, lines: Iterator[str]) -> Path:
    with path.open("w") as file:
        file.writelines(lines)
    return path


def history(folder: Path, rows: int) -> Command:
    return "-c", READ_HISTORY, written(folder / "history.csv", table(0, rows, 16))


def lab_file(folder: Path, rows: int) -> Command:
    return "-c", READ_LAB_FILE, written(folder / "lab.csv", table(0, rows, 1))


def zipped(folder: Path, members: int) -> Command:
    with zipfile.ZipFile(path := folder / "days.zip", "w", zipfile.ZIP_DEFLATED) as packed:
        for member in range(members):
            packed.writestr(f"{member}.csv", "".join(table(30 * member, 30, 4)))
    return "-c", READ_HISTORY, path


def log(folder: Path, frames: int) -> Command:
    lines = (f"({START_S + n / 200:.6f}) can0 1{n % 16:02X}#{n:016X}\n" for n in range(frames))
    return "-c", READ_LOG, written(folder / "bus.log", lines)


def init(folder: Path, others: Iterator[tuple[str, object]]) -> Command:
    bms = {"bms/current": -20.5, "bms/voltage": 52.7, "bms/soc": 60}
    lines = (
        json.dumps({"tst": START_S, "topic": topic, "payload": json.dumps(payload)}) + "\n"
        for topic, payload in (*bms.items(), *others)
    )
    path = written(folder / "topics.jsonl", lines)
    return "-m", "gateway", "init", "--log", path, "-o", folder / "gateway.toml"


def plugs(folder: Path, count: int) -> Command:
    plug = {"current": 0.2, "voltage": 230, "power": 41, "temperature": 21}
    return init(folder, ((f"zigbee/plug_{number}", plug) for number in range(count)))


def long_payloads(folder: Path, count: int) -> Command:
    return init(folder, ((f"odd/{n}", {"k" * 32_000: [1] * 10_000}) for n in range(count)))


CASES: list[tuple[str, Callable[[Path, int], Command], int]] = [
    ("Rows of a history of 16 cells", history, 100_000),
    ("Rows of a lab file", lab_file, 100_000),
    ("Files in a zip", zipped, 365),
    ("Frames of a candump log", log, 700_000),
    ("Plugs on a broker, for `init`", plugs, 300),
    ("Payloads of 62 kB, for `init`", long_payloads, 25),
]


def row(name: str, prepare: Callable[[Path, int], Command], usual: int) -> tuple[str, ...]:
    with tempfile.TemporaryDirectory() as folder:
        usages = [measure(*prepare(Path(folder), size)) for size in (usual, 10 * usual)]
    return name, f"{usual:,}", *(f"{u.cpu_s:.1f} s, {u.peak_mb:.0f} MB" for u in usages)


if __name__ == "__main__":
    heads = "Input", "Usual size", "At that size", "At ten times that"
    print_table("CPU time and peak memory", heads, (row(*case) for case in CASES))
