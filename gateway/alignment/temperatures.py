"""Temperature sensors, and each cell's temperature from them."""

import numpy as np

from gateway.arrays import NAN, Bools, Floats
from gateway.decoding.mapping import Source
from gateway.decoding.readings import Backlog, Faults, Readings
from gateway.errors import InputError, suggest
from gateway.settings.pack import Temperatures

_TIMEOUT_S = 300.0
_SPIKE_C = 8.0


class TemperatureField:
    def __init__(
        self, settings: Temperatures, sensors: list[Source], cell_count: int, key: str
    ) -> None:
        self._assumed_c = settings.assumed_c
        self._cell_count = cell_count
        self._stated = (
            _stated_shares(settings, sensors, cell_count, key) if settings.cells else None
        )
        self._optional = settings.optional
        self._values_c, self._believed_c = np.full((2, len(sensors)), np.nan)
        self._read_s = np.full(len(sensors), -np.inf)
        self._suspects_c: dict[int, float] = {}
        self._backlog = Backlog()
        self._weights_for, self._weights = (b"", 0), np.empty(0)

    def take(self, readings: Readings, faults: Faults) -> None:
        believed_c = self._believed_c.copy()
        if self._suspects_c or (np.abs(readings.changes(self._believed_c)) > _SPIKE_C).any():
            self._believed_c = believed_c
            readings = readings.without_spikes(self._spikes(readings), faults)
        self._backlog = Backlog(readings)

    def _spikes(self, readings: Readings) -> list[int]:
        """A jump stands once a second reading agrees with it."""
        spikes = []
        pairs = zip(readings.source.tolist(), readings.value.tolist(), strict=True)
        for row, (sensor, value_c) in enumerate(pairs):
            agrees = abs(value_c - self._suspects_c.pop(sensor, np.inf)) <= _SPIKE_C
            if abs(value_c - self._believed_c[sensor]) > _SPIKE_C and not agrees:
                self._suspects_c[sensor] = value_c
                spikes.append(row)
            else:
                self._believed_c[sensor] = value_c
        return spikes

    def reach(self, before_s: float) -> None:
        readings, due = self._backlog.readings, self._backlog.due(before_s)
        sensors = readings.source[due]
        self._values_c[sensors], self._read_s[sensors] = readings.value[due], readings.time_s[due]

    def sensors_c(self, now_s: float) -> Floats:
        """NaN where a sensor has not been heard from lately."""
        return np.where(self._read_s >= now_s - _TIMEOUT_S, self._values_c, NAN)

    def cells_c(self, sensors_c: Floats, cells_present: int) -> Floats:
        working = sensors_c == sensors_c
        if not len(known_c := sensors_c[working]):
            return np.full(self._cell_count, self._assumed_c)
        if (wanted := (working.tobytes(), cells_present)) != self._weights_for:
            self._weights_for, self._weights = wanted, self._weigh(working, cells_present)
        return np.asarray(self._weights.dot(known_c))

    def _weigh(self, working: Bools, cells_present: int) -> Floats:
        """A cell with no working sensor of its own takes the mean of the others."""
        shares = self._stated
        if shares is None:
            sensors = int(np.flatnonzero(working)[-1]) + 1 if self._optional else len(working)
            shares = np.zeros((self._cell_count, len(working)))
            shares[:cells_present, :sensors] = _even_shares(cells_present, sensors)
        weights = shares[:, working] + 1e-9 / working.sum()
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _even_shares(cells: int, sensors: int) -> Floats:
    """Sensors and cells both run along the string: a cell takes those that it overlaps."""
    cell, sensor = np.arange(cells)[:, None], np.arange(sensors)
    overlap = np.minimum((cell + 1) * sensors, (sensor + 1) * cells) - np.maximum(
        cell * sensors, sensor * cells
    )
    return np.asarray(np.maximum(overlap, 0) / sensors)


def _stated_shares(
    settings: Temperatures, sensors: list[Source], cell_count: int, key: str
) -> Floats:
    shares = np.zeros((cell_count, len(sensors)))
    for pattern, (first, last) in settings.cells.items():
        matched = [sensor.index for sensor in sensors if sensor.entry.matches(pattern)]
        if not matched:
            names = (sensor.entry.signal.name for sensor in sensors)
            raise InputError(
                f"{key}.temperatures.cells: no sensor '{pattern}'. {suggest(pattern, names)}"
            )
        if not 1 <= first <= last <= cell_count:
            raise InputError(
                f"{key}.temperatures.cells.{pattern}: give [first, last] within 1 to {cell_count}."
            )
        shares[first - 1 : last, matched] = 1
    return shares
