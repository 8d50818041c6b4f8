"""The extended Kalman filter, and the interface that the other methods inherit."""

from typing import ClassVar

from gateway.arrays import Floats
from gateway.cell.tables import CellTables
from gateway.estimation import kalman
from gateway.estimation.dynamics import Drive, Transition, propagate
from gateway.estimation.kalman import Correction
from gateway.estimation.observation import Observation


class Ekf:
    """Both steps change `state` and `covariance` in place."""

    optimal_gain: ClassVar[bool] = True
    """Only then can the offset and capacity be learned, and the estimates smoothed."""

    def __init__(self, tables: CellTables, cell_count: int) -> None:
        self.tables = tables

    def predict(self, state: Floats, covariance: Floats, drive: Drive) -> Transition:
        state[:], transition = propagate(state, drive, self.tables.model)
        kalman.transform(covariance, transition)
        return transition

    def correct(self, state: Floats, covariance: Floats, seen: Observation) -> Correction:
        cross = kalman.times(covariance, seen.jacobian)
        variance = kalman.dot(seen.jacobian, cross) + seen.noise_variance_v2
        weight = seen.used / variance
        gain = self.gain(cross, weight, seen)
        state += gain * seen.innovation_v
        kalman.joseph_update(covariance, gain, cross, variance)
        return Correction(seen.jacobian, gain, seen.innovation_v, weight)

    def gain(self, cross: Floats, weight: Floats, seen: Observation) -> Floats:
        return cross * weight
