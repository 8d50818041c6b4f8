from dataclasses import replace

import numpy as np
import pytest

from gateway.core.estimation.ffrls import WINDOW, Evidence, ParameterGuard
from gateway.core.estimation.tuning import Tuning
from gateway.core.model.tables import Circuit
from gateway.inputs.cell_file import load_cell
from gateway.lab.papers.registry import IDENTIFIERS

ONE = np.ones(1)
MODEL = load_cell("generic-nmc", 1.0)
TABLE = Circuit.of(np.array([[3.7, 0.05, 0.02, 0, 0, 8, 45, 500, 0, 0, 0, 0]]).T)
TRUE = R0, R1, TAU_S = 0.075, 0.03, 12.0


class Rig:
    def __init__(self, name):
        self.identifier, self.branch = (
            IDENTIFIERS[name](1, MODEL.uncertainty, Tuning()),
            0.0,
        )

    def step(self, current, elapsed_s, ocv_error_v=0.0, noise_v=0.0):
        self.branch += (current - self.branch) * -np.expm1(-elapsed_s / TAU_S)
        now, tau_s = current * ONE, self.identifier.corrected(TABLE).branch_tau_s
        self.identifier.advance(elapsed_s * ONE, np.tile(now, (3, 1)), tau_s)
        voltage_v = (3.7 - R0 * current - R1 * self.branch + noise_v) * ONE
        self.identifier.learn(
            Evidence(
                ONE > 0, voltage_v, (3.7 + ocv_error_v) * ONE, now, elapsed_s * ONE, TABLE, 0 * ONE
            )
        )

    def found(self):
        circuit = self.identifier.corrected(TABLE)
        return circuit.r0[0], circuit.branch_r[0, 0], circuit.branch_tau_s[0, 0]


def pulses(count, seed=0):
    return np.repeat(np.random.default_rng(seed).uniform(-2, 3, count // 6), 6)


def test_default_recovers_the_circuit_under_uneven_sampling_and_a_wrong_ocv():
    rig, random = Rig("default"), np.random.default_rng(1)
    for current in pulses(3000):
        rig.step(current, random.uniform(0.2, 8), ocv_error_v=0.2, noise_v=random.normal(0, 2e-4))
    assert rig.found() == pytest.approx(TRUE, rel=0.03)


@pytest.mark.parametrize("name", ["plain", "ge"])
def test_published_forms_recover_the_circuit(name):
    rig = Rig(name)
    for current in pulses(1500):
        rig.step(current, 1.0)
    assert rig.found() == pytest.approx(TRUE, rel=0.05)


@pytest.mark.parametrize("steady_c", [0.0, 0.5])
def test_nothing_winds_up_over_days_of_steady_current(steady_c):
    rig, random = Rig("default"), np.random.default_rng(1)
    for current in [*pulses(600), *[steady_c] * 100]:
        rig.step(current, 1.0)
    before = rig.found(), rig.identifier.resistance_sigma()[0]
    for _ in range(3 * 1440):
        rig.step(steady_c + random.normal(0, 0.002), 60.0, noise_v=random.normal(0, 0.002))
    assert (rig.found(), rig.identifier.resistance_sigma()[0]) == before


def test_guard_bounds_at_three_sigmas_and_backtracks_to_the_best_recent_set():
    guard, results = ParameterGuard(np.zeros((1, 1)), 0.0), np.linspace(0.9, 1.1, WINDOW)
    for result in results:
        assert guard.bound(np.array([[9.0]]))[0, 0] == 9
        guard.record(np.array([[result]]), ONE > 0)
    assert guard.bound(np.array([[9.0]]))[0, 0] == pytest.approx(1 + 3 * results.std())
    for error_v, expected in ((0.049, 5.0), (0.05, results[-40])):
        parameters = np.array([[5.0]])
        guard.backtrack(parameters, error_v * ONE, lambda candidates, cells: candidates[:, 0])
        assert parameters[0, 0] == expected


@pytest.mark.parametrize("spoil", [1, -1, np.nan], ids=["a narrower prior", "negative", "NaN"])
def test_a_covariance_from_under_another_model_stays_positive(spoil):
    stored = Rig("default").identifier.state()
    stored["ffrls_covariance"] *= spoil
    rig, learned = Rig("default"), replace(MODEL.uncertainty, polarisation=0.15)
    rig.identifier = type(rig.identifier)(1, learned, Tuning())
    rig.identifier.restore(stored)
    for current in pulses(600):
        rig.step(current, 60.0)
        assert np.linalg.eigvalsh(rig.identifier.state()["ffrls_covariance"][..., 0]).min() > 0
    assert rig.found()[0] == pytest.approx(R0, rel=0.3)
