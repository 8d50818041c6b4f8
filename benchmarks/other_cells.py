"""Models on cells and temperatures they were not made from.

python -m benchmarks.other_cells DATA/cells
"""

import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.cell_data import CellData, Score, estimate, mean_score, under
from benchmarks.tables import print_table
from gateway.inputs.cell_file import load_cell
from gateway.lab.papers.offline import with_mean_filter

E2 = {
    "capacity_ah": 5.21271,
    "ocv": ["ocv_p25"],
    "fit": ["dyn_p25"],
    "test": ["dyn_p05", "dyn_p25"],
}
PAIRS = (
    ("generic-nmc", "panasonic_18650pf"),
    ("generic-nmc", "plett_p14"),
    ("generic-nmc", "plett_e2"),
    ("generic-nca", "calce_inr18650_20r"),
    ("generic-lfp", "plett_a123"),
)


def cross_score(
    folder: Path, cell: str, name: str, scenario: str, most_tests: int | None = None
) -> Score:
    data = CellData(folder, name, E2 if name == "plett_e2" else None)
    cases = [under(scenario, test, data.capacity_ah) for test in data.tests()]
    cases = [case for case in cases if case.time_s[-1] - case.time_s[0] > 720][:most_tests]
    model = load_cell(cell, data.capacity_ah)
    pairs = zip(estimate(model, cases, None), cases, strict=True)
    return mean_score(
        cases, [with_mean_filter(result, case, model, None) for result, case in pairs]
    )


def rows(folder: Path) -> Iterator[tuple[object, ...]]:
    def shown(result: Score) -> tuple[object, ...]:
        return f"{result.rmse:.1f}", f"{result.in_band:.0%}", f"{result.band:.1f}"

    for cell, name in PAIRS:
        yield (
            cell,
            name,
            *(
                x
                for s in ("wrong_start", "mid_start")
                for x in shown(cross_score(folder, cell, name, s))
            ),
        )
    data = CellData(folder, "plett_e2", E2)
    model, cold = data.fit(), data.load("dyn_p05")
    cases = [[under(scenario, cold, data.capacity_ah)] for scenario in ("wrong_start", "mid_start")]
    yield (
        "fitted at 25 °C only",
        "plett_e2 at 5 °C",
        *(x for c in cases for x in shown(mean_score(c, estimate(model, c, None)))),
    )


if __name__ == "__main__":
    heads = (
        "Model",
        "Measured cell",
        "From full: RMSE",
        "In band",
        "Band ±",
        "From 70 %: RMSE",
        "In band",
        "Band ±",
    )
    print_table("In SoC points, with no initial SoC given", heads, rows(Path(sys.argv[1])))
