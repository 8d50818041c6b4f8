"""Long intervals in a lab file. The cell is simulated."""

import numpy as np
import pytest

from gateway.core.values.recording import Recording
from gateway.inputs.cell_file import load_cell
from gateway.lab.papers import offline
from gateway.lab.papers.dynamics import Options
from gateway.lab.papers.estimator import CellEstimator
from tests.support.packs import CELL, lab_test

MODEL = load_cell(CELL, 2)
STEADY = lab_test(400, 0.9, step_s=5.0, load=lambda time_s, soc: 1.0 * (time_s > 100))
ROWS = np.arange(400)


def changed(rows=ROWS, pause_s=0):
    columns = STEADY.current_a, STEADY.voltage_v, STEADY.temperature_c, STEADY.reference_soc
    time_s = STEADY.time_s + pause_s * (ROWS >= 200)
    return Recording("test", time_s[rows], *(column[rows] for column in columns))


def final_errors(*tests):
    results = offline.run(CellEstimator(MODEL, len(tests), Options()), tests)
    return [r.soc[-1] - test.reference_soc[-1] for r, test in zip(results, tests, strict=True)]


@pytest.mark.parametrize("pause_s", [1800, 36_000])
def test_no_charge_is_counted_over_a_pause(pause_s):
    samples = offline.to_samples(changed(pause_s=pause_s), MODEL)
    assert samples[:, 0] @ samples[:, 1] == pytest.approx(1890, abs=10)
    paused, whole = final_errors(changed(pause_s=pause_s), changed())
    assert (paused, whole) == pytest.approx((0, 0), abs=0.015)


@pytest.mark.parametrize("rows", [np.r_[0:50, 350:400], np.r_[0:40, 40:400:50, 399]])
def test_a_steady_current_that_is_logged_sparsely_is_counted(rows):
    samples = offline.to_samples(changed(rows), MODEL)
    assert samples[:, 0] @ samples[:, 1] == pytest.approx(1895, abs=10)


def test_a_charge_out_of_sight_is_found_from_the_voltage():
    before, after = (lab_test(60, soc, load=lambda *_: 0.0) for soc in (0.3, 0.8))
    columns = (
        np.append(getattr(before, name), getattr(after, name) + 7200 * (name == "time_s"))
        for name in ("time_s", "current_a", "voltage_v", "temperature_c", "reference_soc")
    )
    assert final_errors(Recording("test", *columns)) == pytest.approx([0], abs=0.02)
