"""FFRLS as Ge, Zheng and Yu publish it: a Thevenin circuit identified with its OCV.

    v[k] = t1 v[k-1] + t2 i[k] + t3 i[k-1] + t4

It assumes even sampling, and its one branch replaces those of the cell file.
"""

import numpy as np

from gateway.core.arrays import Bools, Floats, Ints
from gateway.core.estimation.ffrls import ErrorWith, Evidence, Identifier, ParameterGuard
from gateway.core.estimation.kalman import diagonal_of, dot, times
from gateway.core.estimation.tuning import Tuning
from gateway.core.model.cell import Uncertainty
from gateway.core.model.tables import Circuit

_FORGETTING = 0.99
_PRIOR = 1e4 * np.eye(4)[..., None]
_SETTLED_AFTER = 20


def to_circuit(theta: Floats, step_s: Floats) -> Floats:
    """R0, R1 and tau from the coefficients of the bilinear transform."""
    pole = (theta[0]).clip(-0.99, 0.9999)
    r0 = (theta[2] - theta[1]) / (1 + pole)
    r1 = -(theta[1] + theta[2]) / (1 - pole) - r0
    return np.array([r0, r1, step_s * (1 + pole) / (2 * (1 - pole))])


class PlainFfrls(Identifier):
    def __init__(self, cell_count: int, uncertainty: Uncertainty, tuning: Tuning) -> None:
        super().__init__(cell_count, uncertainty, tuning)
        self._theta = np.zeros((4, cell_count))
        self._covariance = np.repeat(_PRIOR, cell_count, axis=2)
        self._parameters = np.ones((3, cell_count))
        self._moves = np.zeros(cell_count)
        self._previous = np.full((3, cell_count), np.nan)

    def restart(self, cells: Bools, branch_c: Floats) -> None:
        self._previous[:, cells] = np.nan

    def forget(self, cells: Bools) -> None:
        self._theta[:, cells] = self._moves[cells] = 0
        self._parameters[:, cells] = 1
        self._covariance[..., cells] = _PRIOR

    def learn(self, evidence: Evidence) -> None:
        used = evidence.used & np.isfinite(self._previous[0])
        last_v, last_c, last_ocv_v = np.nan_to_num(self._previous)
        now = np.array([evidence.voltage_v, evidence.current_c, evidence.open_circuit_v])
        np.copyto(self._previous, now, where=evidence.used)
        regressors = np.array([last_v, evidence.current_c, last_c, np.ones_like(last_c)]) * used
        cross = times(self._covariance, regressors)
        variance = _FORGETTING + dot(regressors, cross)
        self._theta += cross / variance * (evidence.voltage_v - dot(regressors, self._theta))
        self._covariance -= cross[:, None] * cross / variance
        # The one departure: forgetting stops at the prior, or a long rest would overflow.
        room = diagonal_of(self._covariance).max(axis=0) < _PRIOR.max()
        self._covariance /= np.where(used & room, _FORGETTING, 1)
        self._moves += used & (np.abs(evidence.current_c - last_c) > 0.02)

        def error_with(candidates: Floats, cells: Ints) -> Floats:
            r0, r1, tau_s = candidates.transpose(1, 0, 2)
            step_s = evidence.gap_s[cells]
            pole = (2 * tau_s - step_s) / (2 * tau_s + step_s)
            drop_v = pole * (last_ocv_v - last_v)[cells] + r0 * (
                evidence.current_c[cells] - pole * last_c[cells]
            )
            drop_v += r1 * (1 - pole) / 2 * (evidence.current_c + last_c)[cells]
            return np.asarray((evidence.voltage_v - evidence.open_circuit_v)[cells] + drop_v)

        parameters = self._constrain(to_circuit(self._theta, evidence.gap_s), used, error_with)
        np.copyto(self._parameters, parameters, where=used)

    def _constrain(self, parameters: Floats, used: Bools, error_with: ErrorWith) -> Floats:
        return parameters

    def corrected(self, circuit: Circuit) -> Circuit:
        settled = self._moves >= _SETTLED_AFTER
        branch_r = circuit.branch_r * ~settled
        branch_tau_s = circuit.branch_tau_s.copy()
        np.copyto(branch_r[0], self._parameters[1], where=settled)
        np.copyto(branch_tau_s[0], np.maximum(self._parameters[2], 0.01), where=settled)
        r0 = np.where(settled, self._parameters[0], circuit.r0)
        return circuit._replace(r0=r0, branch_r=branch_r, branch_tau_s=branch_tau_s)

    def state(self) -> dict[str, Floats]:
        return {
            "thevenin_theta": self._theta,
            "thevenin_covariance": self._covariance,
            "thevenin_parameters": self._parameters,
            "thevenin_moves": self._moves,
        }


class GeFfrls(PlainFfrls):
    def __init__(self, cell_count: int, uncertainty: Uncertainty, tuning: Tuning) -> None:
        super().__init__(cell_count, uncertainty, tuning)
        self._guard = ParameterGuard(self._parameters, np.array([[1e-3], [1e-3], [0.1]]))

    def forget(self, cells: Bools) -> None:
        super().forget(cells)
        self._guard.restart(cells, self._parameters)

    def _constrain(self, parameters: Floats, used: Bools, error_with: ErrorWith) -> Floats:
        parameters = np.maximum(self._guard.bound(parameters), 0)
        error_v = error_with(parameters[None], np.arange(self.cell_count))[0]
        self._guard.backtrack(parameters, error_v * used, error_with)
        self._guard.record(parameters, used & (self._moves >= _SETTLED_AFTER))
        return parameters
