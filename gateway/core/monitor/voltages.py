"""Each cell's newest voltage that the estimator accepted, and the newest that was reported."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.values.snapshot import Snapshot
from gateway.core.values.timing import LONGEST_PERIOD_S

_LEAST_TIMEOUT_S, _TIMEOUT_SWEEPS, _FIRST_TIMEOUT_S = 10.0, 3.5, LONGEST_PERIOD_S
_IS_TIME = np.array([[0, 1, 0, 0, 0, 1]]).T


class Voltages(NamedTuple):
    """By cell."""

    last_v: Floats
    read_s: Floats
    interval_s: Floats
    """Since the reading before."""
    paired_pack_v: Floats
    reported_v: Floats
    """The newest that was not held back as a spike, trusted or not."""
    reported_s: Floats
    timeout_s: float
    """A reading older than this is not shown."""


class CellVoltages:
    def __init__(self, cell_count: int) -> None:
        self._table, self._timeout_s = np.full((4, cell_count), np.nan), _FIRST_TIMEOUT_S
        self._reported = np.full((2, cell_count), np.nan)
        self._now_s = 0.0
        self._stored: Floats | None = None

    def save(self) -> dict[str, Floats]:
        """Times count back from the last step."""
        table = np.vstack([self._table, self._reported]) - _IS_TIME * self._now_s
        return {"cell_voltages": table.astype("<f4"), "cell_timeout_s": np.array(self._timeout_s)}

    def restore(self, arrays: Mapping[str, Floats], away_s: float) -> None:
        if "cell_voltages" in arrays:
            self._stored, self._timeout_s = (
                arrays["cell_voltages"] - _IS_TIME * away_s,
                float(arrays["cell_timeout_s"]),
            )

    def update(self, snapshot: Snapshot, review: bool) -> Voltages:
        """At a review, the timeout is set from the median time between a cell's readings."""
        self._now_s = snapshot.time_s
        if self._stored is not None:
            table = self._stored + _IS_TIME * (snapshot.time_s - snapshot.sample.elapsed_s.max())
            self._table, self._reported, self._stored = table[:4], table[4:], None
        voltage_v, read_s = snapshot.sample.voltage_v, snapshot.read_s
        new = voltage_v, read_s, read_s - self._table[1], snapshot.paired_pack_v
        self._table = np.where(np.isfinite(voltage_v), new, self._table)
        is_reported = np.isfinite(snapshot.reported_v)
        self._reported = np.where(is_reported, (snapshot.reported_v, read_s), self._reported)
        (last_v, read_s, interval_s, pack_v), (reported_v, reported_s) = self._table, self._reported
        if review and len(known_s := np.sort(interval_s[np.isfinite(interval_s)])):
            self._timeout_s = max(_LEAST_TIMEOUT_S, _TIMEOUT_SWEEPS * known_s[len(known_s) // 2])
        return Voltages(last_v, read_s, interval_s, pack_v, reported_v, reported_s, self._timeout_s)
