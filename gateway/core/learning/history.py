"""The intervals that the learner may need, in bounded memory: the recent ones, and the deepest."""

import math
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.values.interval import Interval, columns_of, moved_soc
from gateway.core.values.part import Part

_RECENT = 2500  # intervals, or so many steps of charge: a fit takes them all to be of one age
_DEEPEST = 400
_MOST_FRESH = 1000
# Older intervals are joined until they span this much charge or time, or the load steps so far.
_STEP_SOC = 0.01
_STEP_S = 900.0
_LOAD_STEP_C = 0.5
_DEEPER_SOC = 0.05
_LIKE_LOAD_C = 0.1
_BROKEN_S = 1800.0
_WIDTH = len(Interval._fields)
_GAP = Interval._fields.index("gap_s")
_SOC = Interval._fields.index("soc")
_TOTALS = slice(Interval._fields.index("elapsed_s"), _GAP)
NO_INTERVALS = np.empty((0, _WIDTH))


class News(NamedTuple):
    """For the journal."""

    taken_back: int = 0
    """So many of the intervals that were handed on before these have proved false since."""
    intervals: tuple[Interval[float], ...] = ()

    @property
    def table(self) -> Floats:
        return np.reshape(self.intervals, (-1, _WIDTH))

    def then(self, later: "News") -> "News":
        kept = len(self.intervals) - later.taken_back
        intervals = self.intervals[: max(kept, 0)] + later.intervals
        return News(self.taken_back + max(-kept, 0), intervals)


NO_NEWS = News()


class History(Part):
    """Tables are (interval, field of `Interval`). The older ones are thinned."""

    def __init__(self, capacity_ah: float) -> None:
        self.capacity_ah = capacity_ah
        self.count = 0
        """Of all that have been added and still describe this pack."""
        self._older = NO_INTERVALS
        self._fresh: tuple[Interval[float], ...] = ()
        self._news = NO_NEWS
        self._is_broken = False

    def __len__(self) -> int:
        return len(self._older) + len(self._fresh)

    def add(self, interval: Interval[float]) -> None:
        if self._is_broken:
            # Some before this one may be missing, so it must not be counted on from them.
            interval = interval._replace(gap_s=max(interval.gap_s, _BROKEN_S))
            self._is_broken = False
        self.count += 1
        self._fresh += (interval,)
        self._news = self._news.then(News(0, (interval,)))
        if len(self._fresh) >= _MOST_FRESH:
            half = _MOST_FRESH // 2
            self._older = self._with(np.array(self._fresh[:half]))
            self._fresh = self._fresh[half:]

    def extend(self, table: Floats, follows_on: bool) -> None:
        """From the journal. Say whether the next interval `follows_on` from these."""
        # Thinning copies its input, and a journal is long.
        for first in range(0, len(table), _RECENT):
            self._older = self._with(table[first : first + _RECENT])
        self.count += len(table)
        self._is_broken = not follows_on

    def take_back(self, since_s: float) -> None:
        """Drops the false ones, as far as they are not yet thinned, which takes some hours.

        From minus infinity, none teaches any more, but the journal keeps them.
        """
        self._is_broken = True
        if since_s == -math.inf:
            self._older = NO_INTERVALS
            self._fresh = ()
            self.count = 0
        while self._fresh and self._fresh[-1].time_s >= since_s:
            self._fresh = self._fresh[:-1]
            self._news = self._news.then(News(taken_back=1))
            self.count -= 1

    def for_fit(self) -> Floats:
        return self._with(np.reshape(self._fresh, (-1, _WIDTH)))

    def take_news(self) -> News:
        news = self._news
        self._news = NO_NEWS
        return news

    def _with(self, newer: Floats) -> Floats:
        """The last ones; and before them, the way into and out of a discharge that went deeper."""
        table = np.vstack([self._older, thinned(newer, self.capacity_ah)])
        moved = moved_soc(columns_of(table[::-1]), self.capacity_ah).cumsum()
        count = min(int(moved.searchsorted(_RECENT * _STEP_SOC)) + 1, _RECENT)
        older = table[:-count]
        recent = table[-count:]
        if not len(older) or not _went_deeper(older, recent, self.capacity_ah):
            return recent.copy()
        deepest = int(older[:, _SOC].argmin())
        first = max(deepest - _DEEPEST // 2, 0)
        end = deepest + _DEEPEST // 2
        if end < len(older):
            recent[0, _GAP] = max(recent[0, _GAP], 10 * _BROKEN_S)
        return np.vstack([older[first:end], recent])


def _went_deeper(older: Floats, recent: Floats, capacity_ah: float) -> bool:
    """By the count, and by the voltage too: a pack that has faded is empty at a higher count."""
    old = columns_of(older)
    new = columns_of(recent)
    nearly_soc = old.soc.min() + _DEEPER_SOC
    if new.soc.min() < nearly_soc:
        return False
    is_deep = old.soc <= nearly_soc
    is_on_way_down = is_deep & (old.current_a > 0)
    # Where only charges are seen, the way up has to serve.
    edge = is_on_way_down.argmax() if is_on_way_down.any() else np.flatnonzero(is_deep)[-1]
    is_no_heavier = new.slow_a <= old.slow_a[edge] + _LIKE_LOAD_C * capacity_ah
    is_no_heavier &= new.current_a <= old.current_a[edge] + _LIKE_LOAD_C * capacity_ah
    return not (is_no_heavier & (new.voltage_v <= old.voltage_v[edge])).any()


def thinned(table: Floats, capacity_ah: float) -> Floats:
    """Neighbouring intervals under like loads become one. The last stays as it is."""
    if len(table) < 2:
        return table
    columns = columns_of(table)
    progress = (
        np.abs(columns.charge_as) / (3600 * capacity_ah * _STEP_SOC) + columns.elapsed_s / _STEP_S
    )
    begins = (columns.gap_s > 0) | np.roll(columns.gap_s > 0, 1)
    begins |= np.diff(np.sign(columns.full), prepend=-1) != 0
    begins |= np.abs(np.diff(columns.current_a, prepend=0)) > _LOAD_STEP_C * capacity_ah
    begins |= np.diff(progress.cumsum() // 1, prepend=-1) > 0
    begins[-1] = True
    starts = np.flatnonzero(begins)
    summed = table.copy()
    summed[:, _TOTALS] = table[:, _TOTALS].cumsum(axis=0)
    means = np.add.reduceat(summed, starts) / np.diff(starts, append=len(table))[:, None]
    means[:, _TOTALS] = np.diff(means[:, _TOTALS], axis=0, prepend=0)
    means[:, _GAP] = columns.gap_s[starts]
    return np.asarray(means)
