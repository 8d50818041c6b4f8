"""Finds a pack that carries far less of a bank's load than its capacity calls for."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from gateway.core.bank.member import Member
from gateway.core.model.rest import LOADED_C
from gateway.core.values.findings import Verdict, with_hysteresis

# Sound packs take turns for a while, as each passes a flat part of the curve, so the shares are
# of the last half of the capacity that the bank has moved.
_MEMORY_CAPACITIES = 0.5
_JUDGED_FROM = 0.5
"""The part of that memory which must be filled."""
_LOW_SHARE = 0.5
_SOUND_SHARE = 0.7


class Sharing:
    def __init__(self) -> None:
        self._metered_kwh: dict[str, float] = {}
        self._carried: dict[str, float] = defaultdict(float)
        self._due: dict[str, float] = defaultdict(float)
        """Both in units of the pack's own capacity, and fading as the bank is used."""

    def check(self, members: Sequence[Member]) -> Iterator[Verdict]:
        heard = [
            m
            for m in members
            if m.is_live
            and m.is_connected
            and m.state["voltage_v"] > 0
            and math.isfinite(m.state["current_a"])
        ]
        last_kwh = self._metered_kwh
        self._metered_kwh = {
            m.name: m.totals["energy_in_kwh"] + m.totals["energy_out_kwh"] for m in heard
        }
        heard = [member for member in heard if member.name in last_kwh]
        capacity_ah = sum(member.capacity_ah for member in heard)
        if len(heard) < 2 or abs(sum(m.state["current_a"] for m in heard)) < LOADED_C * capacity_ah:
            return
        moved_ah = [
            1000 * (self._metered_kwh[m.name] - last_kwh[m.name]) / m.state["voltage_v"]
            for m in heard
        ]
        due = sum(moved_ah) / capacity_ah
        kept = math.exp(-due / _MEMORY_CAPACITIES)
        for member, own_ah in zip(heard, moved_ah, strict=True):
            name = member.name
            self._carried[name] = kept * self._carried[name] + own_ah / member.capacity_ah
            self._due[name] = kept * self._due[name] + due
            if self._due[name] >= _JUDGED_FROM * _MEMORY_CAPACITIES:
                share = self._carried[name] / self._due[name]
                yield Verdict(
                    "share_low",
                    with_hysteresis(share < _LOW_SHARE, share > _SOUND_SHARE),
                    f"Pack {name} carries {100 * share:.0f} % of its share of the current.",
                    {"share_pct": round(100 * share, 1)},
                    subject=name,
                )
