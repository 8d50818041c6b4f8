"""The energy left and the power available, for the mean cell of a string."""

import math

import numpy as np

from gateway.estimation.dynamics import BRANCHES, open_circuit_v
from gateway.estimation.estimate import Estimate

_PULSE_S = 10.0


def mean_cell_wh(estimate: Estimate) -> float:
    """At open circuit, until the first cell is empty."""
    if not estimate.known.any():
        return math.nan
    soc, capacity_ah = estimate.soc[estimate.known], estimate.capacity_ah[estimate.known]
    ends = soc, soc - estimate.pack.available_ah / capacity_ah
    now, end = (np.interp(at, *estimate.model.energy_curve) for at in ends)
    return float(((now - end) * capacity_ah).mean())


def pulse_limit(estimate: Estimate, limit_v: float, most_a: float | None, charging: bool) -> float:
    """The power at the current that takes the first cell to its limit in 10 s."""
    circuit, state, cells = estimate.circuit, estimate.belief.state, estimate.known
    decay = np.exp(-_PULSE_S / circuit.branch_tau_s)
    relaxing_v = (circuit.branch_r * state[BRANCHES] * decay).sum(axis=0)
    idle_v = (open_circuit_v(state, circuit, estimate.direction) - relaxing_v)[cells]
    volts_per_c = circuit.r0 + (circuit.branch_r * (1 - decay)).sum(axis=0)
    ohm = (volts_per_c + estimate.slope_v * _PULSE_S / 3600)[cells] / estimate.model.capacity_ah
    sign = -1 if charging else 1
    current_a = min(max(0.0, float((sign * (idle_v - limit_v) / ohm).min())), most_a or math.inf)
    return current_a * float((idle_v - sign * current_a * ohm).mean())
