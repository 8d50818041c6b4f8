"""Stretches of time in which a pack was seen, by which a history is counted only once.

A table has a row for each span: its first and last time, and a checksum of its last row's values.
The checksum is NaN where there was no such row.
"""

import numpy as np

from gateway.core.arrays import Bools, Floats

NO_SPANS = np.empty((0, 3))
MOST_SPANS = 256
_SAME_TIME_S = 1e-3


def inside(spans: Floats, time_s: Floats) -> Bools:
    first_s, last_s, _ = spans[spans[:, 0].argsort()].T
    ends_s = np.maximum.accumulate(np.append(-np.inf, last_s))
    begun = first_s.searchsorted(time_s + _SAME_TIME_S)
    return np.asarray(time_s <= ends_s[begun] + _SAME_TIME_S)


def joined(*tables: Floats) -> Floats:
    """In order, without overlaps. Past a limit on their number, the shortest gaps are closed."""
    spans = np.vstack(tables)
    if not len(spans):
        return spans
    spans = spans[spans[:, 0].argsort()]
    ends_s = np.maximum.accumulate(spans[:, 1])
    gaps_s = spans[1:, 0] - ends_s[:-1]
    widest = np.sort(gaps_s.argsort()[1 - MOST_SPANS :])
    parts = np.split(spans, widest[gaps_s[widest] > _SAME_TIME_S] + 1)
    return np.array([[part[0, 0], *part[part[:, 1].argmax(), 1:]] for part in parts])
