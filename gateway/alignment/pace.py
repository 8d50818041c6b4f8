"""How often a signal comes, judged from its own times."""

import math

import numpy as np

from gateway.arrays import Floats

_GAPS, _RANK = 8, -3
_LONGEST_PERIOD_S = 75.0


class Pace:
    """The period is the third longest of the last eight gaps, so a loss or a burst leaves it be."""

    def __init__(self, expected_s: float) -> None:
        self._expected_s = expected_s
        self._gaps_s, self._last_s = np.full(_GAPS, expected_s), -math.inf

    def periods_s(self, time_s: Floats) -> Floats:
        """The period before the first of these readings, and after each."""
        times_s = np.append(self._last_s, time_s)
        new_s = times_s[1:] - times_s[:-1]
        # A gap longer than any period was a silence, and says nothing of the pace.
        new_s[new_s > max(_LONGEST_PERIOD_S, 2 * self._expected_s)] = self._expected_s
        gaps_s = np.append(self._gaps_s, new_s)
        self._gaps_s, self._last_s = gaps_s[-_GAPS:].copy(), times_s[-1]
        windows = np.arange(len(times_s))[:, None] + np.arange(_GAPS)
        return np.sort(gaps_s[windows])[:, _RANK]
