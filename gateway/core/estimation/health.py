"""What estimates say about the cells' health and power. NaN is "not yet known"."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats, middle
from gateway.core.model.circuit import branch_currents
from gateway.core.values.estimate import Estimate
from gateway.core.values.part import Part

_KNOWN_CAPACITY_SIGMA = 0.05
_KNOWN_RESISTANCE_SIGMA = 0.15  # a home bank's small steps in load leave it near 0.1


class Wear(NamedTuple):
    """By cell, relative to the cell file at the same SoC and temperature."""

    capacity: Floats
    capacity_sigma: Floats
    resistance: Floats
    resistance_sigma: Floats


def wear(estimate: Estimate, rated_ah: float) -> Wear:
    """Each cell's capacity and resistance, once they are measured well enough to compare."""
    _, _, resistance, resistance_sigma, own_sigma = estimate.properties
    capacity = estimate.capacity_ah / rated_ah
    relative_sigma = np.hypot(estimate.capacity_sigma_ah / estimate.capacity_ah, own_sigma)
    has_capacity = estimate.known & (relative_sigma < _KNOWN_CAPACITY_SIGMA)
    has_resistance = estimate.known & (resistance_sigma < _KNOWN_RESISTANCE_SIGMA * resistance)
    return Wear(
        *np.where(has_capacity, [capacity, capacity * relative_sigma], np.nan),
        *np.where(has_resistance, [resistance, resistance_sigma], np.nan),
    )


_PULSE_S = 10.0


def pulse_limit(estimate: Estimate, limit_v: float, most_a: float, charging: bool) -> float:
    """The power at the current that takes the first cell to its limit in 10 s."""
    circuit, slope_v, *_ = estimate.properties
    cells = estimate.known
    decay = np.exp(-_PULSE_S / circuit.branch_tau_s)
    relaxing_v = (
        circuit.branch_r * branch_currents(estimate.lags_c[:, None], circuit.branch_tau_s) * decay
    ).sum(axis=0)
    idle_v = (circuit.ocv_v + circuit.hysteresis_v * estimate.hysteresis - relaxing_v)[cells]
    volts_per_c = circuit.r0 + (circuit.branch_r * (1 - decay)).sum(axis=0)
    ohm = (volts_per_c + slope_v * _PULSE_S / 3600)[cells] / estimate.model.capacity_ah
    sign = -1 if charging else 1
    current_a = min(max(0.0, float((sign * (idle_v - limit_v) / ohm).min())), most_a)
    return current_a * float((idle_v - sign * current_a * ohm).mean())


_MEMORY_DAYS = 14.0
_SETTLING_DAYS = 0.1
_LEAST_SPREAD_DAYS = 0.5
"""Of the times in the fit; two days of evenly spread data have this much."""
_WANDER_SOC = 0.01
"""A sound cell's estimate may move this far against the others', as it settles."""


class Leaks(NamedTuple):
    soc_per_day: Floats
    """Beyond that of the median cell."""
    doubt_per_day: float = 0.0


@dataclass
class SelfDischarge(Part):
    """Fits gap = a + b * (the pack's SoC) + c * time. A small cell shows in b, a leak in c."""

    days: float
    normal: Floats
    right: Floats

    @classmethod
    def first(cls, cell_count: int) -> "SelfDischarge":
        return cls(0.0, np.zeros((3, 3)), np.zeros((3, cell_count)))

    def add(self, elapsed_s: float, soc: Floats) -> None:
        days = elapsed_s / 86_400
        self.days += days
        known = np.isfinite(soc)
        if self.days < _SETTLING_DAYS or not known.any():
            return
        median = middle(soc[known])
        terms = np.array([1, median - 0.5, self.days])
        kept = np.exp(-days / _MEMORY_DAYS)
        weight = min(days, 0.01)
        self.normal = kept * self.normal + weight * np.outer(terms, terms)
        self.right = kept * self.right + weight * np.outer(terms, np.where(known, soc - median, 0))

    def leaks(self) -> Leaks:
        total = self.normal[0, 0]
        if total > 0:
            normal = self.normal + total * np.diag([0, 1e-4, 1e-9])
            slope_weights = np.linalg.solve(normal, [0, 0, 1])
            if slope_weights[2] * total < _LEAST_SPREAD_DAYS**-2:
                days = min(self.days, _MEMORY_DAYS)
                return Leaks(np.asarray(-(slope_weights @ self.right)), _WANDER_SOC / days)
        return Leaks(np.full(self.right.shape[1], np.nan))
