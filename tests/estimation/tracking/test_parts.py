"""The tracker's parts against independent references."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter, rts_smoother
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from gateway.cell.chemistry import BRANCH_TAU_S
from gateway.estimation.tracking.bank import Bank
from gateway.estimation.tracking.revision import Reviser
from gateway.estimation.tracking.rows import RowMaker
from gateway.estimation.tracking.tracker import Shared
from gateway.values.interval import columns_of
from tests.support.intervals import sample


def random_bank(seed, count=6):
    random = np.random.default_rng(seed)
    roots = random.normal(0, 0.05, (count, 3, 3))
    covariance = roots @ roots.transpose(0, 2, 1) + 1e-4 * np.eye(3)
    log_weight = np.log(random.dirichlet(np.ones(count)))
    return Bank(np.zeros(count, int), log_weight, random.normal(0.5, 0.05, (count, 3)), covariance)


@given(st.integers(0, 999))
def test_a_banks_soc_is_its_median_and_merging_keeps_its_moments(seed):
    bank = random_bank(seed)
    parts = stats.norm(bank.state[:, 0], np.sqrt(bank.covariance[:, 0, 0]))
    median = optimize.brentq(lambda soc: bank.weight @ parts.cdf(soc) - 0.5, 0, 1)
    assert bank.moments(3)[0][0] == pytest.approx(median, abs=0.004)
    whole = bank.thinned().merged(np.zeros(len(bank.thinned().kind), int))
    between = np.cov(bank.state.T, aweights=bank.weight, bias=True)
    assert whole.state[0] == pytest.approx(np.average(bank.state, 0, bank.weight))
    assert whole.covariance[0] == pytest.approx(
        between + np.average(bank.covariance, 0, bank.weight)
    )


def test_each_hypothesis_is_corrected_as_filterpy_does():
    bank, jacobian = random_bank(1), np.array([1.0, 0.3, -2])
    corrected, _ = bank.corrected(np.tile(jacobian, (6, 1)), np.full(6, 0.01), np.full(6, 1e-3))
    for n in range(6):
        reference = KalmanFilter(3, 1)
        reference.x, reference.P = bank.state[n], bank.covariance[n]
        reference.update(jacobian @ bank.state[n] + 0.01, 1e-3, jacobian[None])
        assert corrected.state[n] == pytest.approx(reference.x)
        assert corrected.covariance[n] == pytest.approx(reference.P)


@pytest.mark.parametrize("step_s", [200.0, 50.0])
def test_the_revision_is_filterpys_rts_smoother(step_s):
    """Points that are too close give way, which must not change the result much."""
    random, reviser, reference = np.random.default_rng(0), Reviser(), KalmanFilter(3, 1)
    reference.x, reference.P = np.array([0.5, 0, 0]), np.diag([0.01, 0.01, 1e-4])
    reference.F[0, 1:], reference.Q = (0.01, 0.05), np.diag([1e-7, 1e-8, 1e-10])
    history = []
    for step in range(40):
        reference.predict()
        predicted = Shared(reference.x.copy(), reference.P.copy())
        reference.update(0.6 + random.normal(0, 0.03), 1e-3, np.eye(1, 3))
        history.append(Shared(reference.x.copy(), reference.P.copy()))
        reviser.add(step * step_s, predicted, reference.F, history[-1])
    means, covariances = map(np.array, zip(*history, strict=True))
    means, covariances, *_ = rts_smoother(
        means, covariances, [reference.F] * 40, [reference.Q] * 40
    )
    revision, tolerance = reviser.revise(), 1e-9 if step_s > 120 else 1e-3
    kept = (revision.time_s / step_s).round().astype(int)
    assert len(kept) == (40 if step_s > 120 else 21)
    assert revision.soc == pytest.approx(means[kept, 0], abs=tolerance)
    assert revision.soc_sigma == pytest.approx(np.sqrt(covariances[kept, 0, 0]), abs=tolerance)


@given(st.integers(0, 999))
def test_rows_lose_no_charge_and_their_means_fit_a_linear_circuit(seed):
    random, maker, rows = np.random.default_rng(seed), RowMaker(100), []
    lags_a, ohm, charge_as, time_s = np.zeros(3), np.array([1, 2, 3]) * 1e-4, 0.0, 0.0
    for current_a in [0.0, *random.uniform(-100, 200, 150)]:
        elapsed_s = random.uniform(0.5, 9)
        time_s, charge_as = time_s + elapsed_s, charge_as + current_a * elapsed_s
        lags_a += (current_a - lags_a) * -np.expm1(-elapsed_s / np.array(BRANCH_TAU_S))
        voltage_v = 3.7 - 5e-4 * current_a - ohm @ lags_a
        rows += filter(None, [maker.add(time_s, sample(elapsed_s, current_a, voltage_v), 0.0)])
    found = columns_of(np.array(rows))
    assert found.charge_as.sum() + maker.pending.charge_as == pytest.approx(charge_as)
    drop_v = 5e-4 * found.current_a + ohm @ [found.fast_a, found.middle_a, found.slow_a]
    assert found.voltage_v == pytest.approx(3.7 - drop_v)
