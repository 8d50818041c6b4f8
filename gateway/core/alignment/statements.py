"""What the BMS has lately stated of its pack, and which of its alarms are on, at each step."""

import numpy as np

from gateway.core.alignment.newest import Newest
from gateway.core.arrays import Floats
from gateway.core.values.description import PackDescription
from gateway.core.values.part import Part
from gateway.core.values.readings import Readings, Role
from gateway.core.values.stated import Stated

_NOTHING = Stated(), tuple[int, ...]()


class Statements(Part):
    def __init__(self, pack: PackDescription) -> None:
        self._stated = Newest(len(Stated._fields))
        self._alarms = Newest(len(pack.sensors.get(Role.BMS_ALARM, ())))
        self._has_any = False

    def before(
        self, times_s: Floats, readings: Readings, timeout_s: Floats
    ) -> list[tuple[Stated, tuple[int, ...]]]:
        stated = readings.only(Role.STATED)
        alarms = readings.only(Role.BMS_ALARM)
        self._has_any |= bool(len(stated) or len(alarms))
        if not self._has_any:
            return [_NOTHING] * len(times_s)
        values = self._stated.recent(times_s, stated, timeout_s)[0]
        is_on = np.abs(self._alarms.recent(times_s, alarms, timeout_s)[0]) > 0
        return [
            (Stated._make(row), tuple(np.flatnonzero(flags).tolist()))
            for row, flags in zip(values.tolist(), is_on, strict=True)
        ]
