"""A screen for temperatures that no battery could have reached."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.checks.screens.refusal import refuse
from gateway.core.values.description import PackDescription
from gateway.core.values.findings import Finding
from gateway.core.values.readings import OPEN_THERMISTOR_BELOW_C, Readings, Role

_SPIKE_C, _ORDINARY_C = 8.0, 25.0
_LEAP_C, _FASTEST_C_PER_S = 20.0, 1 / 60


@dataclass
class _Sensor:
    believed_c: float = math.nan
    believed_s: float = math.inf
    last_c: float = math.nan


class Thermometers:
    """A jump is a spike until a second reading agrees. One that no battery could make is refused.

    A jump toward ordinary temperatures is believed, since the reading before may be the wrong one.
    """

    def __init__(self, pack: PackDescription) -> None:
        self._pack = pack
        self._sensors = [_Sensor() for _ in pack.sensors.get(Role.TEMPERATURE, ())]

    def screen(self, readings: Readings) -> tuple[Readings, list[Finding]]:
        rows = readings.rows(Role.TEMPERATURE)
        columns = rows, readings.index[rows], readings.time_s[rows], readings.value[rows]
        spikes, refused = [], []
        for row, index, time_s, value_c in zip(*(c.tolist() for c in columns), strict=True):
            sensor = self._sensors[index]
            sensor.believed_s = min(sensor.believed_s, time_s)
            last_c, sensor.last_c = sensor.last_c, value_c
            if not abs(value_c - sensor.believed_c) <= _SPIKE_C:
                if abs(value_c - last_c) > _SPIKE_C:
                    spikes.append(row)
                    continue
                if not _could_reach(sensor, time_s, value_c):
                    refused.append(row)
                    continue
            sensor.believed_c, sensor.believed_s = value_c, time_s
        if refused:
            readings = readings.recast(np.array(refused), Role.REFUSED_TEMPERATURE)
        return refuse(self._pack, readings, np.array(spikes, np.intp), "spike")

    def save(self) -> dict[str, Floats]:
        """Only of a sensor whose readings are being refused."""
        pairs = [
            (s.believed_c, s.last_c) if abs(s.last_c - s.believed_c) > _SPIKE_C else (math.nan,) * 2
            for s in self._sensors
        ]
        return {"thermometers": np.array(pairs)} if np.isfinite(pairs).any() else {}

    def restore(self, arrays: Mapping[str, Floats]) -> None:
        for sensor, pair in zip(self._sensors, arrays.get("thermometers", ()), strict=False):
            sensor.believed_c, sensor.last_c = pair


def _could_reach(sensor: _Sensor, time_s: float, value_c: float) -> bool:
    if value_c < OPEN_THERMISTOR_BELOW_C:
        return False
    reach_c = _LEAP_C + _FASTEST_C_PER_S * (time_s - sensor.believed_s)
    is_milder = abs(value_c - _ORDINARY_C) < abs(sensor.believed_c - _ORDINARY_C)
    return is_milder or not abs(value_c - sensor.believed_c) > reach_c
