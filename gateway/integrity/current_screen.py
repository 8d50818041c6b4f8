"""Which readings of the current to believe."""

import math
from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats, Ints
from gateway.decoding.readings import Faults, Readings
from gateway.estimation import current_quality


class Screened(NamedTuple):
    """The readings accepted, and how things stood before the first that came and after each."""

    time_s: Floats
    current_a: Floats
    accepted_so_far: Ints | slice
    held_variance_a2: Floats
    """How far off the current is if a reading held back proves true; NaN while there is none."""


class CurrentScreen:
    """A wild jump is held back, and stands only if the next reading bears it out."""

    def __init__(self, capacity_ah: float) -> None:
        self._capacity_ah = capacity_ah
        self._last: tuple[float, float] = -math.inf, 0.0
        self._held: tuple[float, float] | None = None
        self.frozen_a: float | None = None
        """This value is refused until another comes."""

    def check(self, readings: Readings, faults: Faults) -> Screened:
        time_s, current_a = readings.time_s, readings.value
        steps_a = current_a - np.append(self._last[1], current_a[:-1])
        calm_a = current_quality.LEAST_SUSPECT_JUMP_C * self._capacity_ah
        if self._held is None and self.frozen_a is None and np.abs(steps_a).max() <= calm_a:
            self._last = time_s.item(-1), current_a.item(-1)
            return Screened(time_s, current_a, slice(None), np.array([np.nan]))
        accepted: list[tuple[float, float]] = []
        counts, variances_a2 = [0], [self._held_variance_a2()]
        columns = readings.place.tolist(), time_s.tolist(), current_a.tolist()
        for place, at_s, value_a in zip(*columns, strict=True):
            if cause := self._judge(at_s, value_a, accepted):
                faults[place] = cause
            counts.append(len(accepted))
            variances_a2.append(self._held_variance_a2())
        time_s, current_a = np.array(accepted).reshape(-1, 2).T
        return Screened(time_s, current_a, np.array(counts), np.array(variances_a2))

    def _held_variance_a2(self) -> float:
        return math.nan if self._held is None else (self._held[1] - self._last[1]) ** 2

    def _judge(
        self, time_s: float, current_a: float, accepted: list[tuple[float, float]]
    ) -> str | None:
        if current_a == self.frozen_a:
            return "frozen"
        cause = self.frozen_a = None
        if self._held is not None:
            if current_quality.was_spike(self._last[1], self._held[1], current_a):
                cause = "spike"
            else:
                self._last = self._held
                accepted.append(self._held)
            self._held = None
        jump_c = (current_a - self._last[1]) / self._capacity_ah
        if current_quality.is_suspect(jump_c, time_s - self._last[0]):
            self._held = time_s, current_a
        else:
            self._last = time_s, current_a
            accepted.append(self._last)
        return cause
