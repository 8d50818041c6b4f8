"""The default step, with FFRLS and smoother, against other libraries.

pip install filterpy; pip install --no-deps autotwin-bselib
python -m benchmarks.step_speed DATA/cells
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from autotwin_bselib.ekf_core import OCVInterp, run_ekf
from filterpy.kalman import ExtendedKalmanFilter

from benchmarks.cell_data import CellData, estimate, rms, rows_of, score
from benchmarks.tables import print_table
from gateway.cell.model import CellModel
from gateway.cell.recording import Recording
from gateway.cell.tables import CellTables
from gateway.estimation import offline
from gateway.estimation.dynamics import STATE_SIZE
from gateway.estimation.estimator import CellEstimator, Options
from gateway.estimation.sample import Sample
from gateway.estimation.smoother import WindowedSmoother

STEPS, ROUNDS = 1440, 7
Work = Callable[[], object]


def best_us(works: list[Work]) -> list[float]:
    """A step of each. Taking turns, they meet the same load from the machine's neighbours."""

    def once(work: Work) -> float:
        began_s = time.process_time()
        work()
        return 1e6 * (time.process_time() - began_s) / STEPS

    return np.min([list(map(once, works)) for _ in range(ROUNDS)], axis=0).tolist()


def ours(model: CellModel, test: Recording, cells: int) -> Work:
    samples = offline.side_by_side([test] * cells, model)
    estimator = CellEstimator(model, cells, Options(series=True))
    estimator.step(Sample(*samples[0]))

    def work() -> None:
        smoother = WindowedSmoother(360, 360, 360, 60)
        for row, fields in enumerate(samples):
            if smoother.add(row, estimator.step(Sample(*fields))):
                smoother.close(estimator.prior_adjoint())
            smoother.work()
            estimator.estimate()

    return work


def filterpy(test: Recording) -> Work:
    """A bare predict and update of the same size: no tables, no FFRLS, no smoother."""
    ekf, jacobian = ExtendedKalmanFilter(STATE_SIZE, 1), np.ones((1, STATE_SIZE))
    ekf.F *= 0.99

    def work() -> None:
        for voltage_v in test.voltage_v:
            ekf.predict()
            ekf.update(voltage_v, lambda x: jacobian, lambda x: jacobian @ x)

    return work


def bselib_soc(model: CellModel, test: Recording, initial_soc: float) -> np.ndarray:
    """With our OCV and mid-range resistances, its default noise, and its EKF at full weight."""
    soc, tables = np.linspace(0, 1, 201), CellTables(model)
    curves, middle = (tables.at(at, test.temperature_c[:1]) for at in (soc, np.array([0.5])))
    ocv = OCVInterp(soc, curves.ocv_v, soc, curves.ocv_v)
    r0, r1, r2, r3 = np.array([middle.r0, *middle.branch_r])[:, 0] / model.capacity_ah
    # Its forward Euler step needs slow branches; our fastest goes into R0.
    parameters = [
        r0 + r1,
        r2,
        r3,
        *middle.branch_tau_s[1:, 0],
        model.capacity_ah,
        *[-middle.hysteresis_v[0]] * 3,
    ]
    step_s, start = float(np.diff(test.time_s).mean()), np.full_like(test.time_s, 100 * initial_soc)
    return run_ekf(
        -test.current_a,
        test.voltage_v,
        start,
        parameters,
        step_s,
        ocv,
        0,
        1,
        0.01,
        0,
        1e-6,
        1e-3,
        1,
    )["soc_fused"]


def main(folder: Path) -> None:
    data = CellData(folder, "panasonic_18650pf")
    model, test = data.fit(), data.load("us06_p25")
    part = rows_of(test, slice(STEPS))
    packs = 96, 1000
    works = [filterpy(part), lambda: bselib_soc(model, part, 0.8)]
    times_us = best_us([*works, *(ours(model, part, cells) for cells in packs)])
    others = times_us[:2]
    print(f"FilterPy {others[0]:.1f} µs, autotwin-bselib {others[1]:.0f} µs a cell step")
    costs = ((cells, us / cells) for cells, us in zip(packs, times_us[2:], strict=True))
    heads = ("Cells", "µs a cell step", "Times faster than FilterPy", "Than autotwin-bselib")
    print_table(
        "The default step",
        heads,
        ((cells, us, *(f"{other / us:.1f}" for other in others)) for cells, us in costs),
    )
    settled = test.time_s > 600
    for start in (0.8, 1.0):
        theirs = 100 * rms((bselib_soc(model, test, start) - test.reference_soc)[settled])
        print(
            f"RMSE on {test.name}, told {start:.0%}: ours "
            f"{score(test, estimate(model, [test], start)[0]).rmse:.2f}, autotwin-bselib "
            f"{theirs:.2f}"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
