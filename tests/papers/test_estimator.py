"""On simulated cells."""

from copy import deepcopy
from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.core.values.estimate import pack_series
from gateway.inputs.cell_file import load_cell
from gateway.lab.papers import offline
from gateway.lab.papers.dynamics import Options
from gateway.lab.papers.estimator import CellEstimator
from gateway.lab.papers.offline import genetic_search
from gateway.lab.papers.recorded import sample_of, side_by_side
from gateway.lab.papers.registry import METHODS
from tests.support.packs import CELL, lab_test

MODEL = load_cell(CELL)
TEST = lab_test(1200, soc=0.7)


def run(*tests, model=MODEL, **keys):
    return offline.run(CellEstimator(model, len(tests), Options(**keys)), tests)


@pytest.mark.parametrize(
    "keys",
    [{"method": m} for m in METHODS if m != "coulomb"]
    + [{"ffrls": f} for f in ("off", "plain", "ge")],
    ids=str,
)
def test_every_method_recovers_from_a_wrong_start(keys):
    (result,) = run(TEST, initial_soc=0.5, **keys)
    assert result.soc[-1] == pytest.approx(TEST.reference_soc[-1], abs=0.05)


def test_counting_keeps_its_first_error_and_says_so():
    (result,) = run(TEST, initial_soc=0.5, method="coulomb")
    assert result.soc[-1] - TEST.reference_soc[-1] == pytest.approx(-0.2, abs=0.002)
    assert result.soc_sigma[-1] > 0.19


def test_files_side_by_side_do_not_touch_each_other():
    other = lab_test(700, soc=0.4, seed=2, step_s=2.0)
    for alone, together in zip((run(TEST)[0], run(other)[0]), run(TEST, other), strict=True):
        assert np.array(together) == pytest.approx(np.array(alone), abs=1e-9)


def test_spikes_in_voltage_or_current_are_rejected_even_in_the_first_row():
    voltage_v, current_a = TEST.voltage_v.copy(), TEST.current_a.copy()
    voltage_v[[0, 300, 500]] += [0.3, -0.15, 0.6]
    current_a[700] = 90
    (result,) = run(replace(TEST, voltage_v=voltage_v, current_a=current_a))
    assert result.rejected[[300, 500, 700]].all()
    assert result.rejected.sum() <= 5
    assert result.soc[600:] == pytest.approx(run(TEST)[0].soc[600:], abs=0.01)


def test_offset_and_worn_capacity_are_learned():
    test = lab_test(4000, step_s=4.0, capacity_ah=1.7)
    estimator = CellEstimator(MODEL, 1, Options())
    (result,) = offline.run(estimator, [replace(test, current_a=test.current_a + 0.04)])
    assert result.capacity_ah[-1] == pytest.approx(1.7, abs=0.06)
    assert estimator.belief.mean[6, 0] * 2.0 == pytest.approx(0.04, abs=0.015)
    assert result.soc[-1] == pytest.approx(test.reference_soc[-1], abs=0.015)


def test_a_full_charge_re_anchors_an_lfp_cell_that_is_sure_and_wrong():
    model = load_cell("a123-apr18650", 2.0)
    test = lab_test(400, 0.5, step_s=10, cell="a123-apr18650", load=lambda *_: 0.0)
    estimator = CellEstimator(model, 1, Options())
    offline.run(estimator, [test])
    estimator.belief.mean[0], estimator.belief.covariance[0], estimator.belief.covariance[:, 0] = (
        0.8,
        0,
        0,
    )
    estimator.belief.covariance[0, 0], estimator.belief.covariance[6, 6] = (
        0.005**2,
        estimator.belief.covariance[6, 6],
    )
    (result,) = offline.run(estimator, [replace(test, voltage_v=np.full(400, 3.55))])
    assert result.soc[180] > 0.98


@pytest.mark.parametrize("method", ["ekf", "ukf", "dclcs"])
def test_a_cell_that_goes_non_finite_is_restarted_alone(method):
    samples = side_by_side([lab_test(60, 0.7)] * 3, MODEL)
    estimator = CellEstimator(MODEL, 3, Options(method, series=True))
    for row, fields in enumerate(samples):
        if row == 30:
            estimator.belief.covariance[0, 0, 1] = np.nan
        step = estimator.step(sample_of(fields))
        assert step.diverged.tolist() == [False, row == 30, False]
        assert np.isfinite(step.estimate.soc[[0, 2]]).all()
    assert step.estimate.soc == pytest.approx(0.69, abs=0.06)


@given(
    st.lists(
        st.tuples(
            st.floats(0, 1e5),
            st.floats(-40, 40),
            st.none() | st.floats(1.3, 4.9),
            st.floats(-60, 100),
        ),
        max_size=25,
    )
)
def test_any_readings_leave_a_valid_estimate(readings):
    estimator = CellEstimator(MODEL, 1, Options(series=True))
    for elapsed_s, current_a, voltage_v, temperature_c in [(0, 0, 3.7, 25), *readings]:
        values = (
            elapsed_s,
            current_a,
            0,
            1,
            0,
            0,
            0,
            current_a,
            0,
            voltage_v or np.nan,
            temperature_c,
        )
        estimate = estimator.step(sample_of(np.array(values, dtype=float)[:, None])).estimate
        assert 0 <= estimate.soc[0] <= 1
        assert 0 < estimate.soc_sigma[0] < 0.51
        assert np.linalg.eigvalsh(estimator.belief.covariance[..., 0]).min() > -1e-12


def test_an_estimate_is_not_changed_by_later_steps():
    estimator = CellEstimator(MODEL, 1, Options())
    samples = side_by_side([TEST], MODEL)[:50]
    kept = [(e, deepcopy(e)) for e, *_ in (estimator.step(sample_of(row)) for row in samples)]
    for estimate, copy in kept:
        np.testing.assert_equal(astuple(estimate)[1:], astuple(copy)[1:])


def test_pack_soc_is_limited_by_its_weakest_cells():
    state = pack_series(
        np.array([[0.2, 0.5, 0.9]]), np.full((1, 3), 0.01), np.full(3, 10.0), np.zeros(3)
    )
    assert (*state.soc, *state.capacity_ah) == pytest.approx((2 / 3, 3))


def test_genetic_search_nears_a_known_optimum():
    best, _ = genetic_search(lambda pair: (pair[0] - 90) ** 2 + (pair[1] - 300) ** 2, 360, seed=0)
    assert best == pytest.approx((90, 300), abs=20)
