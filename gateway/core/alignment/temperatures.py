"""The temperatures of the sensors in; the temperature of each cell out."""

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.values.description import PackDescription
from gateway.core.values.part import Part
from gateway.core.values.readings import Role


class TemperatureField(Part):
    def __init__(self, pack: PackDescription) -> None:
        self._last_c = np.full(pack.cell_count, pack.assumed_c)
        self._stated = pack.temperature_shares
        self._optional = any(sensor.optional for sensor in pack.sensors.get(Role.TEMPERATURE, ()))
        self._weights_for = (b"", b"")
        self._weights = np.empty(0)

    def cells_c(self, sensors_c: Floats, fitted: Bools) -> Floats:
        """A sensor that is NaN is left out. With none, the last or the assumed values hold."""
        working = np.isfinite(sensors_c)
        if not len(known_c := sensors_c[working]):
            return self._last_c
        if (wanted := (working.tobytes(), fitted.tobytes())) != self._weights_for:
            self._weights = self._weigh(working, fitted)
            self._weights_for = wanted
        self._last_c = self._weights @ known_c
        return self._last_c

    def _weigh(self, working: Bools, fitted: Bools) -> Floats:
        """A cell with no working sensor of its own takes the mean of the others."""
        shares = self._stated
        if shares is None:
            sensors = int(np.flatnonzero(working)[-1]) + 1 if self._optional else len(working)
            cells = np.flatnonzero(fitted).max(initial=0) + 1
            shares = np.zeros((len(fitted), len(working)))
            shares[:cells, :sensors] = _even_shares(cells, sensors)
        weights = shares[:, working] + 1e-9 / working.sum()
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _even_shares(cells: int, sensors: int) -> Floats:
    """Sensors and cells both run along the string: a cell takes those that it overlaps."""
    cell = np.arange(cells)[:, None]
    sensor = np.arange(sensors)
    overlap = np.minimum((cell + 1) * sensors, (sensor + 1) * cells) - np.maximum(
        cell * sensors, sensor * cells
    )
    return np.asarray(np.maximum(overlap, 0) / sensors)
