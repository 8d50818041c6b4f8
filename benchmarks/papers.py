"""Each paper's experiment, on the nearest measured data.

python -m benchmarks.papers DATA/cells [jiang wu ge rzepka wang]
"""

import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.cell_data import CellData, estimate, every, mean_score, score, under
from benchmarks.other_cells import E2
from benchmarks.tables import print_table
from gateway.core.estimation.kalman import Transition
from gateway.core.model.cell import CellModel
from gateway.core.values.recording import Recording
from gateway.core.values.sample import Sample
from gateway.lab.papers import offline
from gateway.lab.papers.dynamics import BIAS, Drive, Options, ProcessNoise
from gateway.lab.papers.estimator import CellEstimator
from gateway.lab.papers.recorded import sample_of, side_by_side


def jiang(folder: Path) -> None:
    rows = []
    for name, split in (
        ("plett_p14", None),
        ("plett_a123", None),
        ("plett_e2", E2 | {"fit": E2["test"]}),
    ):
        data = CellData(folder, name, split)
        names = sorted({n for n in data.split["fit"] + data.split["test"] if n.startswith("dyn_")})
        tests = sorted(map(data.load, names), key=lambda test: test.temperature_c[0])
        scores = [
            score(*pair) for pair in zip(tests, estimate(data.fit(), tests, 0.9, 360), strict=True)
        ]
        errors = (
            f"{test.temperature_c[0]:.0f}: "
            f"{s.largest_error:.1f}{'*' * (test.name in data.split['fit'])}"
            for test, s in zip(tests, scores, strict=True)
        )
        rows.append((name, ", ".join(errors), *np.mean(scores, axis=0)[:2]))
    print_table(
        "Jiang; * is in-sample", ("Cell", "Largest error by °C", "RMSE", "Smoothed, 360 s"), rows
    )


def wu(folder: Path) -> None:
    data = CellData(folder, "calce_a123")
    model, intervals_s = data.fit(), (1, 2, 5, 10)
    tests = [
        every(data.load(name), s)
        for name in ("fuds_p10", "fuds_p25", "fuds_p40")
        for s in intervals_s
    ]
    rows = []
    for method in ("ekf", "clcs", "dclcs", "coulomb"):
        results = estimate(model, tests, 1.0, method=method)
        rmse = np.reshape([score(*pair).rmse for pair in zip(tests, results, strict=True)], (3, -1))
        rows.append(
            (method, *(" / ".join(f"{value:.2f}" for value in column) for column in rmse.T))
        )
    print_table("Wu: RMSE at 10 / 25 / 40 °C", ("Method", *(f"{s} s" for s in intervals_s)), rows)


def one_step_error_mv(model: CellModel, test: Recording, ffrls: str) -> float:
    """The mean error with which the voltage is predicted, one sample ahead."""
    estimator, errors_v = CellEstimator(model, 1, Options(ffrls=ffrls)), []
    for fields in side_by_side([test], model):
        if correction := estimator.step(sample_of(fields)).for_smoother.correction:
            errors_v.append(correction.innovation[0])
    return 1000 * float(np.abs(errors_v).mean())


def ge(folder: Path) -> None:
    data = CellData(folder, "calce_inr18650_20r")
    data.split = data.split | {"fit": [f"fuds-80_p{t}" for t in ("00", "25", "45")]}
    model, test = data.fit(), data.load("dst-80_p25")
    rows = []
    for ffrls in ("plain", "ge", "off", "default"):
        scores = [
            score(test, estimate(model, [test], start, ffrls=ffrls)[0]) for start in (0.9, 0.7, 0.5)
        ]
        errors = (f"{s.mean_error:.2f} / {s.largest_error:.2f}" for s in scores)
        rows.append((ffrls, *errors, f"{one_step_error_mv(model, test, ffrls):.1f} mV"))
    print_table(
        "Ge: mean / largest error", ("FFRLS", "From 90 %", "70 %", "50 %", "Voltage error"), rows
    )


def rzepka(folder: Path) -> None:
    data = CellData(folder, "calce_inr18650_20r")
    model, rows = data.fit(), []
    cases = {
        s: [under(s, test, data.capacity_ah) for test in data.tests()]
        for s in ("wrong_start", "slow")
    }
    for soc_variance in (None, 1e-10, 1e-8, 1e-6):

        def fixed(
            state: np.ndarray,
            drive: Drive,
            moved: Transition,
            sample: Sample,
            q: float | None = soc_variance,
        ) -> ProcessNoise:
            variance = np.array([q, 1e-4, 1e-5, 1e-6, 1e-6, 0, 0, 0])[:, None] * (
                drive.elapsed_s > 0
            )
            variance[BIAS] = 1 - moved.decay[BIAS] ** 2
            return ProcessNoise(variance, np.zeros_like(variance[:4]))

        row = [
            "derived" if soc_variance is None else f"fixed, SoC variance {soc_variance:g} a step"
        ]
        for tests in cases.values():
            estimator = CellEstimator(model, len(tests), Options(initial_soc=0.8))
            if soc_variance:
                estimator.filter.process_noise = fixed
            result = mean_score(tests, offline.run(estimator, tests))
            row.append(f"{result.rmse:.2f} / {result.largest_error:.2f} / {result.in_band:.0%}")
        rows.append(row)
    print_table(
        "Rzepka: RMSE / largest error / in band", ("Process noise", "Every 1 s", "Every 10 s"), rows
    )


def wang(folder: Path) -> None:
    data = CellData(folder, "calce_a123")
    model, tests, rows = data.fit(), data.tests(), []
    later = [under("mid_start", test, data.capacity_ah) for test in tests]
    wide = side_by_side([tests[0]] * 96, model)[:1000]
    for method in ("ekf", "ukf", "spherical-ukf"):
        estimator, began_s = CellEstimator(model, 96, Options(method)), time.process_time()
        for fields in wide:
            estimator.step(sample_of(fields))
        cost = f"{1e6 * (time.process_time() - began_s) / len(wide) / 96:.1f} µs"
        rmse = (
            mean_score(c, estimate(model, c, z, method=method)).rmse
            for c, z in ((tests, 0.8), (later, 0.5))
        )
        rows.append((method, *rmse, cost))
    print_table(
        "Wang", ("Filter", "RMSE, wrong start", "RMSE, mid start", "A cell step, of 96"), rows
    )


if __name__ == "__main__":
    for experiment in (jiang, wu, ge, rzepka, wang):
        if experiment.__name__ in (sys.argv[2:] or [experiment.__name__]):
            experiment(Path(sys.argv[1]))
