"""One pack of a bank: what it last reported, and where it is taken to be while it is silent."""

import math
from typing import Any

from gateway.core.monitor.active import ActiveEvents
from gateway.core.monitor.payloads import TOTALS, Quality

# The standard deviation of an SoC that may be anywhere from empty to full.
_UNKNOWN_SIGMA_PCT = 100 / math.sqrt(12)


class Member:
    def __init__(self, name: str, rated_ah: float) -> None:
        self.name = name
        self.rated_ah = rated_ah
        self.latest: dict[str, Any] = {}
        """Its newest `state` and `health`, as one table."""
        self.events = ActiveEvents()
        self.heard_s = -math.inf
        self.is_live = False
        self.is_connected = True
        self.soc_pct = math.nan
        self.totals = dict.fromkeys(TOTALS, 0.0)
        """What its meters have gained since the bank began. They go back if the pack restarts."""

    def __getitem__(self, key: str) -> float:
        value = self.latest.get(key)
        return math.nan if value is None else float(value)

    def take(self, payload: dict[str, Any]) -> None:
        for key in TOTALS:
            if (gain := payload.get(key, math.nan) - self[key]) > 0:
                self.totals[key] += gain
        self.latest |= payload

    @property
    def quality(self) -> Quality:
        quality: Quality = self.latest["quality"] if self.is_live else "stale"
        return quality

    @property
    def problems(self) -> list[dict[str, Any]]:
        return self.events.problems(self.latest.get("active_events", []))

    @property
    def capacity_ah(self) -> float:
        return self["capacity_ah"] if self["capacity_ah"] > 0 else self.rated_ah

    @property
    def capacity_sigma_ah(self) -> float:
        sigma_ah = self["capacity_sigma_ah"]
        return sigma_ah if sigma_ah >= 0 else self.rated_ah * _UNKNOWN_SIGMA_PCT / 100

    @property
    def soc_sigma_pct(self) -> float:
        sigma_pct = self["soc_sigma_pct"]
        return _UNKNOWN_SIGMA_PCT if math.isnan(sigma_pct) else sigma_pct

    def follow(self, moved_pct: float, others_pct: float) -> None:
        """While it is silent. If it is still connected, it moves with the others."""
        if math.isnan(self["soc_pct"]):
            self.soc_pct = others_pct
        else:
            held_pct = self["soc_pct"] if math.isnan(self.soc_pct) else self.soc_pct
            self.soc_pct = min(max(held_pct + moved_pct, 0.0), 100.0)
