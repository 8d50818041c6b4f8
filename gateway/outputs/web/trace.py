"""Rows of values over time, in bounded memory. When full it is thinned, and keeps its span."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from gateway.core.arrays import Bools, Floats, Ints
from gateway.core.values.timing import DATED_FROM_S

Values = NDArray[np.float32]
_SHARE_KEPT = 0.75
_EDGE_SHARE = 0.35
_COARSENING = 1.25
_COLUMNS_MOVED = 32
# A clock that is set back must not erase the history, unless it was the history that was wrong.
_MOST_ERASED_S = 3600.0
_DOUBTED_FOR_S = 86_400.0
_LEAST_GAP_S = 900.0
_GAP_OVER_SPACING = 4.0
_NEIGHBOURS = 3


def gaps_of(time_s: Floats) -> Ints:
    """The rows after which the pack was out of sight.

    A gap is much longer than the median of the intervals near it. Where trips are thinned to a
    row or two, most of those are gaps too, and it is set against the shortest and the whole's mean.
    """
    interval_s = np.diff(time_s)
    if not len(interval_s):
        return np.empty(0, int)
    near_s = sliding_window_view(np.pad(interval_s, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
    usual_s = np.minimum(np.median(near_s, 1), np.maximum(near_s.min(1), interval_s.mean()))
    return np.flatnonzero(interval_s > np.maximum(_LEAST_GAP_S, _GAP_OVER_SPACING * usual_s))


class Trace:
    """With `favours_recent`, the spacing grows with the root of a row's age; else it is even.

    The rows on both sides of a change in `edge_column` are kept, as far as there is room.
    """

    def __init__(
        self, most_rows: int, favours_recent: bool, width: int = 0, edge_column: int | None = None
    ) -> None:
        self._edge_column = edge_column
        self.most_rows = most_rows
        self._age_power = 0.5 * favours_recent
        self._time_s = np.empty(0)
        self._values = np.empty((0, width), np.float32)
        self._count = 0
        self._spacing_s = 2.0**-7
        self._doubted_since_s = self._new_from_s = math.inf
        self._stored_s = -math.inf

    def __len__(self) -> int:
        return self._count

    @property
    def time_s(self) -> Floats:
        return self._time_s[: self._count]

    @property
    def last_s(self) -> float:
        return self.time_s.item(-1) if self._count else -math.inf

    @property
    def values(self) -> Values:
        """(row, column). NaN is unknown, as are the last columns of a row that was too short."""
        return self._values[: self._count]

    def extend(self, time_s: ArrayLike, rows: ArrayLike) -> None:
        """The rows, in order of time, replace all that is held from their first time on.

        A row with no date never joins or replaces those that have one.
        """
        time_s = np.asarray(time_s, float)
        rows = np.asarray(rows, np.float32)
        if len(time_s) and time_s[0] < DATED_FROM_S <= max(time_s[-1], self.last_s):
            rows = rows[time_s >= DATED_FROM_S]
            time_s = time_s[time_s >= DATED_FROM_S]
        if not len(time_s) or self._doubts(time_s.item(-1)):
            return
        first = self._count = int(self.time_s.searchsorted(time_s[0]))
        self._make_room(first + len(time_s), rows.shape[1])
        self._count += len(time_s)
        self.time_s[first:] = time_s
        self.values[first:] = np.nan
        self.values[first:, : rows.shape[1]] = rows
        self._new_from_s = min(self._new_from_s, time_s.item(0))
        if self._count > self.most_rows:
            self._thin()

    def state(self, spacing_s: float, whole: bool) -> tuple[Floats, Values]:
        """Copies of all rows, or of those new since the last call, thinned to `spacing_s`."""
        chosen = whole | (self.time_s >= self._new_from_s)
        if spacing_s and not whole:
            last = self._stored_s // spacing_s
            is_first = np.diff(self.time_s[chosen] // spacing_s, prepend=last) != 0
            chosen[chosen] = is_first | self._edges()[chosen]
        self._new_from_s = math.inf
        if chosen.any():
            self._stored_s = self.time_s[chosen].item(-1)
        return self.time_s[chosen], self.values[chosen]

    def _doubts(self, now_s: float) -> bool:
        """A clock that was set far back is believed only once it has stayed so."""
        later_s = self.time_s[self.time_s.searchsorted(now_s, "right") :]
        if not len(later_s) or later_s[-1] - later_s[0] <= _MOST_ERASED_S:
            self._doubted_since_s = math.inf
            return False
        self._doubted_since_s = min(self._doubted_since_s, now_s)
        return now_s - self._doubted_since_s < _DOUBTED_FOR_S

    def _make_room(self, rows: int, width: int) -> None:
        held_time_s = self.time_s
        held = self.values
        if rows > len(self._time_s) or width > held.shape[1]:
            size = max(rows, self.most_rows + 1)
            # Pages that are not yet written to cost no memory.
            self._time_s = np.empty(size)
            self._values = np.empty((size, max(width, held.shape[1])), np.float32)
            self.time_s[:] = held_time_s
            self.values[:] = np.nan
            self.values[:, : held.shape[1]] = held

    def _thin(self) -> None:
        edges = self._edges()
        while (kept := self._first_of_each_interval() | edges).sum() > _SHARE_KEPT * self.most_rows:
            self._spacing_s *= _COARSENING
        self._count = int(kept.sum())
        self.time_s[:] = self._time_s[: len(kept)][kept]
        # A few columns at a time, since a copy of the whole would add to the daemon's peak memory.
        for first in range(0, self._values.shape[1], _COLUMNS_MOVED):
            columns = self._values[: len(kept), first : first + _COLUMNS_MOVED]
            columns[: self._count] = columns[kept]

    def _edges(self) -> Bools:
        is_edge = np.zeros(self._count, bool)
        if self._edge_column is not None:
            changes = np.flatnonzero(np.diff(self.values[:, self._edge_column]) > 0)
            newest = changes[-int(_EDGE_SHARE * self.most_rows / 2) :]
            is_edge[newest] = is_edge[newest + 1] = True
        return is_edge

    def _first_of_each_interval(self) -> Bools:
        """And the newest row. Widths are powers of two, so a later thinning nests in this one."""
        age_s = self.time_s[-1] - self.time_s
        width_s = 2 ** np.floor(np.log2(self._spacing_s * (1 + age_s) ** self._age_power))
        first = self.time_s[1:] // width_s[1:] != self.time_s[:-1] // width_s[1:]
        return np.concatenate([[True], first[:-1], [True]])
