"""Whether a pack is stationary, and so should always be heard."""

from gateway.core.values.description import PackDescription
from gateway.core.values.part import Part
from gateway.core.values.snapshot import Snapshot

_MOST_LOW_VOLTAGE_CELLS = 20  # 12 to 48 V systems; no car's string is so short
_DAY_S = 86_400.0  # a vehicle sleeps every day
_REMEMBERED_S = 7 * _DAY_S


class Habit(Part):
    """Unless the config says, it is if its voltage is low or it has lately talked for a day."""

    def __init__(self, pack: PackDescription, since_whole_day_s: float) -> None:
        self._declared = pack.stationary
        self.since_whole_day_s = since_whole_day_s

    def is_stationary(self, snapshot: Snapshot) -> bool:
        """Call it once for each step."""
        self.since_whole_day_s += snapshot.sample.elapsed_s.item(0)
        if (snapshot.awake_s or 0) > _DAY_S:
            self.since_whole_day_s = 0.0
        if self._declared is not None:
            return self._declared
        is_low_voltage = 0 < snapshot.series <= _MOST_LOW_VOLTAGE_CELLS
        return is_low_voltage or self.since_whole_day_s < _REMEMBERED_S
