"""A screen for temperatures that no battery could have reached."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gateway.core.checks.screens.refusal import refuse
from gateway.core.values.description import PackDescription
from gateway.core.values.findings import Finding
from gateway.core.values.part import Part
from gateway.core.values.readings import OPEN_THERMISTOR_BELOW_C, Readings, Role

_SPIKE_C = 8.0
_ORDINARY_C = 25.0
_LEAP_C = 20.0
_FASTEST_C_PER_S = 1 / 60


@dataclass
class _Sensor(Part):
    believed_c: float = math.nan
    believed_s: float = math.inf
    last_c: float = math.nan


class Refusing(NamedTuple):
    """A sensor whose readings are being refused."""

    sensor: int
    believed_c: float
    last_c: float


class Thermometers(Part):
    """A jump is a spike until a second reading agrees. One that no battery could make is refused.

    A jump toward ordinary temperatures is believed, since the reading before may be the wrong one.
    """

    def __init__(self, pack: PackDescription, refusing: Sequence[Refusing]) -> None:
        self._pack = pack
        self._sensors = [_Sensor() for _ in pack.sensors.get(Role.TEMPERATURE, ())]
        for index, believed_c, last_c in refusing:
            if index < len(self._sensors):
                self._sensors[index] = _Sensor(believed_c, last_c=last_c)

    @property
    def refusing(self) -> list[Refusing]:
        return [
            Refusing(index, sensor.believed_c, sensor.last_c)
            for index, sensor in enumerate(self._sensors)
            if abs(sensor.last_c - sensor.believed_c) > _SPIKE_C
        ]

    def screen(self, readings: Readings) -> tuple[Readings, list[Finding]]:
        rows = readings.rows(Role.TEMPERATURE)
        columns = rows, readings.index[rows], readings.time_s[rows], readings.value[rows]
        spikes = []
        refused = []
        for row, index, time_s, value_c in zip(*(c.tolist() for c in columns), strict=True):
            sensor = self._sensors[index]
            sensor.believed_s = min(sensor.believed_s, time_s)
            last_c = sensor.last_c
            sensor.last_c = value_c
            if not abs(value_c - sensor.believed_c) <= _SPIKE_C:
                if abs(value_c - last_c) > _SPIKE_C:
                    spikes.append(row)
                    continue
                if not _could_reach(sensor, time_s, value_c):
                    refused.append(row)
                    continue
            sensor.believed_c = value_c
            sensor.believed_s = time_s
        if refused:
            readings = readings.recast(np.array(refused), Role.REFUSED_TEMPERATURE)
        return refuse(self._pack, readings, np.array(spikes, np.intp), "spike")


def _could_reach(sensor: _Sensor, time_s: float, value_c: float) -> bool:
    if value_c < OPEN_THERMISTOR_BELOW_C:
        return False
    reach_c = _LEAP_C + _FASTEST_C_PER_S * (time_s - sensor.believed_s)
    is_milder = abs(value_c - _ORDINARY_C) < abs(sensor.believed_c - _ORDINARY_C)
    return is_milder or not abs(value_c - sensor.believed_c) > reach_c
