"""The newest reading of each sensor, at each of many moments."""

import numpy as np

from gateway.core.arrays import Floats, Ints
from gateway.core.values.part import Part
from gateway.core.values.readings import Readings


class Newest(Part):
    """Remembers each sensor's last reading from one batch to the next. NaN is "none yet"."""

    def __init__(self, sensor_count: int, extra_columns: int = 0) -> None:
        self._last = np.full((3 + extra_columns, sensor_count), np.nan)

    @property
    def values(self) -> Floats:
        return self._last[1, :]

    @property
    def first_extra(self) -> Floats:
        return self._last[3, :]

    def at(self, count: int, first_moment: Ints, readings: Readings, *extra: Floats) -> Floats:
        """The time, the value, the end of its hold and any extra columns, by moment and sensor.

        There are `count` moments, and `first_moment` is the first that sees each reading.
        """
        sensors = self._last.shape[1]
        ends_s = readings.time_s + readings.holds_s
        table = np.hstack([self._last, [readings.time_s, readings.value, ends_s, *extra]])
        newest = np.tile(np.arange(sensors), (count + 1, 1))
        newest[first_moment, readings.index] = sensors + np.arange(len(readings))
        newest = np.maximum.accumulate(newest)
        self._last = table.take(newest[-1], axis=1)
        return table.take(newest[:-1], axis=1)

    def before(self, times_s: Floats, readings: Readings, *extra: Floats) -> Floats:
        """The same, where each moment sees the readings from before its time."""
        first_moment = times_s.searchsorted(readings.time_s, "right")
        return self.at(len(times_s), first_moment, readings, *extra)

    def recent(
        self, times_s: Floats, readings: Readings, timeout_s: Floats | float, *extra: Floats
    ) -> Floats:
        """The values and any extra columns, and NaN where they are too old and hold no longer."""
        table = self.before(times_s, readings, *extra)
        stands = (table[0] >= (times_s - timeout_s)[:, None]) | (table[2] >= times_s[:, None])
        return np.where(stands, np.delete(table, [0, 2], axis=0), np.nan)
