"""The extended Kalman filter's two steps. The other methods inherit from it."""

from typing import ClassVar

from gateway.arrays import Floats
from gateway.cell.tables import CellTables
from gateway.estimation import kalman
from gateway.estimation.dynamics import Drive, Transition, propagate
from gateway.estimation.kalman import Belief, Correction
from gateway.estimation.observation import Observation


class Ekf:
    """Each step takes a belief, and returns the next with what the smoother needs of the step."""

    optimal_gain: ClassVar[bool] = True
    """Only then can the offset and capacity be learned, and the estimates smoothed."""

    def __init__(self, tables: CellTables, cell_count: int) -> None:
        self.tables = tables

    def predict(self, belief: Belief, drive: Drive) -> tuple[Belief, Transition]:
        """x = f(x, u) and P = F P F'. The caller adds Q."""
        state, transition = propagate(belief.state, drive, self.tables.model)
        return Belief(state, kalman.transform(belief.covariance, transition)), transition

    def correct(self, belief: Belief, seen: Observation) -> tuple[Belief, Correction]:
        cross = kalman.times(belief.covariance, seen.jacobian)
        variance = kalman.dot(seen.jacobian, cross) + seen.noise_variance_v2
        weight = seen.used / variance
        gain = self.gain(cross, weight, seen)
        state = belief.state + gain * seen.innovation_v
        covariance = kalman.joseph_update(belief.covariance, gain, cross, variance)
        return Belief(state, covariance), Correction(seen.jacobian, gain, seen.innovation_v, weight)

    def gain(self, cross: Floats, weight: Floats, seen: Observation) -> Floats:
        return cross * weight
