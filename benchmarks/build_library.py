"""Rebuild the chemistry library: python -m benchmarks.build_library DATA/field/ocv/curves.csv.gz

Only curves whose licence allows it are used, and two built-in cells.
Each is put on its family's full voltage window.
"""

import csv
import gzip
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from gateway.core.model.chemistry import LIBRARY, SOC
from gateway.inputs.cell_file import load_cell

SIMSES = "TU Munich's SimSES (BSD-3)"
PIECEWISE = "soorajsunil/Piecewise-Battery-OCV (MIT)"
CALCE = "the CALCE battery group, University of Maryland"
BUILT_IN = "samsung-inr18650-20r", "a123-apr18650"
LAYERED_V, LFP_V = (2.5, 4.2), (2.0, 3.6)
# Name: window, hysteresis, credit, cells.
FAMILIES = {
    "nmc": (
        LAYERED_V,
        0.006,
        f"{SIMSES}; {CALCE}",
        "samsung-inr18650-20r molicel_ihr18650a_nmc sanyo_ur18650e_nmc samsung_labtest_nmc",
    ),
    "nca": (LAYERED_V, 0.008, f"{SIMSES}; {PIECEWISE}", "panasonic_ncr_nca molicel_inr18650p28a"),
    "silicon": (
        LAYERED_V,
        0.012,
        f"{SIMSES}; {PIECEWISE}; TU Munich's PyDMA (BSD-3)",
        "lg_inr21700m50t molicel_inr21700p42a samsung_inr2170040t samsung_21700_nca_si lg_mj1 "
        "molicel_p45b_0efc molicel_p45b_800efc",
    ),
    "spinel": (
        LAYERED_V,
        0.006,
        "Wiggins, Allu and Wang, Oak Ridge National Laboratory, doi:10.5281/zenodo.2580327 (MIT)",
        "nissan_leaf_2013_lmo",
    ),
    "lco": (LAYERED_V, 0.008, "SINTEF, in battery-data-format (Apache-2.0)", "google_g20m7_phone"),
    "lfp": (
        LFP_V,
        0.018,
        f"{SIMSES}; {PIECEWISE}; {CALCE}",
        "lithiumwerks_apr18650m1b sony_us26650_lfp a123-apr18650",
    ),
}
# Graphite's knee: the SoC that is left at each voltage of a layered cell.
KNEE_V, KNEE_SOC = (2.5, 3.0, 3.3, 3.45, 3.55), (0, 0.007, 0.022, 0.04, 0.06)


def read_curves(path: Path) -> dict[str, list[np.ndarray]]:
    points = defaultdict(list)
    with gzip.open(path, "rt") as text:
        for row in csv.DictReader(text):
            points[row["cell"], row["branch"]].append((float(row["soc"]), float(row["voltage_v"])))
    curves = defaultdict(list)
    for (cell, _), branch in points.items():
        curves[cell].append(np.array(sorted(branch)).T)
    for cell in BUILT_IN:
        model = load_cell(cell)
        curves[cell].append(np.array([model.ocv_soc, model.at_25_c(model.ocv_v)]))
    return curves


def on_window(soc: np.ndarray, voltage_v: np.ndarray, window_v: tuple[float, float]) -> np.ndarray:
    """A curve that stops short is carried on: by the knee below, and by its slope above."""
    voltage_v = np.maximum.accumulate(voltage_v) + 1e-6 * soc
    if window_v == LAYERED_V:
        lower = np.array(KNEE_V) < voltage_v[0]
        knee = np.array(KNEE_SOC)[lower] - np.interp(voltage_v[0], KNEE_V, KNEE_SOC)
        soc = np.r_[soc[0] + knee, soc, soc[-1] + 0.1]
        voltage_v = np.r_[np.array(KNEE_V)[lower], voltage_v, voltage_v[-1] + 0.15]
    empty, full = np.interp(window_v, voltage_v, soc)
    return np.interp(empty + SOC * (full - empty), soc, voltage_v)


def numbers(values: np.ndarray) -> str:
    return "[" + ", ".join(f"{value + 0:.5g}" for value in values.round(4)) + "]"


def main(path: Path) -> None:
    curves, blocks = read_curves(path), []
    for name, (window_v, hysteresis_v, credit, cells) in FAMILIES.items():
        members = np.array(
            [
                np.mean([on_window(*branch, window_v) for branch in curves[cell]], axis=0)
                for cell in cells.split()
            ]
        )
        mean_v = members.mean(axis=0)
        _, sizes, shapes = np.linalg.svd(members - mean_v, full_matrices=False)
        count = min(len(members) - 1, 3)
        modes_v = sizes[:count, None] * shapes[:count] / np.sqrt(max(len(members) - 1, 1))
        blocks.append(
            f'[{name}]\ncredit = "{credit}"\nwindow_v = {list(window_v)}\n'
            f"hysteresis_v = {hysteresis_v}\nmean_v = {numbers(mean_v)}\n"
            "modes_v = [\n" + "".join(f"  {numbers(mode)},\n" for mode in modes_v) + "]\n"
        )
    head = (
        "# For each family, the mean OCV at chemistry.SOC, and the ways in which its cells depart\n"
        "# from it, each one sigma in size. Made by benchmarks/build_library.py.\n"
    )
    LIBRARY.write_text("\n".join([head, *blocks]))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
