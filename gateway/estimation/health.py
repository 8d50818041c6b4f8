"""What the estimates say about the cells' health, energy and power. NaN is "not yet known"."""

import math
from typing import NamedTuple

import numpy as np

from gateway.arrays import Bools, Floats
from gateway.cell.tables import SOC_STEP
from gateway.estimation.dynamics import BRANCHES, open_circuit_v
from gateway.estimation.estimator import CellEstimator
from gateway.estimation.pack import PackState

_KNOWN_CAPACITY_SIGMA, _KNOWN_RESISTANCE_SIGMA = 0.05, 0.1
_PULSE_S = 10.0
_GRID = np.arange(0, 1 + SOC_STEP / 2, SOC_STEP)


class Wear(NamedTuple):
    """By cell, relative to the cell file at the same SoC and temperature."""

    capacity: Floats
    capacity_sigma: Floats
    resistance: Floats
    resistance_sigma: Floats


def wear(estimator: CellEstimator) -> Wear:
    capacity_ah, sigma_ah = estimator.measured_capacity_ah()
    change = estimator.identifier.resistance_change()
    change_sigma = estimator.identifier.resistance_sigma()
    learned = min(_KNOWN_CAPACITY_SIGMA, 0.6 * estimator.priors.fade_sigma)
    has_capacity = (
        estimator.started & (sigma_ah / capacity_ah < learned) & estimator.method.optimal_gain
    )
    has_resistance = estimator.started & (change_sigma < _KNOWN_RESISTANCE_SIGMA)
    new_ah = estimator.model.capacity_ah
    return Wear(
        np.where(has_capacity, capacity_ah / new_ah, np.nan),
        np.where(has_capacity, sigma_ah / new_ah, np.nan),
        np.where(has_resistance, 1 + change, np.nan),
        np.where(has_resistance, change_sigma, np.nan),
    )


class EnergyCurve:
    def __init__(self, estimator: CellEstimator) -> None:
        ocv_v = estimator.tables.at(_GRID, np.full(1, 25.0)).ocv_v
        self._wh_per_ah = np.concatenate([[0], np.cumsum((ocv_v[1:] + ocv_v[:-1]) / 2 * SOC_STEP)])

    def mean_cell_wh(self, soc: Floats, capacity_ah: Floats, pack: PackState) -> float:
        """At open circuit, until the first cell is empty."""
        ends = soc, soc - pack.available_ah / capacity_ah
        now, end = (np.interp(at, _GRID, self._wh_per_ah) for at in ends)
        return float(((now - end) * capacity_ah).mean())


def pulse_limit(
    estimator: CellEstimator, cells: Bools, limit_v: float, most_a: float | None, charging: bool
) -> float:
    """The mean cell's power at the current that takes the first cell to its limit in 10 s."""
    circuit, state = estimator.circuit, estimator.state
    decay = np.exp(-_PULSE_S / circuit.branch_tau_s)
    idle_v = open_circuit_v(state, circuit, estimator.direction)
    idle_v = (idle_v - (circuit.branch_r * state[BRANCHES] * decay).sum(axis=0))[cells]
    volts_per_c = circuit.r0 + (circuit.branch_r * (1 - decay)).sum(axis=0)
    ohm = (volts_per_c + estimator.local.slope_v * _PULSE_S / 3600)[
        cells
    ] / estimator.model.capacity_ah
    sign = -1 if charging else 1
    current_a = min(max(0.0, float((sign * (idle_v - limit_v) / ohm).min())), most_a or math.inf)
    return current_a * float((idle_v - sign * current_a * ohm).mean())
