"""SoC error on measured cells, in runs they were not fitted on.

python -m benchmarks.accuracy DATA/cells [--plot docs/images/accuracy.png] [--window-rows 360]
"""

import argparse
import json
import math
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.cell_data import SCENARIOS, CellData, Score, estimate, mean_score, score, under
from benchmarks.tables import print_table

Trace = tuple[str, np.ndarray]


def run_cell(folder: Path, window_rows: float, name: str) -> dict[str, tuple[Score, Trace]]:
    data = CellData(folder, name)
    model, tests, found = data.fit(), data.tests(), {}
    for scenario in SCENARIOS:
        cases = [under(scenario, test, data.capacity_ah) for test in tests]
        cases = [case for case in cases if np.ptp(case.time_s) > 720]
        results = estimate(model, cases, 0.5 if scenario == "mid_start" else 0.8, window_rows)
        ranked = sorted(zip(cases, results, strict=True), key=lambda pair: score(*pair).rmse)
        case, result = ranked[len(ranked) // 2]
        truth = case.reference_soc.clip(0, 1)
        trace = [
            (case.time_s - case.time_s[0]) / 3600,
            result.soc - truth,
            result.soc_sigma,
            result.smoothed - truth,
        ]
        found[scenario] = mean_score(cases, results), (case.name, np.array(trace)[:, ::10])
    return found


def meets(result: Score, target: float) -> bool:
    return result.rmse <= target and result.in_band >= 0.85 and result.band <= 4 * target


def plot(found: dict[str, dict[str, tuple[Score, Trace]]], path: Path) -> None:
    from matplotlib.figure import Figure

    shown = ("wrong_start", "mid_start", "offset", "aged")
    figure = Figure(figsize=(12, 2 * len(found)), layout="constrained")
    for row, (cell, by_scenario) in zip(
        figure.subplots(len(found), len(shown)), found.items(), strict=True
    ):
        row[0].set_ylabel(cell.replace("_", " "))
        for axes, scenario in zip(row, shown, strict=True):
            name, (hours, error, sigma, smoothed) = by_scenario[scenario][1]
            axes.fill_between(hours, -196 * sigma, 196 * sigma, alpha=0.2, label="95 % band")
            axes.plot(hours, 100 * error, linewidth=1, label="filter")
            axes.plot(hours, 100 * smoothed, linewidth=1, label="smoother")
            axes.set_ylim(-6, 6)
            axes.set_title(f"{scenario}: {name}", fontsize=9)
    row[0].legend(fontsize=8, ncols=3)
    figure.supxlabel("Hours")
    figure.supylabel("Error in SoC points (each panel is the run of median RMSE)")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--plot", type=Path)
    parser.add_argument("--window-rows", type=int, default=math.inf)
    arguments = parser.parse_args()
    targets = json.loads((arguments.data / "targets.json").read_text())
    with ProcessPoolExecutor(2) as pool:
        results = pool.map(partial(run_cell, arguments.data, arguments.window_rows), targets)
        found = dict(zip(targets, results, strict=True))
    scores = [(cell, s, found[cell][s][0], targets[cell][s]) for cell in found for s in SCENARIOS]
    print_table(
        "Mean over each cell's test runs, in SoC points",
        ("Cell", "Scenario", "RMSE", "Target", "Smoothed", "In band", "Band ±", "Met"),
        (
            (
                cell,
                s,
                r.rmse,
                target,
                r.smoothed_rmse,
                f"{r.in_band:.0%}",
                f"{r.band:.1f}",
                "yes" if meets(r, target) else "**no**",
            )
            for cell, s, r, target in scores
        ),
    )
    mean = Score(*np.mean([result for _, _, result, _ in scores], axis=0))
    print(
        f"\nFilter {mean.rmse:.3f}, smoother {mean.smoothed_rmse:.3f} "
        f"({1 - mean.smoothed_rmse / mean.rmse:.0%} less); "
        f"in band {mean.in_band:.0%} and {mean.smoothed_in_band:.0%}."
    )
    if arguments.plot:
        plot(found, arguments.plot)


if __name__ == "__main__":
    main()
