"""The mean filter's parts against independent references."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter, rts_smoother
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from gateway.core.estimation import kalman
from gateway.core.estimation.averaging import Averager
from gateway.core.estimation.gaussian_sum import GaussianSum
from gateway.core.estimation.kalman import Gaussian, Transition
from gateway.core.estimation.smoother import Points
from gateway.core.estimation.tuning import Tuning
from gateway.core.model.chemistry import BRANCH_TAU_S
from gateway.core.values.interval import columns_of
from tests.support.intervals import sample


def random_sum(seed, count=6):
    random = np.random.default_rng(seed)
    roots = random.normal(0, 0.05, (count, 3, 3))
    covariance = roots @ roots.transpose(0, 2, 1) + 1e-4 * np.eye(3)
    log_weight, mean = (
        np.log(random.dirichlet(np.ones(count))),
        random.normal(0.5, 0.05, (3, count)),
    )
    return GaussianSum(
        np.zeros(count, int), np.zeros(count, bool), log_weight, mean, covariance.transpose(1, 2, 0)
    )


@given(st.integers(0, 999))
def test_a_sums_soc_is_its_median_and_splitting_and_merging_keep_its_moments(seed):
    found = random_sum(seed)
    parts = stats.norm(found.mean[0], np.sqrt(found.covariance[0, 0]))
    median = optimize.brentq(lambda soc: found.weight @ parts.cdf(soc) - 0.5, 0, 1)
    assert found.moments(3).mean[0, 0] == pytest.approx(median, abs=0.004)
    changed = found.split().thinned()
    whole = changed.merged(changed.kind)
    between = np.cov(found.mean, aweights=found.weight, bias=True)
    assert whole.mean[:, 0] == pytest.approx(found.mean @ found.weight)
    assert whole.covariance[..., 0] == pytest.approx(between + found.covariance @ found.weight)


def test_each_hypothesis_is_corrected_as_filterpy_does():
    found, jacobian = random_sum(1), np.array([1.0, 0.3, -2])
    corrected, _ = found.updated(np.tile(jacobian, (6, 1)).T, np.full(6, 0.01), 1e-3)
    for n in range(6):
        reference = KalmanFilter(3, 1)
        reference.x, reference.P = found.mean[:, n], found.covariance[..., n]
        reference.update(jacobian @ found.mean[:, n] + 0.01, 1e-3, jacobian[None])
        assert corrected.mean[:, n] == pytest.approx(reference.x)
        assert corrected.covariance[..., n] == pytest.approx(reference.P)


@pytest.mark.parametrize("every", [1, 7])
def test_the_points_are_filterpys_rts_smoother_however_few_are_kept(every):
    random, points, reference = np.random.default_rng(0), Points.none(3, 1), KalmanFilter(3, 1)
    reference.x, reference.P = np.array([0.5, 0, 0]), np.diag([0.01, 0.01, 1e-4])
    transition = Transition(np.array([[1], [1], [0.9]]), np.array([[0], [0.01], [0.05]]))
    reference.F[0, 1:], reference.F[2, 2] = (0.01, 0.05), 0.9
    reference.Q, history = np.diag([1e-7, 1e-8, 1e-6]), []

    def belief():
        return Gaussian(reference.x[:, None].copy(), reference.P[..., None].copy())

    for step in range(40):
        before = belief()
        reference.predict()
        covariance = kalman.predict(before.covariance, transition, reference.Q.diagonal()[:, None])
        assert covariance == pytest.approx(belief().covariance)
        points = points.carried(before, transition, belief())
        reference.update(0.6 + random.normal(0, 0.03), 1e-3, np.eye(1, 3))
        history.append((reference.x.copy(), reference.P.copy()))
        if step % every == 0:
            points = points.marked(step, np.zeros(1), np.eye(3, 1), np.zeros(1))
    means, covariances = map(np.array, zip(*history, strict=True))
    means, covariances, *_ = rts_smoother(
        means, covariances, [reference.F] * 40, [reference.Q] * 40
    )
    soc, variance = points.given(belief())
    assert soc[:, 0] == pytest.approx(means[::every, 0], abs=1e-9)
    assert variance[:, 0] == pytest.approx(covariances[::every, 0, 0], abs=1e-9)


@given(st.integers(0, 999))
def test_intervals_lose_no_charge_and_their_means_fit_a_linear_circuit(seed):
    random, averager, rows = np.random.default_rng(seed), Averager.first(100, Tuning()), []
    lags_a, ohm, charge_as, time_s = np.zeros(3), np.array([1, 2, 3]) * 1e-4, 0.0, 0.0
    for current_a in [0.0, *random.uniform(-100, 200, 150)]:
        elapsed_s = random.uniform(0.5, 9)
        time_s, charge_as = time_s + elapsed_s, charge_as + current_a * elapsed_s
        lags_a += (current_a - lags_a) * -np.expm1(-elapsed_s / np.array(BRANCH_TAU_S))
        voltage_v = 3.7 - 5e-4 * current_a - ohm @ lags_a
        seen = sample(elapsed_s, current_a, voltage_v)
        averager, interval = averager.add(time_s, seen, 0.0, 100, Tuning())
        rows += [interval] * bool(interval)
    found = columns_of(np.array(rows))
    assert found.charge_as.sum() + averager.pending.charge_as == pytest.approx(charge_as)
    drop_v = 5e-4 * found.current_a + ohm @ [found.fast_a, found.middle_a, found.slow_a]
    assert found.voltage_v == pytest.approx(3.7 - drop_v)
