"""Running figures of a pack: totals, recent load, and when it was last full."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from gateway.core.monitor.loads import Draw
from gateway.core.monitor.view import View
from gateway.core.values.part import Part, branched

_LOAD_MEMORY_S = 60.0
_BRIDGED_S = 60.0  # over a restart this short, the load is taken to have carried on
DEPTHS_SOC = 0.3, 0.1
"""The meter knows how long ago the pack was below each."""


@dataclass
class Meter(Part):
    in_kwh: float = 0.0
    out_kwh: float = 0.0
    in_ah: float = 0.0
    out_ah: float = 0.0
    cycles: float = 0.0
    recent_current_a: float = 0.0
    since_full_s: float = math.nan
    since_below_s: tuple[float, ...] = (math.nan,) * len(DEPTHS_SOC)
    draw: Draw = field(default_factory=Draw)
    running_s: float = 0.0
    last_s: float = math.inf

    @property
    def totals(self) -> tuple[float, ...]:
        return self.in_kwh, self.out_kwh, self.in_ah, self.out_ah, self.cycles

    @classmethod
    def of_totals(cls, totals: Iterable[float]) -> "Meter":
        in_kwh, out_kwh, in_ah, out_ah, cycles = totals
        return cls(in_kwh, out_kwh, in_ah, out_ah, cycles)

    def add(self, view: View) -> float:
        """Returns the time since the step before."""
        discharged_as = view.snapshot.discharged_as
        elapsed_s = max(view.snapshot.time_s - self.last_s, 0)
        self.last_s = view.snapshot.time_s
        if elapsed_s > 0:
            self.running_s += elapsed_s
            share = max(-math.expm1(-elapsed_s / _LOAD_MEMORY_S), elapsed_s / self.running_s)
            self.recent_current_a += share * (discharged_as / elapsed_s - self.recent_current_a)
            if self.recent_current_a > 0 and not math.isnan(view.snapshot.current_a):
                seen_s = min(elapsed_s, view.snapshot.awake_s or 0.0)
                self.draw.add(discharged_as, seen_s, view.pack.model.capacity_ah)
        energy_kwh = view.discharged_kwh
        if energy_kwh > 0:
            self.out_kwh += energy_kwh
        elif energy_kwh < 0:
            self.in_kwh -= energy_kwh
        if discharged_as > 0:
            self.out_ah += discharged_as / 3600
            self.cycles += discharged_as / 3600 / view.pack.model.capacity_ah
        else:
            self.in_ah -= discharged_as / 3600
        self.add_time(elapsed_s, view.string.soc)
        if view.step.interval and view.step.interval.full:
            self.since_full_s = 0.0
        return elapsed_s

    def add_time(self, elapsed_s: float, soc: float = math.nan) -> None:
        self.since_full_s += elapsed_s
        depths = zip(DEPTHS_SOC, self.since_below_s, strict=True)
        self.since_below_s = tuple(
            [0.0 if soc < at else since_s + elapsed_s for at, since_s in depths]
        )

    def after_restart(self, away_s: float) -> "Meter":
        load_a = self.recent_current_a if away_s <= _BRIDGED_S else 0.0
        meter = replace(branched(self), recent_current_a=load_a, running_s=0.0, last_s=math.inf)
        meter.add_time(away_s)
        return meter

    def with_totals_of(self, other: "Meter") -> "Meter":
        return replace(
            self,
            in_kwh=other.in_kwh,
            out_kwh=other.out_kwh,
            in_ah=other.in_ah,
            out_ah=other.out_ah,
            cycles=other.cycles,
        )
