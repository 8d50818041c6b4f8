"""The rules of time that the stages share, so that each can apply them for itself."""

import math

import numpy as np

from gateway.core.arrays import Value
from gateway.core.values.part import Part

REVIEW_S = 5.0
"""How often totals and the slower conditions are reported."""
_LEAST_HOLD_S = 5.0
_HOLD_PERIODS = 3.5  # two readings in a row may be lost, and the third be late
DATED_FROM_S = 1e9
"""September 2001. A clock that was never set starts in 1970, 1980 or 2000."""
SLOWEST_PACE_S = 660.0
"""Ten minutes, and jitter. A longer wait between readings is a silence, and not a source's pace."""
LONGEST_PERIOD_S = 75.0
"""Of a BMS's own slow values. Readings that lie further apart show no answer to a step in load."""
LONG_SILENCE_S = 120.0
"""After a silence this long, the pack may have been used or charged out of our sight."""
QUIET_LOAD_S = 300.0
QUIET_REST_S = 12 * 3600.0
"""A source that tells only of changes may say nothing for so long, under load and at rest."""
UNKNOWN_PERIOD_S = LONGEST_PERIOD_S / _HOLD_PERIODS
"""Stands for a period that has not been seen yet, so that the slowest bus is waited for."""


def hold_s(period_s: Value) -> Value:
    """How long a value stands, or a source counts as heard, if it normally comes at this period."""
    held_s: Value = np.maximum(_LEAST_HOLD_S, _HOLD_PERIODS * period_s)
    return held_s


class Every(Part):
    """Says when a periodic task is due, which it is at the first asking."""

    def __init__(self, interval_s: float) -> None:
        self._interval_s = interval_s
        self._done_s = -math.inf

    def is_due(self, now_s: float) -> bool:
        if due := now_s - self._done_s >= self._interval_s - 1e-3:
            self._done_s = now_s
        return due
