"""On a fast bus the cells' filters coast between corrections, and lose next to nothing by it."""

import numpy as np
import pytest

from gateway.cell.cell_file import load_cell
from gateway.cell.prior import Prior
from gateway.estimation import kalman, offline, tuning
from gateway.estimation.dynamics import FADE, OFFSET, SOC, STATE_SIZE, Transition
from gateway.estimation.fixed_point import FixedPointSmoother
from gateway.estimation.options import Options
from gateway.estimation.smoother import backward_pass
from gateway.estimation.string import StringEstimator
from gateway.values.sample import Sample
from tests.support.packs import CELL, lab_test

MODEL = load_cell(CELL, 2.0)


def table_of(rows, step_s=1.0):
    """Three cells under one load. The last holds five points less, and has more resistance."""
    tests = [lab_test(rows, soc, step_s=step_s) for soc in (0.8, 0.8, 0.75)]
    tests[2].voltage_v[:] -= 0.02 * tests[2].current_a
    return offline.side_by_side(tests, MODEL)


def estimated(table):
    string = StringEstimator(Prior.of(MODEL), 3, Options(series=True))
    pairs = [string.step(Sample(*fields), row) for row, fields in enumerate(table)]
    return tuple(zip(*pairs, strict=True))


def test_two_transitions_in_one():
    rng = np.random.default_rng(1)
    diagonals = rng.uniform(0.1, 1, (2, STATE_SIZE, 1))
    diagonals[:, [SOC, OFFSET, FADE]] = 1
    first, second = (Transition(diagonal, *rng.normal(size=(2, 1))) for diagonal in diagonals)
    root = rng.normal(size=(STATE_SIZE, STATE_SIZE))
    covariance = (root @ root.T)[..., None]
    np.testing.assert_allclose(
        kalman.transform(covariance, first.then(second)),
        kalman.transform(kalman.transform(covariance, first), second),
    )


def test_a_fifth_of_the_corrections_gives_the_same_cells(monkeypatch):
    table = table_of(600)
    estimates, steps = estimated(table)
    monkeypatch.setattr(tuning, "CELL_CORRECTION_S", 0)
    every, every_step = estimated(table)
    assert all(step.correction for step in every_step[1:])
    assert sum(step.correction is not None for step in steps[100:]) == pytest.approx(100, abs=10)
    ours, theirs = estimates[-1], every[-1]
    assert ours.soc[0] - ours.soc[2] == pytest.approx(0.05, abs=0.01)
    np.testing.assert_allclose(ours.soc, theirs.soc, atol=0.002)
    np.testing.assert_allclose(ours.r0_ohm, theirs.r0_ohm, rtol=0.01)
    variances = (each.belief.covariance[SOC, SOC] for each in (ours, theirs))
    np.testing.assert_allclose(*variances, rtol=0.1)


def test_a_slow_bus_is_corrected_at_every_reading():
    _, steps = estimated(table_of(100, step_s=5.0))
    assert all(step.correction for step in steps[1:])


def test_a_spike_is_refused_whichever_step_it_falls_in():
    table, rows = table_of(140), [100, 106, 112, 118, 124]
    table[rows, offline.VOLTAGE, 1] += 0.4
    estimates, steps = estimated(table)
    assert [row for row, each in enumerate(estimates) if each.rejected[1]] == rows
    assert any(steps[row].transition is None for row in rows)


def test_both_smoothers_agree_over_steps_that_coast():
    estimates, steps = estimated(table_of(120))
    assert any(step.transition is None for step in steps)
    forward = FixedPointSmoother(119, 119, 1, 120, 3)
    for row, step in enumerate(steps):
        forward.add(row, step)
    ours = forward.close(estimates[-1].adjoint)
    every = backward_pass(list(steps), list(range(120)), estimates[-1].adjoint)
    np.testing.assert_allclose(ours.soc, every.soc, rtol=1e-7)
    np.testing.assert_allclose(ours.soc_variance, every.soc_variance, rtol=1e-6)
