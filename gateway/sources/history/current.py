"""A history's current as the steady stream of readings that the pipeline expects.

The pipeline takes a pause of three of its recent periods for a silent pack. A table's rows may be
as uneven as they like, so between them the current is repeated, and at a real gap it ends.
"""

import math
from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats
from gateway.sources.history.reader import Rows
from gateway.values.timing import silence_s

JUST_AFTER_S = 1e-4
_SHORTEST_REPEAT_S, _LONGEST_REPEAT_S = 1.5, 60.0
# The spacing may grow by so much at each reading, and to so many times the last one.
_GROWTH, _LEEWAY = 1.25, 1.8
_RECENT_READINGS = 10


class CurrentStream(NamedTuple):
    time_s: Floats
    current_a: Floats
    silent_s: Floats
    """For each gap, a moment by which the pipeline will have noticed it."""


def current_stream(history: Rows, period_s: float) -> CurrentStream:
    rows_s = history.time_s
    ahead_a = np.where(np.isnan(history.mean_ahead_a), history.current_a, history.mean_ahead_a)
    ahead_a = np.where(history.gap_after, 0.0, ahead_a)
    changes_s = rows_s[ahead_a != history.current_a] + 2 * JUST_AFTER_S
    between_s = np.concatenate([changes_s, _repeats_s(history, period_s)])
    time_s = np.concatenate([rows_s, between_s])
    current_a = np.concatenate([history.current_a, ahead_a[rows_s.searchsorted(between_s) - 1]])
    order = time_s.argsort(kind="stable")
    time_s, current_a = time_s[order], current_a[order]

    silent_s = []
    for row in np.flatnonzero(history.gap_after):
        end = int(time_s.searchsorted(rows_s[row], "right"))
        recent_s = np.diff(time_s[max(end - _RECENT_READINGS, 0) : end])
        slowest_s = recent_s[recent_s <= max(_LONGEST_REPEAT_S, period_s) * 2].max(initial=period_s)
        if (noticed_s := rows_s[row] + silence_s(slowest_s) + 1) < rows_s[row + 1]:
            silent_s.append(noticed_s)
    return CurrentStream(time_s, current_a, np.array(silent_s))


def _repeats_s(history: Rows, period_s: float) -> Floats:
    longest_s = max(_LONGEST_REPEAT_S, _GROWTH * period_s)
    repeats_s, allowed_s = [], max(_GROWTH * period_s, _SHORTEST_REPEAT_S)
    seen = ~history.gap_after[:-1]
    starts_s, ends_s = history.time_s[:-1][seen].tolist(), history.time_s[1:][seen].tolist()
    for now_s, next_s in zip(starts_s, ends_s, strict=True):
        while True:
            parts = math.ceil((next_s - now_s) / allowed_s)
            spacing_s = (next_s - now_s) / parts
            allowed_s = min(_GROWTH * allowed_s, _LEEWAY * spacing_s, longest_s)
            allowed_s = max(allowed_s, _SHORTEST_REPEAT_S)
            if parts == 1:
                break
            repeats_s.append(now_s := now_s + spacing_s)
    return np.array(repeats_s)
