"""The rows that the learner may need, in bounded memory: the recent ones, and the deepest."""

import numpy as np

from gateway.arrays import Floats
from gateway.values.interval import Interval, columns_of

_LESSON_ROWS, _DEEPEST_ROWS, _MOST_FRESH_ROWS = 2500, 400, 1000
_STEP_SOC, _STEP_S, _LOAD_STEP_C = 0.01, 900.0, 0.5
_DEEPER_SOC = 0.05
_BROKEN_S = 1800.0
_TIME, _GAP, _SOC = map(Interval._fields.index, ("time_s", "gap_s", "soc"))
_TOTALS = slice(Interval._fields.index("elapsed_s"), _GAP)
NO_ROWS = np.empty((0, len(Interval._fields)))


class History:
    """Rows are (row, field of `Interval`). Once there are many, the older ones are thinned."""

    def __init__(self, capacity_ah: float) -> None:
        self._capacity_ah, self._older = capacity_ah, NO_ROWS
        self._fresh: list[Interval[float]] = []
        self._unsaved = self._taken_back = 0
        self._is_broken = False

    def __len__(self) -> int:
        return len(self._older) + len(self._fresh)

    def add(self, row: Interval[float]) -> None:
        if self._is_broken:
            # Rows before this one may be missing, so it must not be counted on from them.
            row, self._is_broken = row._replace(gap_s=max(row.gap_s, _BROKEN_S)), False
        self._fresh.append(row)
        self._unsaved += 1
        if len(self._fresh) >= _MOST_FRESH_ROWS:
            half = _MOST_FRESH_ROWS // 2
            self._older, self._fresh = self._with(np.array(self._fresh[:half])), self._fresh[half:]
            self._unsaved = min(self._unsaved, half)

    def take_back(self, since_s: float) -> None:
        """Only rows that have not been thinned can be, which is some hours' worth or more."""
        while self._fresh and self._fresh[-1].time_s >= since_s:
            self._fresh.pop()
            self._taken_back += not self._unsaved
            self._unsaved = max(self._unsaved - 1, 0)
        self._is_broken = True

    def for_lesson(self) -> Floats:
        return self._with(np.reshape(self._fresh, (-1, len(Interval._fields))))

    def hand_over(self) -> tuple[Floats, int]:
        """The rows that are new since the last call, and how many earlier ones were taken back."""
        new = np.reshape(
            self._fresh[len(self._fresh) - self._unsaved :], (-1, len(Interval._fields))
        )
        taken_back, self._unsaved, self._taken_back = self._taken_back, 0, 0
        return new, taken_back

    def restore(self, rows: Floats) -> None:
        # Thinning copies its input, and a journal is long.
        for first in range(0, len(rows), _LESSON_ROWS):
            self._older = self._with(rows[first : first + _LESSON_ROWS])
        self._is_broken = True

    def _with(self, newer: Floats) -> Floats:
        """The last rows; and before them, the way into and out of a discharge that went deeper."""
        rows = np.vstack([self._older, thinned(newer, self._capacity_ah)])
        older, recent = rows[:-_LESSON_ROWS], rows[-_LESSON_ROWS:]
        if not len(older) or older[:, _SOC].min() > recent[:, _SOC].min() - _DEEPER_SOC:
            return recent.copy()
        deepest = int(older[:, _SOC].argmin())
        first, end = max(deepest - _DEEPEST_ROWS // 2, 0), deepest + _DEEPEST_ROWS // 2
        if end < len(older):
            recent[0, _GAP] = max(recent[0, _GAP], 10 * _BROKEN_S)
        return np.vstack([older[first:end], recent])


def thinned(rows: Floats, capacity_ah: float) -> Floats:
    """Neighbouring rows under like loads become one. The last row stays as it is."""
    if len(rows) < 2:
        return rows
    columns = columns_of(rows)
    progress = (
        np.abs(columns.charge_as) / (3600 * capacity_ah * _STEP_SOC) + columns.elapsed_s / _STEP_S
    )
    begins = (columns.gap_s > 0) | np.roll(columns.gap_s > 0, 1)
    begins |= np.diff(columns.full, prepend=-1) != 0
    begins |= np.abs(np.diff(columns.current_a, prepend=0)) > _LOAD_STEP_C * capacity_ah
    begins |= np.diff(progress.cumsum() // 1, prepend=-1) > 0
    begins[-1] = True
    starts, summed = np.flatnonzero(begins), rows.copy()
    summed[:, _TOTALS] = rows[:, _TOTALS].cumsum(axis=0)
    means = np.add.reduceat(summed, starts) / np.diff(starts, append=len(rows))[:, None]
    means[:, _TOTALS] = np.diff(means[:, _TOTALS], axis=0, prepend=0)
    means[:, _GAP] = columns.gap_s[starts]
    return np.asarray(means)
