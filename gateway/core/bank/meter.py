"""A bank's current and totals: by its shunt while that is heard, and else by its packs."""

import math
from collections.abc import Sequence
from typing import Literal

from gateway.core.bank.bodies import connected, mean_voltage_v
from gateway.core.bank.member import Member
from gateway.core.bank.shunt import Flow
from gateway.core.monitor.loads import Draw
from gateway.core.values.timing import SLOWEST_PACE_S

_LOAD_MEMORY_S = 60.0
_COUNTED = ("energy_in_kwh", "energy_out_kwh", "charge_in_ah", "charge_out_ah")


class BankMeter:
    def __init__(self) -> None:
        self.current_a = math.nan
        self.power_w = math.nan
        self.recent_current_a = math.nan
        self.draw = Draw()
        self.totals = dict.fromkeys(_COUNTED, 0.0)
        self._of_packs = dict.fromkeys(_COUNTED, 0.0)

    def add(self, members: Sequence[Member], shunt: Flow | None, elapsed_s: float) -> None:
        before = self._of_packs
        self._of_packs = {key: sum(member.totals[key] for member in members) for key in _COUNTED}
        voltage_v = mean_voltage_v(members)
        if shunt and math.isfinite(shunt.current_a * voltage_v):
            self.current_a = shunt.current_a
            self.power_w = shunt.current_a * voltage_v
            way = "out" if shunt.discharged_as > 0 else "in"
            self.totals[f"charge_{way}_ah"] += abs(shunt.discharged_as) / 3600
            self.totals[f"energy_{way}_kwh"] += abs(shunt.discharged_as) * voltage_v / 3.6e6
        else:
            self.current_a = _whole(members, "current_a")
            self.power_w = _whole(members, "power_w")
            for key in _COUNTED:
                self.totals[key] += self._of_packs[key] - before[key]
        kept = math.exp(-elapsed_s / _LOAD_MEMORY_S)
        recent_a = kept * self.recent_current_a + (1 - kept) * self.current_a
        self.recent_current_a = self.current_a if math.isnan(recent_a) else recent_a
        if self.recent_current_a > 0 and not math.isnan(self.current_a):
            rated_ah = sum(member.rated_ah for member in members)
            seen_s = min(max(elapsed_s, 1e-3), SLOWEST_PACE_S)
            self.draw.add(self.current_a * seen_s, seen_s, rated_ah)


def _whole(members: Sequence[Member], key: Literal["current_a", "power_w"]) -> float:
    """Unknown unless every pack that may be carrying current has given its part."""
    return sum(member.state[key] if member.is_live else math.nan for member in connected(members))
