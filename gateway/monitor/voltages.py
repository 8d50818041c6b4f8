"""Each cell's newest voltage that the estimator accepted, and the newest that was reported."""

from typing import NamedTuple

import numpy as np

from gateway.arrays import Bools, Floats
from gateway.values.snapshot import Snapshot
from gateway.values.timing import LONGEST_PERIOD_S

_LEAST_TIMEOUT_S, _TIMEOUT_SWEEPS, _FIRST_TIMEOUT_S = 10.0, 3.5, LONGEST_PERIOD_S


class Voltages(NamedTuple):
    """By cell."""

    last_v: Floats
    read_s: Floats
    interval_s: Floats
    """Since the reading before."""
    paired_pack_v: Floats
    reported_v: Floats
    """The newest that was no spike, trusted or not."""
    reported_s: Floats
    timeout_s: float
    """A reading older than this is not shown."""


class CellVoltages:
    def __init__(self, cell_count: int) -> None:
        self._table, self._timeout_s = np.full((4, cell_count), np.nan), _FIRST_TIMEOUT_S
        self._reported = np.full((2, cell_count), np.nan)

    def update(self, snapshot: Snapshot, rejected: Bools, review: bool) -> Voltages:
        """At a review, the timeout is set from the median time between a cell's readings."""
        voltage_v, read_s = snapshot.sample.voltage_v, snapshot.read_s
        new = voltage_v, read_s, read_s - self._table[1], snapshot.paired_pack_v
        self._table = np.where(np.isfinite(voltage_v) & ~rejected, new, self._table)
        is_reported = np.isfinite(snapshot.reported_v) & ~rejected
        self._reported = np.where(is_reported, (snapshot.reported_v, read_s), self._reported)
        (last_v, read_s, interval_s, pack_v), (reported_v, reported_s) = self._table, self._reported
        if review and len(known_s := np.sort(interval_s[np.isfinite(interval_s)])):
            self._timeout_s = max(_LEAST_TIMEOUT_S, _TIMEOUT_SWEEPS * known_s[len(known_s) // 2])
        return Voltages(last_v, read_s, interval_s, pack_v, reported_v, reported_s, self._timeout_s)
