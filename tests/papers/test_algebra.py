"""The batched algebra against FilterPy and against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter, rts_smoother

from gateway.core.estimation.kalman import SOC, Gaussian
from gateway.core.estimation.smoother import FilterStep
from gateway.core.model.tables import CellTables
from gateway.inputs.cell_file import load_cell
from gateway.lab.papers import dynamics, offline
from gateway.lab.papers.dynamics import (
    OFFSET,
    STATE_SIZE,
    Drive,
    Observation,
    Options,
    local_model,
    voltage_jacobian,
)
from gateway.lab.papers.methods import spherical_points, symmetric_points
from gateway.lab.papers.registry import METHODS
from gateway.lab.papers.start import Adjoint, Priors
from gateway.lab.papers.tuning import SingleCellTuning

ONE, TUNING = np.ones(1), SingleCellTuning()


def linear_cell():
    model = load_cell("generic-nmc", 2.0)
    flat = np.ones_like(model.r0_ohm)
    return replace(
        model,
        ocv_soc=np.array([-0.2, 1.2]),
        ocv_v=np.tile([3.0, 4.4], (len(flat), 1)),
        r0_ohm=0.03 * flat,
        branch_ohm=(0.01 * flat, 0.02 * flat, 0.015 * flat),
    )


def drive(current_c, elapsed_s):
    current = current_c * ONE
    return Drive(
        elapsed_s * ONE,
        current,
        ONE,
        current,
        np.tile(current, (3, 1)),
        current,
        np.array([[5.0], [45], [500]]),
    )


def as_matrix(transition):
    matrix = np.diag(transition.decay[:, 0])
    matrix[SOC] += transition.coupling[:, 0]
    return matrix


def differences(function, state):
    steps = 1e-6 * np.eye(STATE_SIZE)[..., None]
    return np.array([(function(state + s) - function(state - s))[..., 0] / 2e-6 for s in steps]).T


@pytest.mark.parametrize("current_c", [1.3, -0.4])
def test_jacobians_match_finite_differences(current_c):
    tables = CellTables(linear_cell())
    state = np.array([[0.5, 0.3, -0.2, 0.1, -0.4, 0.7, 0.01, 0.08]]).T
    inputs = drive(current_c, 7.0)
    numeric = differences(lambda x: dynamics.propagate(x, inputs, tables.model, TUNING)[0], state)
    assert as_matrix(dynamics.propagate(state, inputs, tables.model, TUNING)[1]) == pytest.approx(
        numeric, abs=1e-8
    )

    local = local_model(tables, state, 1e-4 * ONE, 25 * ONE, 0.0, TUNING)
    numeric = differences(
        lambda x: dynamics.terminal_v(
            x, tables.at(x[SOC], 25 * ONE), current_c * ONE, ONE, local.bias_sigma_v
        ),
        state,
    )
    assert voltage_jacobian(local, local.circuit)[:, 0] == pytest.approx(numeric, abs=1e-7)


def test_slope_on_a_curved_ocv_is_its_derivative_once_soc_is_sure():
    tables = CellTables(load_cell("generic-nmc", 2.0))
    state = np.zeros((STATE_SIZE, 1))
    state[SOC] = 0.51
    numeric = differences(lambda x: tables.at(x[SOC], 25 * ONE).ocv_v, state)[SOC]
    assert local_model(tables, state, 1e-8 * ONE, 25 * ONE, 0.0, TUNING).slope_v[
        0
    ] == pytest.approx(numeric, rel=1e-5)


@pytest.mark.parametrize("name", ["ekf", "ukf", "spherical-ukf"])
def test_filter_and_smoother_match_filterpy_on_a_linear_cell(name):
    """Offset and fade multiply each other, so the fade is pinned to keep the case linear."""
    tables, random = CellTables(linear_cell()), np.random.default_rng(0)
    method, steps = METHODS[name](tables, 1, TUNING), []
    state = np.array([[0.6, 0, 0, 0, 0, 0, 0, 0]]).T
    variances = np.array([1e-3, 0.1, 0.1, 0.1, 0.1, 1, 1e-4, 1e-3 if name == "ekf" else 1e-18])
    covariance = np.diag(variances)[..., None].copy()
    reference = KalmanFilter(STATE_SIZE, 1)
    reference.x, reference.P = state.copy(), np.diag(variances)
    history = []
    for row in range(80):
        inputs = drive(random.normal(0.3, 1), random.uniform(0.5, 20))
        noise = dynamics.ProcessNoise(1e-5 * variances[:, None], 1e-3 * random.normal(size=(4, 1)))
        expected, jacobian = dynamics.propagate(reference.x, inputs, tables.model, TUNING)
        effect = np.pad(noise.current_effect[:, 0], (0, 4))
        f, q = as_matrix(jacobian), np.diag(noise.variance[:, 0]) + np.outer(effect, effect)
        forced = expected - f @ reference.x
        reference.predict(u=ONE[None], B=forced, F=f, Q=q)
        (state, covariance), transition = method.predict(Gaussian(state, covariance), inputs)
        covariance = covariance + q[..., None]

        local = local_model(tables, state, covariance[SOC, SOC], 25 * ONE, 0.0, TUNING)
        h = voltage_jacobian(local, local.circuit)
        innovation, used = random.normal(0, 0.01) * ONE, float(row % 7 != 3)
        if used:
            reference.update(h.T @ state + innovation, R=1e-4, H=h.T)
        seen = Observation(
            local.circuit,
            h,
            innovation,
            1e-4 * ONE,
            used * ONE,
            ONE,
            inputs.measured_c,
            ONE,
            25 * ONE,
        )
        (state, covariance), correction = method.correct(Gaussian(state, covariance), seen)
        assert state == pytest.approx(reference.x, abs=1e-9)
        assert covariance[..., 0] == pytest.approx(reference.P, abs=1e-9)
        steps.append(FilterStep(transition, correction, state[SOC].copy(), covariance[SOC].copy()))
        history.append((reference.x.copy(), reference.P.copy(), f, q, forced))

    # FilterPy's smoother takes no inputs, so their accumulated effect is taken out and put back.
    means, covariances, fs, qs, inputs = map(np.array, zip(*history, strict=True))
    driven = [inputs[0]]
    for f, forced in zip(fs[1:], inputs[1:], strict=True):
        driven.append(f @ driven[-1] + forced)
    means, covariances, *_ = rts_smoother(
        means - driven, covariances, np.roll(fs, -1, 0), np.roll(qs, -1, 0)
    )
    soc, variance = offline.smoothed(steps, Adjoint(np.zeros((2, 1)), np.zeros((2, 2, 1))))
    assert soc[:, 0] == pytest.approx((means + driven)[:, SOC, 0], abs=1e-9)
    assert variance[:, 0] == pytest.approx(covariances[:, SOC, SOC], abs=1e-9)


@pytest.mark.parametrize(("points_of", "count"), [(symmetric_points, 17), (spherical_points, 10)])
def test_sigma_points_have_zero_mean_and_unit_covariance(points_of, count):
    points, weights = points_of(8)
    assert len(weights) == count
    assert weights.sum() == pytest.approx(1)
    assert points @ weights == pytest.approx(0, abs=1e-12)
    assert (points * weights) @ points.T == pytest.approx(np.eye(8), abs=1e-12)


def test_priors_equal_a_bank_of_four_filters():
    random = np.random.default_rng(2)
    priors = Priors(replace(linear_cell().uncertainty, capacity=0.02), Options(), learns=True)
    h, measured = (
        random.normal(size=(3, STATE_SIZE)) * [1, 0, 0, 0, 0, 0, 20, 2],
        random.normal(0, 0.1, 3),
    )

    def posterior(offset_sigma, fade_sigma):
        prior = np.diag([0.01, 1, 1, 1, 1, 1, offset_sigma**2, fade_sigma**2])
        spread = h @ prior @ h.T + 0.002 * np.eye(3)
        gain = prior @ h.T @ np.linalg.inv(spread)
        likelihood = np.exp(-0.5 * measured @ np.linalg.solve(spread, measured)) / np.sqrt(
            np.linalg.det(spread)
        )
        return gain @ measured, prior - gain @ h @ prior, likelihood

    bank = [
        (*posterior(offset_sigma, fade_sigma), offset_odds * fade_odds)
        for offset_sigma, offset_odds in (
            (priors.offset_sigma_c, TUNING.poor_offset_odds),
            (TUNING.good_offset_sigma_c, 1),
        )
        for fade_sigma, fade_odds in ((priors.fade_sigma, TUNING.worn_capacity_odds), (0.02, 1))
    ]
    weights = [likelihood * odds for _, _, likelihood, odds in bank]
    soc = np.average([x[SOC] for x, *_ in bank], weights=weights)
    variance = np.average([p[SOC, SOC] + (x[SOC] - soc) ** 2 for x, p, *_ in bank], weights=weights)
    x, p = bank[0][:2]
    mean, spread = priors.adjoint(Gaussian(x[:, None], p[..., None]), 0 * ONE, ONE > 0)
    assert x[SOC] + p[SOC, OFFSET:] @ mean[:, 0] == pytest.approx(soc, abs=1e-10)
    assert p[SOC, SOC] - p[SOC, OFFSET:] @ spread[..., 0] @ p[SOC, OFFSET:] == pytest.approx(
        variance, abs=1e-10
    )


def test_smoother_keeps_to_its_windows_and_its_memory():
    assert offline.window_ends(60, (10, 100), most_rows=30) == [10, 40, 59]
