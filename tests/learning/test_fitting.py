"""On simulated cells; tests/measured has the real ones."""

from dataclasses import replace

import numpy as np
import pytest

from gateway.core.errors import InputError
from gateway.core.model.recurrence import lag
from gateway.core.model.tables import CellTables
from gateway.inputs.cell_file import load_cell
from gateway.lab.fitting import fit
from tests.support.packs import CELL, lab_test

SOC, AT_25 = np.linspace(0.25, 0.85, 7), np.array([25.0])
TRUE = CellTables(load_cell(CELL)).at(SOC, AT_25)
DRIVE = lab_test(3500, step_s=2.0)


def slow_test(charge_first=False):
    def load(time_s, soc):
        sign = 1 if (time_s < 72_000) != charge_first else -1
        return sign * 0.1 * (time_s > 0)

    return lab_test(1441, 1.0 - charge_first, step_s=100.0, load=load)


def test_lag_equals_its_recurrence():
    decay, target = np.random.default_rng(0).random((2, 50))
    values = [2.0]
    for a, u in zip(decay, target, strict=True):
        values.append(a * values[-1] + (1 - a) * u)
    assert lag(decay, target, 2.0) == pytest.approx(values[1:])


@pytest.mark.parametrize("branches", [1, 2, 3])
def test_a_drive_cycle_alone_gives_the_circuit(branches):
    result = fit.fit_cell(fit.Tests(dynamic=[DRIVE], capacity_ah=2.0, branch_count=branches))
    found = CellTables(result.model).at(SOC, AT_25)
    assert len(result.model.branch_ohm) == branches
    assert found.r0 == pytest.approx(TRUE.r0, rel=0.12)
    assert found.ocv_v - found.hysteresis_v == pytest.approx(
        TRUE.ocv_v - TRUE.hysteresis_v, abs=0.04 if branches == 1 else 0.03
    )
    assert (np.diff(result.model.ocv_v) > 0).all()
    assert any("degC only" in warning for warning in result.warnings)


@pytest.mark.parametrize("charge_first", [False, True])
def test_an_unbalanced_ocv_test_gives_capacity_and_curve(charge_first):
    slow = slow_test(charge_first)
    slow = (
        replace(slow, current_a=np.where(slow.current_a < 0, 0.9, 1) * slow.current_a)
        if not charge_first
        else slow
    )
    model = fit.fit_cell(fit.Tests([slow], [DRIVE])).model
    assert model.capacity_ah == pytest.approx(2.0, rel=0.01)
    assert CellTables(model).at(SOC, AT_25).ocv_v == pytest.approx(TRUE.ocv_v, abs=0.012)


def test_a_partial_test_warns_and_widens_what_it_did_not_see():
    result = fit.fit_cell(fit.Tests(dynamic=[lab_test(1500)], capacity_ah=2.0))
    assert "cover SoC from" in result.warnings[0]
    seen, unseen = CellTables(result.model).at(np.array([0.9, 0.4]), AT_25).bias_sigma_v
    assert unseen > 0.1 > 0.01 > seen


def test_impossible_tests_are_refused():
    with pytest.raises(InputError, match="--capacity-ah"):
        fit.fit_cell(fit.Tests(dynamic=[DRIVE], capacity_ah=0.5))
    with pytest.raises(InputError, match="never steps"):
        fit.fit_cell(fit.Tests(dynamic=[lab_test(100, load=lambda *_: 1.0)], capacity_ah=2.0))
