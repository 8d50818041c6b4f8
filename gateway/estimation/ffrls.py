"""The default FFRLS: corrections to the fitted R0, R1 and tau1, from changes in voltage.

Differences cancel the OCV, so an SoC error cannot pass for a resistance. The regressors come
from the circuit run on true elapsed time, so sampling may be uneven. Nothing is learned or
forgotten unless the current moves, so nothing winds up.
"""

import numpy as np

from gateway.arrays import (
    HALF,
    ONE,
    ZERO,
    Bools,
    Floats,
    Ints,
    clamp,
    constant,
    every,
    for_each_cell,
    some,
)
from gateway.cell.model import Uncertainty
from gateway.cell.tables import Circuit
from gateway.estimation import tuning
from gateway.estimation.dynamics import BRANCHES, Drive, Transition
from gateway.estimation.identifier import Identifier, Reading
from gateway.estimation.kalman import dot, times
from gateway.estimation.parameter_guard import ParameterGuard

_LOWEST, _HIGHEST = np.array([[-0.9, -0.9, -2.0], [9.0, 4.0, 2.0]])
_LEAST_STEP_V = constant(0.002)
_LONGEST_GAP_S = constant(120)
_OUTLIER_SIGMAS = constant(2)
_NOISE_SHARE, _NOISE_V2 = constant(tuning.FFRLS_NOISE_SHARE), constant(tuning.FFRLS_NOISE_V**2)
_FORGOTTEN = constant(1 / tuning.FFRLS_MEMORY_SAMPLES)


class DifferenceFfrls(Identifier):
    def __init__(self, cell_count: int, uncertainty: Uncertainty) -> None:
        super().__init__(cell_count, uncertainty)
        tau_sigma = tuning.FFRLS_LOG_TAU_SIGMA * min(max(uncertainty.polarisation, 0.05), 1) ** 2
        prior_variance = np.array([*[tuning.FFRLS_RESISTANCE_SIGMA] * 2, tau_sigma]) ** 2
        self._prior = np.diag(prior_variance)[..., None]
        self._prior_information = for_each_cell(np.tile(1 / prior_variance, (3, 1)), cell_count)
        self._limits = for_each_cell(_LOWEST, cell_count), for_each_cell(_HIGHEST, cell_count)
        self._theta = np.zeros((3, cell_count))
        self._covariance = np.repeat(self._prior, cell_count, axis=2)
        self._guard = ParameterGuard(self._theta, least_sigma=0.02)
        # The filter's own branch states move with the voltage, which would bias a regression.
        self._branch_c = np.zeros((3, cell_count))
        self._branch_per_log_tau = np.zeros(cell_count)
        self._last_error_v = np.zeros(cell_count)
        self._last_slopes_v = np.zeros((3, cell_count))
        self._follows_on = np.zeros(cell_count, dtype=bool)

    def restart(self, cells: Bools, branch_c: Floats) -> None:
        self._branch_c[:, cells] = branch_c[:, cells]
        self._branch_per_log_tau[cells] = self._last_error_v[cells] = 0
        self._last_slopes_v[:, cells] = 0
        self._follows_on[cells] = False
        self._guard.restart(cells, self._theta)

    def forget(self, cells: Bools) -> None:
        self._theta[:, cells] = 0
        self._covariance[..., cells] = self._prior

    def advance(self, drive: Drive, transition: Transition) -> None:
        decay = transition.diagonal[BRANCHES]
        lag_c = self._branch_c - drive.branch_c
        self._branch_per_log_tau += lag_c[0] * drive.elapsed_s / drive.branch_tau_s[0]
        self._branch_per_log_tau *= decay[0]
        self._branch_c = drive.branch_c + decay * lag_c

    def learn(self, reading: Reading) -> None:
        circuit, theta = reading.circuit, self._theta
        branches_v = circuit.branch_r * self._branch_c
        ohmic_v, fast_scale = circuit.r0 * reading.current_c, ONE + theta[1]
        slopes_v = -np.array(
            [ohmic_v, branches_v[0], fast_scale * circuit.branch_r[0] * self._branch_per_log_tau]
        )
        drop_v = (ONE + theta[0]) * ohmic_v + fast_scale * branches_v[0]
        error_v = (
            reading.voltage_v - reading.open_circuit_v + branches_v[1] + branches_v[2] + drop_v
        )
        regressors_v = slopes_v - self._last_slopes_v
        moved = np.abs(regressors_v) > _LEAST_STEP_V
        excited = (
            reading.used
            & self._follows_on
            & (reading.gap_s < _LONGEST_GAP_S)
            & (moved[0] | moved[1])
        )
        if some(excited):
            change_v = error_v - self._last_error_v
            step = self._step(regressors_v, change_v, reading.noise_v2, excited)
            theta += step
            self._branch_c[0] += self._branch_per_log_tau * step[2]
            error_v -= dot(slopes_v, step)
        if every(reading.used):
            self._last_error_v, self._last_slopes_v = error_v, slopes_v
        else:
            np.copyto(self._last_error_v, error_v, where=reading.used)
            np.copyto(self._last_slopes_v, slopes_v, where=reading.used)
        self._follows_on |= reading.used

    def _step(
        self, regressors_v: Floats, error_v: Floats, noise_v2: Floats, excited: Bools
    ) -> Floats:
        theta, covariance, forgotten = self._theta, self._covariance, _FORGOTTEN
        if not (all_excited := every(excited)):
            regressors_v, error_v = regressors_v * excited, np.where(excited, error_v, ZERO)
            forgotten = forgotten * excited
        cross = times(covariance, regressors_v)
        variance = (
            dot(regressors_v, cross) + (_NOISE_SHARE * regressors_v[0]) ** 2 + noise_v2 + _NOISE_V2
        )
        variance = np.maximum(variance, np.abs(error_v) * np.sqrt(variance) / _OUTLIER_SIGMAS)
        gain = cross / variance
        covariance -= gain[:, None] * cross
        # Forgetting relaxes towards the prior, never past it.
        settled = np.einsum("ikn,jkn->ijn", covariance * self._prior_information, covariance)
        covariance += (covariance - settled) * forgotten
        covariance += covariance.transpose(1, 0, 2).copy()
        covariance *= HALF

        def error_with(candidates: Floats, cells: Ints) -> Floats:
            explained_v = ((candidates - theta[:, cells]) * regressors_v[:, cells]).sum(axis=1)
            return np.asarray(error_v[cells] - explained_v)

        proposed = clamp(self._guard.bound(theta + gain * error_v), *self._limits)
        self._guard.backtrack(proposed, error_v - dot(regressors_v, proposed - theta), error_with)
        self._guard.record(proposed, excited)
        return proposed - theta if all_excited else (proposed - theta) * excited

    def shift(self, open_circuit_v: Floats) -> None:
        self._last_error_v -= open_circuit_v

    def corrected(self, circuit: Circuit) -> Circuit:
        branch_r, branch_tau_s = circuit.branch_r.copy(), circuit.branch_tau_s.copy()
        branch_r[0] *= ONE + self._theta[1]
        branch_tau_s[0] *= np.exp(self._theta[2])
        return Circuit(
            circuit.ocv_v, circuit.r0 * (ONE + self._theta[0]), branch_r, branch_tau_s, *circuit[4:]
        )

    def resistance_change(self) -> Floats:
        return np.asarray(self._theta[0])

    def resistance_sigma(self) -> Floats:
        return np.asarray(np.sqrt(self._covariance[0, 0]))

    def learned(self) -> dict[str, Floats]:
        return {"ffrls_theta": self._theta, "ffrls_covariance": self._covariance}
