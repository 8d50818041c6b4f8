"""Temperature sensors, and each cell's temperature from them."""

import numpy as np

from gateway.arrays import Floats
from gateway.bus.mapping import Source
from gateway.errors import InputError, suggest
from gateway.pack_settings import Temperatures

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
        self._values_c = [np.nan] * len(sensors)
        self._suspects_c = [np.nan] * len(sensors)
        self._read_s = [-np.inf] * len(sensors)
        self._layout = (0, 0)
        self._shares = np.zeros((cell_count, len(sensors)))
        self._optional = settings.optional

    def add(self, time_s: float, sensors: list[int], values_c: list[float]) -> str | None:
        cause = None
        for sensor, value_c in zip(sensors, values_c, strict=True):
            jumped = abs(value_c - self._values_c[sensor]) > _SPIKE_C
            if jumped and not abs(value_c - self._suspects_c[sensor]) <= _SPIKE_C:
                self._suspects_c[sensor], cause = value_c, "spike"
            else:
                self._values_c[sensor], self._read_s[sensor] = value_c, time_s
                self._suspects_c[sensor] = np.nan
        return cause

    def sensors_c(self, now_s: float) -> Floats:
        """NaN where a sensor has not been heard from lately."""
        return np.where(np.array(self._read_s) >= now_s - _TIMEOUT_S, self._values_c, np.nan)

    def cells_c(self, sensors_c: Floats, cells_present: int) -> Floats:
        """A cell with no working sensor of its own takes the mean of the others."""
        working = np.isfinite(sensors_c)
        if not working.any():
            return np.full(self._cell_count, self._assumed_c)
        layout = (
            cells_present,
            int(np.flatnonzero(working)[-1]) + 1 if self._optional else len(working),
        )
        if self._stated is None and layout != self._layout:
            self._layout = layout
            self._shares[:] = 0
            self._shares[: layout[0], : layout[1]] = _even_shares(*layout)
        shares = self._shares if self._stated is None else self._stated
        values_c = np.where(working, sensors_c, 0)
        mean_c = values_c.sum() / working.sum()
        return np.asarray((shares @ values_c + 1e-9 * mean_c) / (shares @ working + 1e-9))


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
