"""Which intervals between a table's rows are too long to be its logging period."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gateway.core.arrays import Bools, Floats

LEAST_GAP_S = 120.0
_LONGEST_PERIOD_S = 2 * 3600.0
_PERIODS = 5
_NEIGHBOURS = 5


def unusually_long(time_s: Floats, least_s: float = LEAST_GAP_S) -> Bools:
    """One entry for each interval. The period may change, so each is judged by its neighbours."""
    intervals_s = np.diff(time_s)
    long = intervals_s > least_s
    if len(intervals_s) > 1 and len(places := np.flatnonzero(long)):
        windows = sliding_window_view(np.pad(intervals_s, _NEIGHBOURS, "reflect"), _NEIGHBOURS)
        before_s, after_s = (np.median(windows[places + n], axis=1) for n in (0, _NEIGHBOURS + 1))
        longest_s = np.minimum(_PERIODS * np.maximum(before_s, after_s), _LONGEST_PERIOD_S)
        long[places] = intervals_s[places] > longest_s
    return long
