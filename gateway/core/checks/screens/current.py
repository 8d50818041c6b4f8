"""A screen for a current that jumps wildly."""

import math

import numpy as np

from gateway.core.values import current_quality
from gateway.core.values.description import PackDescription
from gateway.core.values.findings import Count, Finding
from gateway.core.values.part import Part
from gateway.core.values.readings import Readings, Role


class CurrentJumps(Part):
    """Marks a wild jump as suspect, and counts it as a spike unless the next reading agrees."""

    def __init__(self, pack: PackDescription) -> None:
        self._pack = pack
        self._capacity_ah = pack.model.capacity_ah
        self._believed_s = -math.inf
        self._believed_a = 0.0
        self._suspect: tuple[float, float] | None = None

    def screen(self, readings: Readings) -> tuple[Readings, list[Finding]]:
        rows = readings.rows(Role.CURRENT)
        times_s = readings.time_s[rows]
        currents_a = readings.value[rows]
        jumps_c = np.abs(np.diff(currents_a, prepend=self._believed_a)) / self._capacity_ah
        if self._suspect is None and (jumps_c <= current_quality.LEAST_SUSPECT_JUMP_C).all():
            if len(rows):
                self._believed_s = times_s.item(-1)
                self._believed_a = currents_a.item(-1)
            return readings, []
        origin = self._pack.sensors[Role.CURRENT][0].origin
        suspects = []
        spikes = list[Finding]()
        for row, (time_s, current_a) in enumerate(np.c_[times_s, currents_a].tolist()):
            if self._suspect is not None:
                if current_quality.was_spike(self._believed_a, self._suspect[1], current_a):
                    spikes.append(Count(time_s, origin, "corrupt", "spike"))
                else:
                    self._believed_s, self._believed_a = self._suspect
            jump_c = (current_a - self._believed_a) / self._capacity_ah
            if current_quality.is_suspect(jump_c, time_s - self._believed_s):
                self._suspect = time_s, current_a
                suspects.append(row)
            else:
                self._suspect = None
                self._believed_s = time_s
                self._believed_a = current_a
        return readings.recast(rows[suspects], Role.SUSPECT_CURRENT), spikes
