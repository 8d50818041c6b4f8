"""How a battery is loaded, averaged over the charge that it gives and not over time."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.core.model.rest import NO_CURRENT_C
from gateway.core.values.part import Part

_WINDOW_SOC = 0.04  # a knee is about this wide, so the highest peak within it ends the discharge
_RECENT_SOC = 0.3
_USUAL_SOC = 3.0
_DRAW_SOC = 0.15  # an hour of a drive, or a third of a night
_DRAW_S = 86_400.0
_DATASHEET_C = 0.2  # the load at which capacities are stated
_NO_LAGS = (0.0,) * 4


class Load(NamedTuple):
    """The current, and its lags by `BRANCH_TAU_S`."""

    mean_a: tuple[float, ...] = _NO_LAGS
    """Weighted by the current, so that they give the losses."""
    peak_a: tuple[float, ...] = _NO_LAGS
    """At the worst moment of a window."""
    temperature_c: float = 0.0
    seen_soc: float = 0.0

    def then(self, later: "Load", memory_soc: float) -> "Load":
        seen_soc = self.seen_soc * math.exp(-later.seen_soc / memory_soc) + later.seen_soc
        share = later.seen_soc / seen_soc

        def blended(old: tuple[float, ...], new: tuple[float, ...]) -> tuple[float, ...]:
            return tuple(a + share * (b - a) for a, b in zip(old, new, strict=True))

        return Load(
            blended(self.mean_a, later.mean_a),
            blended(self.peak_a, later.peak_a),
            self.temperature_c + share * (later.temperature_c - self.temperature_c),
            seen_soc,
        )


@dataclass
class Loads(Part):
    """Braking within a discharge belongs to it. A charge does not."""

    recent: Load = field(default_factory=Load)
    usual: Load = field(default_factory=Load)
    charge_as: float = 0.0
    """Of the open window; likewise the next two."""
    sums_a2s: list[float] = field(default_factory=lambda: [*_NO_LAGS])
    peak_a: tuple[float, ...] = _NO_LAGS

    def add(
        self, discharged_as: float, lags_a: tuple[float, ...], temperature_c: float, rated_ah: float
    ) -> None:
        if lags_a[2] <= 0:
            return
        self.charge_as = max(self.charge_as + discharged_as, 0.0)
        for place, lag_a in enumerate(lags_a):
            self.sums_a2s[place] += discharged_as * lag_a
        if sum(lags_a) > sum(self.peak_a):
            self.peak_a = lags_a
        window_soc = self.charge_as / 3600 / rated_ah
        if window_soc < _WINDOW_SOC:
            return
        mean_a = tuple(each / self.charge_as for each in self.sums_a2s)
        window = Load(mean_a, self.peak_a, temperature_c, window_soc)
        self.recent = self.recent.then(window, _RECENT_SOC)
        self.usual = self.usual.then(window, _USUAL_SOC)
        self.charge_as = 0.0
        self.sums_a2s = [*_NO_LAGS]
        self.peak_a = _NO_LAGS

    def expected(self, temperature_c: float, rated_ah: float) -> tuple[Load, Load]:
        """The recent load at this temperature, and the usual one. At first, a datasheet's."""
        if self.recent.seen_soc:
            return self.recent._replace(temperature_c=temperature_c), self.usual
        steady_a = (_DATASHEET_C * rated_ah,) * len(_NO_LAGS)
        first = Load(steady_a, steady_a, temperature_c)
        return first, first


@dataclass
class Draw(Part):
    """The mean current while the battery is not being charged, for the time that is left."""

    charge_as: float = 0.0
    time_s: float = 0.0

    def add(self, discharged_as: float, elapsed_s: float, capacity_ah: float) -> None:
        kept = math.exp(
            -abs(discharged_as) / (3600 * _DRAW_SOC * capacity_ah) - elapsed_s / _DRAW_S
        )
        self.charge_as = kept * self.charge_as + discharged_as
        self.time_s = kept * self.time_s + elapsed_s

    @property
    def current_a(self) -> float:
        return self.charge_as / self.time_s if self.charge_as > 0 else math.nan

    def time_left_s(self, left_ah: float, recent_a: float, capacity_ah: float) -> float:
        """NaN unless the battery is being discharged."""
        is_drawn = min(self.current_a, recent_a) > NO_CURRENT_C * capacity_ah and recent_a > 0
        return 3600 * max(left_ah, 0.0) / self.current_a if is_drawn else math.nan
