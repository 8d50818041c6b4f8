"""Each cell's newest voltage that the estimator accepted, and the newest that was reported.

Many steps are worked out at once, so arrays are by step and then by cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats, Ints, row_extremes, row_means
from gateway.core.values.part import Part
from gateway.core.values.snapshot import Snapshot
from gateway.core.values.timing import LONGEST_PERIOD_S, hold_s

_LEAST_TIMEOUT_S = 10.0
# The rows of the table:
_LAST_V, _READ_S, _INTERVAL_S, _PAIRED_V, _REPORTED_V, _REPORTED_S = range(6)
_IS_TIME = np.array([[0, 1, 0, 0, 0, 1]]).T


class Seen(NamedTuple):
    """One step's readings. NaN is unknown, or too old to be shown."""

    cell_v: Floats
    reported_v: Floats
    """The newest that was not held back as a spike, trusted or not."""
    unread: Bools
    """The cells that exist, and have no `cell_v`."""
    interval_s: Floats
    """Since each cell's reading before."""
    paired_pack_v: Floats
    last_v: Floats
    """As `cell_v`, however old."""
    timeout_s: float
    has_unread: bool
    read_count: int
    mean_cell_v: float
    lowest_v: float
    """Of the reported ones; so is the next."""
    highest_v: float
    mean_sensor_c: float
    coldest_c: float
    hottest_c: float
    coldest_reported_c: float
    hottest_reported_c: float


class KeptVoltages(NamedTuple):
    table: Floats
    """Its times count back from the last step."""
    timeout_s: float

    def older(self, away_s: float) -> "KeptVoltages":
        return self._replace(table=self.table - _IS_TIME * away_s)


class CellVoltages(Part):
    def __init__(self, cell_count: int, kept: KeptVoltages | None) -> None:
        nothing = KeptVoltages(np.full((len(_IS_TIME), cell_count), np.nan), LONGEST_PERIOD_S)
        self._table, self._timeout_s = kept or nothing
        self._now_s: float | None = None

    @property
    def kept(self) -> KeptVoltages:
        return KeptVoltages(self._table, self._timeout_s).older(self._now_s or 0.0)

    def seen(self, snapshots: Sequence[Snapshot], is_review: Sequence[bool]) -> list[Seen]:
        """At a review, the timeout is set from the median time between a cell's readings."""
        table = self._tables(snapshots)
        timeouts_s = []
        for interval_s, is_due in zip(table[_INTERVAL_S], is_review, strict=True):
            if is_due and len(known_s := np.sort(interval_s[interval_s == interval_s])):
                sweep_s = known_s.item(len(known_s) // 2)
                self._timeout_s = max(_LEAST_TIMEOUT_S, float(hold_s(sweep_s)))
            timeouts_s.append(self._timeout_s)
        oldest_s = np.subtract([each.time_s for each in snapshots], timeouts_s)[:, None]
        is_recent = table[_READ_S] >= oldest_s
        cell_v = np.where(is_recent, table[_LAST_V], np.nan)
        reported_v = np.where(table[_REPORTED_S] >= oldest_s, table[_REPORTED_V], np.nan)
        unread = np.array([each.fitted for each in snapshots]) & ~is_recent
        sensors_c = np.array([each.sensors_c for each in snapshots])
        figures = (
            unread.any(axis=1),
            is_recent.sum(axis=1),
            row_means(cell_v),
            *row_extremes(reported_v),
            row_means(sensors_c),
            *row_extremes(sensors_c),
            *row_extremes(np.array([each.reported_c for each in snapshots])),
        )
        by_cell = cell_v, reported_v, unread, table[_INTERVAL_S], table[_PAIRED_V], table[_LAST_V]
        return list(map(Seen, *by_cell, timeouts_s, *(each.tolist() for each in figures)))

    def _tables(self, snapshots: Sequence[Snapshot]) -> Floats:
        """The table after each step."""
        if self._now_s is None:
            began_s = snapshots[0].time_s - snapshots[0].sample.elapsed_s.max()
            self._table = self._table + _IS_TIME * began_s
        table = np.empty((len(self._table), 1 + len(snapshots), self._table.shape[1]))
        table[:, 0] = self._table
        table[_LAST_V, 1:] = [each.sample.voltage_v for each in snapshots]
        table[_READ_S, 1:] = table[_REPORTED_S, 1:] = [each.read_s for each in snapshots]
        table[_PAIRED_V, 1:] = [each.paired_pack_v for each in snapshots]
        table[_REPORTED_V, 1:] = [each.reported_v for each in snapshots]
        newest = _newest_known(table[_LAST_V])
        table[_INTERVAL_S, 1:] = table[_READ_S, 1:] - table[_READ_S].take(newest[:-1])
        rows = table.reshape(len(table), -1)
        table[:_REPORTED_V] = rows[:_REPORTED_V].take(newest, axis=1)
        table[_REPORTED_V:] = rows[_REPORTED_V:].take(_newest_known(table[_REPORTED_V]), axis=1)
        self._table = table[:, -1].copy()
        self._now_s = snapshots[-1].time_s
        return table[:, 1:]


def _newest_known(values: Floats) -> Ints:
    """For each step and cell, the flat index of its last known value, or else of its first."""
    places = np.arange(values.size).reshape(values.shape)
    return np.maximum.accumulate(np.where(np.isfinite(values), places, places[0]))
