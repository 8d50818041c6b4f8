"""Running figures of a pack: totals, recent load, and when it was last full."""

import math

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.monitor.view import View

_LOAD_MEMORY_S = 60.0
# Over a restart this short, the load is taken to have carried on.
_BRIDGED_S = 60.0
DEPTHS_SOC = 0.3, 0.1
"""The meter knows how long ago the pack was below each."""


class Meter:
    def __init__(self) -> None:
        self.in_kwh = self.out_kwh = self.recent_current_a = self._running_s = 0.0
        self.in_ah = self.out_ah = self.cycles = 0.0
        self.since_full_s = math.nan
        self.since_below_s = np.full(len(DEPTHS_SOC), np.nan)
        self._last_s = math.inf

    def add(self, view: View) -> None:
        now_s, discharged_as = view.snapshot.time_s, view.snapshot.discharged_as
        pack, elapsed_s, self._last_s = view.estimate.pack, max(now_s - self._last_s, 0), now_s
        if elapsed_s > 0:
            self._running_s += elapsed_s
            share = max(-math.expm1(-elapsed_s / _LOAD_MEMORY_S), elapsed_s / self._running_s)
            self.recent_current_a += share * (discharged_as / elapsed_s - self.recent_current_a)
        energy_kwh = discharged_as * view.voltage_v / 3.6e6
        if energy_kwh > 0:
            self.out_kwh += energy_kwh
        elif energy_kwh < 0:
            self.in_kwh -= energy_kwh
        self.in_ah += max(-discharged_as, 0) / 3600
        self.out_ah += max(discharged_as, 0) / 3600
        self.cycles += max(discharged_as, 0) / 3600 / view.pack.model.capacity_ah
        self.add_time(elapsed_s)
        if (mean := view.estimate.mean) and mean.interval and mean.interval.full:
            self.since_full_s = 0.0
        self.since_below_s[pack.soc < np.array(DEPTHS_SOC)] = 0.0

    def add_time(self, elapsed_s: float) -> None:
        self.since_full_s += elapsed_s
        self.since_below_s += elapsed_s

    def save(self) -> dict[str, Floats]:
        values = self.in_kwh, self.out_kwh, self.recent_current_a
        return {
            "meter": np.array(values),
            "meter_charge": np.array([self.in_ah, self.out_ah, self.cycles]),
            "meter_since_s": np.r_[self.since_full_s, self.since_below_s],
        }

    def restore(self, arrays: dict[str, Floats], away_s: float) -> None:
        self.restore_totals(arrays)
        load_a = arrays["meter"].item(2)
        self.recent_current_a = load_a if away_s <= _BRIDGED_S else 0.0
        if (since_s := arrays.get("meter_since_s")) is not None:
            self.since_full_s, self.since_below_s = since_s.item(0), since_s[1:].copy()
        self.add_time(away_s)

    def restore_totals(self, arrays: dict[str, Floats]) -> None:
        """A checkpoint from before the charge was counted has only the energy."""
        self.in_kwh, self.out_kwh = arrays["meter"][:2].tolist()
        self.in_ah, self.out_ah, self.cycles = arrays.get("meter_charge", np.zeros(3)).tolist()
