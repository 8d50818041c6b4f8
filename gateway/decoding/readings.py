"""Decoded values on their way from frames to the estimator."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gateway.arrays import Bools, Floats, Ints

Faults = dict[int, str]
"""Causes by the frame's place in its batch."""


class Readings(NamedTuple):
    """The values of one role, in the order of their frames."""

    place: Ints
    time_s: Floats
    source: Ints
    """Which cell or sensor."""
    value: Floats

    @classmethod
    def merged(cls, parts: Sequence["Readings"]) -> "Readings":
        if not parts:
            return NO_READINGS
        place, time_s, source, value = map(np.concatenate, zip(*parts, strict=True))
        return cls(place, time_s, source, value).select(place.argsort(kind="stable"))

    def select(self, rows: slice | Ints | Bools) -> "Readings":
        return Readings(self.place[rows], self.time_s[rows], self.source[rows], self.value[rows])

    def without_spikes(self, rows: list[int], faults: Faults) -> "Readings":
        """Their frames are entered in `faults`."""
        if not rows:
            return self
        faults.update(dict.fromkeys(self.place[rows].tolist(), "spike"))
        return self.select(np.delete(np.arange(len(self.place)), rows))

    def changes(self, last: Floats) -> Floats:
        """Since each source's previous reading. `last` holds those, and is brought up to date."""
        order = self.source.astype(np.int16).argsort(kind="stable")
        source, value = self.source[order], self.value[order]
        before = last[source]
        np.copyto(before[1:], value[:-1], where=source[1:] == source[:-1])
        last[source] = value
        changes = np.empty_like(value)
        changes[order] = value - before
        return changes


NO_READINGS = Readings(np.empty(0, np.intp), np.empty(0), np.empty(0, np.intp), np.empty(0))


class Backlog:
    """Readings are checked some steps ahead. This hands them out as their time comes."""

    def __init__(self, readings: Readings = NO_READINGS) -> None:
        self.readings, self._given = readings, 0

    def due(self, before_s: float) -> slice:
        start, self._given = self._given, int(self.readings.time_s.searchsorted(before_s))
        return slice(start, self._given)


class Latest:
    """A few numbers that each reading replaces: as they are `now`, and at any frame ahead."""

    def __init__(self, *first: float) -> None:
        self.now = list(first)
        self._readings, self._states = NO_READINGS, np.array(first)[:, None]

    def expect(self, readings: Readings, states: Floats) -> None:
        """`states` has a column for now, then one for after each reading."""
        self._readings, self._states = readings, states

    def at(self, places: Ints) -> Floats:
        """A frame's own reading counts."""
        return self._states.take(self._readings.place.searchsorted(places, "right"), axis=1)

    def reach(self, before_s: float) -> None:
        self.now = self._states[:, self._readings.time_s.searchsorted(before_s)].tolist()


class LatestValue(Latest):
    """One value, and when it was read."""

    def __init__(self) -> None:
        super().__init__(np.nan, -np.inf)

    def take(self, readings: Readings) -> None:
        states = np.empty((2, len(readings.place) + 1))
        states[:, 0], states[0, 1:], states[1, 1:] = self.now, readings.value, readings.time_s
        self.expect(readings, states)

    def get(self, now_s: float, timeout_s: float) -> float:
        value, read_s = self.now
        return value if now_s - read_s <= timeout_s else np.nan
