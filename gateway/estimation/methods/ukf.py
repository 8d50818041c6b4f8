"""Unscented filters: 2n + 1 symmetric points, or Wang's (2022) n + 2 spherical-simplex points."""

import numpy as np

from gateway.arrays import Floats
from gateway.cell.tables import CellTables
from gateway.estimation.dynamics import (
    BIAS,
    SOC,
    STATE_SIZE,
    Drive,
    Transition,
    propagate,
    terminal_v,
)
from gateway.estimation.ekf import Ekf
from gateway.estimation.kalman import Belief, Correction, dot
from gateway.estimation.observation import Observation


def symmetric_points(size: int) -> tuple[Floats, Floats]:
    """Points of zero mean and unit covariance, one a column, and their weights."""
    axes = np.sqrt(size + 1) * np.eye(size)
    weights = np.full(2 * size + 1, 0.5 / (size + 1))
    weights[0] = 1 / (size + 1)
    return np.hstack([np.zeros((size, 1)), axes, -axes]), weights


def spherical_points(size: int) -> tuple[Floats, Floats]:
    weight = 1 / (size + 2)
    points = np.zeros((size, size + 2))
    for j in range(1, size + 1):
        unit = 1 / np.sqrt(j * (j + 1) * weight)
        points[j - 1, 1 : j + 1] = -unit
        points[j - 1, j + 1] = j * unit
    return points, np.full(size + 2, weight)


def _square_root(covariance: Floats) -> Floats:
    """Cholesky factors, cells first. A cell that has none gets NaN, and so is restarted alone."""
    stacked = covariance.transpose(2, 0, 1) * (1 + 1e-12 * np.eye(len(covariance)))
    try:
        return np.asarray(np.linalg.cholesky(stacked))
    except np.linalg.LinAlgError:
        if len(stacked) == 1:
            return np.full_like(stacked, np.nan)
        return np.concatenate(
            [_square_root(half) for half in np.array_split(covariance, 2, axis=2)]
        )


class Ukf(Ekf):
    unit_points = staticmethod(symmetric_points)

    def __init__(self, tables: CellTables, cell_count: int) -> None:
        super().__init__(tables, cell_count)
        self._unit, self._weights = self.unit_points(STATE_SIZE)

    def _points(self, state: Floats, root: Floats) -> Floats:
        return state[:, None] + (root @ self._unit).transpose(1, 2, 0)

    def predict(self, belief: Belief, drive: Drive) -> tuple[Belief, Transition]:
        state, covariance = belief
        _, transition = propagate(state, drive, self.tables.model)
        points, _ = propagate(
            self._points(state, _square_root(covariance)), drive, self.tables.model
        )
        state = self._weights @ points
        spread = (points - state[:, None]) * np.sqrt(self._weights)[:, None]
        covariance = np.einsum("ipn,jpn->ijn", spread, spread, order="C")
        return Belief(state, covariance), transition

    def correct(self, belief: Belief, seen: Observation) -> tuple[Belief, Correction]:
        """The update as a regression through the points, which the smoother can then use."""
        state, root = belief.state, _square_root(belief.covariance)
        points = self._points(state, root)
        at_points = self.tables.at(points[SOC], seen.temperature_c)
        circuit = at_points._replace(r0=seen.circuit.r0, branch_r=seen.circuit.branch_r[:, None])
        inputs = seen.measured_c, seen.direction, seen.jacobian[BIAS]
        voltages_v = terminal_v(points, circuit, *inputs)
        mean_v = self._weights @ voltages_v
        deviations_v = voltages_v - mean_v
        along_axes_v = (self._unit * self._weights) @ deviations_v
        jacobian = np.linalg.solve(root.transpose(0, 2, 1), along_axes_v.T[..., None])[..., 0].T
        unexplained_v2 = self._weights @ deviations_v**2 - dot(along_axes_v, along_axes_v)
        regressed = seen._replace(
            jacobian=np.asarray(jacobian),
            innovation_v=seen.innovation_v + terminal_v(state, seen.circuit, *inputs) - mean_v,
            noise_variance_v2=seen.noise_variance_v2 + np.maximum(unexplained_v2, 0),
        )
        return super().correct(belief, regressed)


class SphericalUkf(Ukf):
    unit_points = staticmethod(spherical_points)
