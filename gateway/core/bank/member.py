"""One pack of a bank: what it last reported, and where it is taken to be while it is silent."""

import math
from typing import Any, cast

from gateway.core.monitor.active import ActiveEvents
from gateway.core.monitor.payloads import TOTALS, HealthBody, Quality, StateBody

# The standard deviation of an SoC that may be anywhere from empty to full.
_UNKNOWN_SIGMA_PCT = 100 / math.sqrt(12)
_NO_HEALTH = cast(HealthBody, dict.fromkeys(HealthBody.__annotations__, math.nan))
_NO_STATE = cast(
    StateBody,
    dict.fromkeys(StateBody.__annotations__, math.nan)
    | {"quality": "stale", "active_events": [], "unmeasured": [], "stationary": False},
)


class Member:
    def __init__(self, name: str, rated_ah: float) -> None:
        self.name = name
        self.rated_ah = rated_ah
        self.state = _NO_STATE
        self.health = _NO_HEALTH
        self.events = ActiveEvents()
        self.heard_s = -math.inf
        self.is_live = False
        self.is_connected = True
        self.soc_pct = math.nan
        self.totals: dict[str, float] = dict.fromkeys(TOTALS, 0.0)
        """What its meters have gained since the bank began. They go back if the pack restarts."""

    def take(self, state: StateBody) -> None:
        for key in TOTALS:
            if (gain := state[key] - self.state[key]) > 0:
                self.totals[key] += gain
        self.state = state

    @property
    def has_reported(self) -> bool:
        return self.state is not _NO_STATE

    @property
    def quality(self) -> Quality:
        return self.state["quality"] if self.is_live else "stale"

    @property
    def problems(self) -> list[dict[str, Any]]:
        return self.events.problems(self.state["active_events"])

    @property
    def capacity_ah(self) -> float:
        return self.state["capacity_ah"] if self.state["capacity_ah"] > 0 else self.rated_ah

    @property
    def capacity_sigma_ah(self) -> float:
        sigma_ah = self.state["capacity_sigma_ah"]
        return sigma_ah if sigma_ah >= 0 else self.rated_ah * _UNKNOWN_SIGMA_PCT / 100

    @property
    def soc_sigma_pct(self) -> float:
        sigma_pct = self.state["soc_sigma_pct"]
        return _UNKNOWN_SIGMA_PCT if math.isnan(sigma_pct) else sigma_pct

    def follow(self, moved_pct: float, others_pct: float) -> None:
        """While it is silent. If it is still connected, it moves with the others."""
        if math.isnan(self.state["soc_pct"]):
            self.soc_pct = others_pct
        else:
            held_pct = self.state["soc_pct"] if math.isnan(self.soc_pct) else self.soc_pct
            self.soc_pct = min(max(held_pct + moved_pct, 0.0), 100.0)
