"""How often a signal comes, judged from its own times."""

import math

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.values.part import Part
from gateway.core.values.timing import SLOWEST_PACE_S, UNKNOWN_PERIOD_S

_GAPS = 8


class Pace(Part):
    """The period is the third longest of the last eight gaps, so a loss or a burst leaves it be.

    A DBC's period is often not the bus's. So the first gap is waited for, and is believed if it
    is longer than expected.
    """

    def __init__(self, expected_s: float) -> None:
        self._expected_s = expected_s
        self._gaps_s = np.full(_GAPS, expected_s)
        self._last_s = -math.inf
        self._readings = 0

    def periods_s(self, time_s: Floats) -> Floats:
        """The period before the first of these readings, and after each."""
        times_s = np.append(self._last_s, time_s)
        new_s = times_s[1:] - times_s[:-1]
        # A gap longer than any period was a silence, and says nothing of the pace.
        new_s[new_s > max(SLOWEST_PACE_S, 2 * self._expected_s)] = self._expected_s
        gaps_s = np.append(self._gaps_s, new_s)
        first_gap = _GAPS + 1 - self._readings
        if self._readings < 2 and first_gap < len(gaps_s):
            gaps_s[:first_gap] = max(gaps_s[first_gap], self._expected_s)
        self._gaps_s = gaps_s[-_GAPS:].copy()
        self._last_s = times_s[-1]
        periods_s = _third_longest(gaps_s)
        if 0 <= (after_first := 1 - self._readings) < len(periods_s):
            periods_s[after_first] = max(UNKNOWN_PERIOD_S, self._expected_s)
        self._readings += len(time_s)
        return periods_s


def _third_longest(gaps_s: Floats) -> Floats:
    """Of each run of `_GAPS`. It is an insertion sort, of all runs at once."""
    count = len(gaps_s) - _GAPS + 1
    first_s = second_s = third_s = np.zeros(count)
    for place in range(_GAPS):
        gap_s = gaps_s[place : place + count]
        third_s = np.maximum(third_s, np.minimum(second_s, gap_s))
        second_s = np.maximum(second_s, np.minimum(first_s, gap_s))
        first_s = np.maximum(first_s, gap_s)
    return third_s
