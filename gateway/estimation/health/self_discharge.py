"""Self-discharge, from how each cell's SoC drifts away from its neighbours'."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats, middle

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


class SelfDischarge:
    """Fits gap = a + b * (the pack's SoC) + c * time. A small cell shows in b, a leak in c."""

    def __init__(self, cell_count: int) -> None:
        self._days = np.zeros(1)
        self._normal = np.zeros((3, 3))
        self._right = np.zeros((3, cell_count))

    def add(self, elapsed_s: float, soc: Floats) -> None:
        days = elapsed_s / 86_400
        self._days += days
        known = np.isfinite(soc)
        if self._days[0] < _SETTLING_DAYS or not known.any():
            return
        median = middle(soc[known])
        terms = np.array([1, median - 0.5, self._days[0]])
        kept, weight = np.exp(-days / _MEMORY_DAYS), min(days, 0.01)
        self._normal[:] = kept * self._normal + weight * np.outer(terms, terms)
        self._right[:] = kept * self._right + weight * np.outer(
            terms, np.where(known, soc - median, 0)
        )

    def leaks(self) -> Leaks:
        total = self._normal[0, 0]
        if total > 0:
            normal = self._normal + total * np.diag([0, 1e-4, 1e-9])
            slope_weights = np.linalg.solve(normal, [0, 0, 1])
            if slope_weights[2] * total < _LEAST_SPREAD_DAYS**-2:
                days = min(self._days.item(), _MEMORY_DAYS)
                return Leaks(np.asarray(-(slope_weights @ self._right)), _WANDER_SOC / days)
        return Leaks(np.full(self._right.shape[1], np.nan))

    def save(self) -> dict[str, Floats]:
        return {"leak_days": self._days, "leak_normal": self._normal, "leak_right": self._right}

    def restore(self, arrays: Mapping[str, Floats]) -> None:
        for name, array in self.save().items():
            array[:] = arrays.get(name, array)
