"""The newest reading of each sensor, at each of many moments."""

import numpy as np

from gateway.arrays import Floats, Ints
from gateway.values.readings import Readings


class Newest:
    """Remembers each sensor's last reading from one batch to the next. NaN is "none yet"."""

    def __init__(self, sensor_count: int, extra_columns: int = 0) -> None:
        self._last = np.full((2 + extra_columns, sensor_count), np.nan)

    @property
    def values(self) -> Floats:
        return self._last[1, :]

    @property
    def first_extra(self) -> Floats:
        return self._last[2, :]

    def at(self, count: int, first_moment: Ints, readings: Readings, *extra: Floats) -> Floats:
        """The time, the value and any extra columns, each by moment and sensor.

        There are `count` moments, and `first_moment` is the first that sees each reading.
        """
        sensors = self._last.shape[1]
        table = np.hstack([self._last, [readings.time_s, readings.value, *extra]])
        newest = np.tile(np.arange(sensors), (count + 1, 1))
        newest[first_moment, readings.index] = sensors + np.arange(len(readings))
        newest = np.maximum.accumulate(newest)
        self._last = table.take(newest[-1], axis=1)
        return table.take(newest[:-1], axis=1)

    def before(self, times_s: Floats, readings: Readings, *extra: Floats) -> Floats:
        """The same, where each moment sees the readings from before its time."""
        first_moment = times_s.searchsorted(readings.time_s, "right")
        return self.at(len(times_s), first_moment, readings, *extra)

    def recent(self, times_s: Floats, readings: Readings, timeout_s: Floats | float) -> Floats:
        """The values alone, and NaN where they are too old."""
        read_s, value = self.before(times_s, readings)
        return np.where(read_s >= (times_s - timeout_s)[:, None], value, np.nan)
