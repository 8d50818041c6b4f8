"""Re-anchoring at rest and at the end of a charge."""

import numpy as np

from gateway.arrays import Floats
from gateway.cell.tables import CellTables
from gateway.estimation.dynamics import BIAS, BRANCHES, SOC
from gateway.estimation.kalman import Belief
from gateway.estimation.observation import Observation

_CALM_C, _SETTLED_C = 0.1, 0.02
_LEAST_ERROR_V = 0.03
_SIGMAS = 3.0
_VARIANCE_PER_S = 0.005**2


def reopening_variance(
    tables: CellTables, belief: Belief, seen: Observation, lasting_v: Floats
) -> Floats | float:
    """What to add to the SoC's variance while no SoC in its band explains a calm cell's voltage.

    On a plateau the filter cannot see the knee that the voltage has already reached. Once the
    band reaches it, so does the secant, and the ordinary update moves the estimate there.
    """
    suspect = (np.abs(lasting_v) > _LEAST_ERROR_V) & (np.abs(seen.measured_c) < _CALM_C)
    if not suspect.any():
        return 0.0
    (state, covariance), circuit = belief, seen.circuit
    side = np.sign(lasting_v)
    edge = state[SOC] + side * np.sqrt(covariance[SOC, SOC])
    explained_v = (
        np.abs(tables.at(edge, seen.temperature_c).ocv_v - circuit.ocv_v)
        + np.abs(circuit.branch_r * state[BRANCHES]).sum(axis=0)
        + circuit.hysteresis_v
        + _SIGMAS * seen.jacobian[BIAS]
    )
    error_v = np.minimum(side * lasting_v, side * seen.innovation_v)
    # A voltage that sags long after a discharge is slow diffusion, not a lower SoC.
    settled = (side > 0) | (state[BRANCHES][-1] < _SETTLED_C)
    lost = suspect & settled & (error_v > explained_v) & (edge > 0) & (edge < 1)
    return np.asarray(lost * seen.used * _VARIANCE_PER_S * np.minimum(seen.gap_s, 60))
