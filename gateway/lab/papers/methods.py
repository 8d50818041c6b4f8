"""The papers' filters: the EKF, two unscented filters, and counting under a fixed gain.

The unscented filters take 2n + 1 symmetric points, or Wang's (2022) n + 2 spherical-simplex points.
The closed loops are those of Wu et al. 2024. The covariance follows whatever gain is used, so
these have a band too.
"""

from typing import ClassVar

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.estimation import kalman
from gateway.core.estimation.kalman import SOC, Correction, Gaussian, Transition, dot
from gateway.core.model.tables import CellTables
from gateway.core.values.part import Part
from gateway.lab.papers.dynamics import (
    BIAS,
    STATE_SIZE,
    Drive,
    Observation,
    propagate,
    terminal_v,
)
from gateway.lab.papers.tuning import SingleCellTuning


class Ekf(Part):
    """Each step takes a belief, and returns the next with what the smoother needs of the step."""

    optimal_gain: ClassVar[bool] = True
    """Only then can the offset and capacity be learned, and the estimates smoothed."""

    def __init__(self, tables: CellTables, cell_count: int, tuning: SingleCellTuning) -> None:
        self.tables = tables
        self.tuning = tuning

    def predict(self, belief: Gaussian, drive: Drive) -> tuple[Gaussian, Transition]:
        """x = f(x, u) and P = F P F'. The caller adds Q."""
        state, transition = propagate(belief.mean, drive, self.tables.model, self.tuning)
        return Gaussian(state, kalman.predict(belief.covariance, transition)), transition

    def correct(self, belief: Gaussian, seen: Observation) -> tuple[Gaussian, Correction]:
        noise_v2 = np.where(seen.used, seen.noise_variance_v2, np.inf)
        return kalman.update(
            belief, seen.jacobian, seen.innovation_v, noise_v2, gain=self.gain(seen)
        )

    def gain(self, seen: Observation) -> Floats | None:
        """None is the optimal one."""
        return None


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

    def __init__(self, tables: CellTables, cell_count: int, tuning: SingleCellTuning) -> None:
        super().__init__(tables, cell_count, tuning)
        self._unit, self._weights = self.unit_points(STATE_SIZE)

    def _points(self, state: Floats, root: Floats) -> Floats:
        return state[:, None] + (root @ self._unit).transpose(1, 2, 0)

    def predict(self, belief: Gaussian, drive: Drive) -> tuple[Gaussian, Transition]:
        state, covariance = belief
        _, transition = propagate(state, drive, self.tables.model, self.tuning)
        points, _ = propagate(
            self._points(state, _square_root(covariance)), drive, self.tables.model, self.tuning
        )
        state = self._weights @ points
        spread = (points - state[:, None]) * np.sqrt(self._weights)[:, None]
        covariance = np.einsum("ipn,jpn->ijn", spread, spread, order="C")
        return Gaussian(state, covariance), transition

    def correct(self, belief: Gaussian, seen: Observation) -> tuple[Gaussian, Correction]:
        """The update as a regression through the points, which the smoother can then use."""
        state = belief.mean
        root = _square_root(belief.covariance)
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


# Per second, not per sample: the sampling-time correction that the paper calls for.
_SOC_PER_VOLT_SECOND = 0.002
_ERROR_MEMORY_S = 120.0
_EXPECTED_ERROR_V = 0.02
_MOST_BOOST = 10.0


class Coulomb(Ekf):
    optimal_gain = False

    def gain(self, seen: Observation) -> Floats:
        return np.zeros_like(seen.jacobian)


class Clcs(Coulomb):
    """The voltage error, times a fixed gain, corrects the count."""

    def gain(self, seen: Observation) -> Floats:
        gain = np.zeros_like(seen.jacobian)
        wanted = _SOC_PER_VOLT_SECOND * seen.gap_s * self._boost(seen)
        # Correcting more than half the error at once would ring where the OCV is steep.
        gain[SOC] = seen.used * np.minimum(wanted, 0.5 / seen.jacobian[SOC])
        return gain

    def _boost(self, seen: Observation) -> Floats:
        return np.ones_like(seen.used)


class Dclcs(Clcs):
    """Our reading of the dual loop, which the paper gives only in words.

    The outer loop compares the lasting part of the error with what the model can explain, and
    raises or lowers the inner loop's gain in proportion.
    """

    def __init__(self, tables: CellTables, cell_count: int, tuning: SingleCellTuning) -> None:
        super().__init__(tables, cell_count, tuning)
        self._lasting_v = np.zeros(cell_count)

    def _boost(self, seen: Observation) -> Floats:
        share = np.minimum(seen.used, seen.gap_s / _ERROR_MEMORY_S)
        self._lasting_v = np.nan_to_num(
            self._lasting_v + share * (seen.innovation_v - self._lasting_v)
        )
        return np.minimum(0.3 + np.abs(self._lasting_v) / _EXPECTED_ERROR_V, _MOST_BOOST)
