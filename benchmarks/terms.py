"""What each special case earns on the measured lives: python -m benchmarks.terms DATA [LIFE ...]"""

import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from pathlib import Path

import numpy as np

from benchmarks.lives import Life, Rows, error_pct, read_life, replayed
from benchmarks.tables import print_table
from gateway.core.estimation.tuning import Terms

# Every default `Tuning` shares one `Terms`.
WITHOUT = """
import runpy, sys
from gateway.core.estimation.tuning import Tuning
object.__setattr__(Tuning().terms, sys.argv.pop(1), False)
runpy.run_module("gateway")
"""


def rmse(rows: Rows, life: Life, term: str | None) -> float:
    gateway = ("-c", WITHOUT, term) if term else ("-m", "gateway")
    with tempfile.TemporaryDirectory() as folder:
        soc_pct, _, _ = replayed(rows, life, Path(folder), gateway)
    return float(np.sqrt(np.mean(error_pct(soc_pct, rows, life) ** 2)))


def row(data: Path, name: str, life: Life, terms: list[str]) -> tuple[str, ...]:
    rows = read_life(data, life)
    with ThreadPoolExecutor(2) as pool:
        whole, *without = pool.map(lambda term: rmse(rows, life, term), [None, *terms])
    return name, f"{whole:.2f}", *(f"{each - whole:+.2f}" for each in without)


def main(data: Path, names: list[str]) -> None:
    lives = json.loads((data / "field/lives.json").read_text())
    terms = [field.name for field in fields(Terms)]
    rows = (row(data, name, lives[name], terms) for name in names or lives)
    print_table("RMSE in points, and its rise without each term", ("Life", "All", *terms), rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
