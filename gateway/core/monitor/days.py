"""A row for each calendar day, from the steps of that day. Time without readings is in none."""

import math
from bisect import bisect
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gateway.core.monitor.payloads import SOC_BINS, TEMPERATURE_EDGES_C, DayBody
from gateway.core.monitor.view import View
from gateway.core.values.part import Part

_DAY_S = 86_400


class Standing(NamedTuple):
    """How the pack stood when it was last looked at."""

    capacity_ah: float = math.nan
    capacity_sigma_ah: float = math.nan
    capacity_pct: float = math.nan
    capacity_sigma_pct: float = math.nan
    resistance_pct: float = math.nan
    weakest_cell: int | None = None
    weakest_cell_pct: float = math.nan


@dataclass
class Day(Part):
    """Each pair is of charge and then of discharge. Times are Unix times."""

    number: int
    """Of local days since 1970."""
    first_s: float
    last_s: float
    seen_s: float = 0.0
    energy_kwh: list[float] = field(default_factory=lambda: [0.0, 0.0])
    at_rest_kwh: list[float] = field(default_factory=lambda: [0.0, 0.0])
    """The same charge at the voltage that the cells have at rest."""
    charge_ah: list[float] = field(default_factory=lambda: [0.0, 0.0])
    peak_a: list[float] = field(default_factory=lambda: [0.0, 0.0])
    lowest_soc: float = math.inf
    highest_soc: float = -math.inf
    by_soc_s: list[float] = field(default_factory=lambda: [0.0] * SOC_BINS)
    by_temperature_s: list[float] = field(
        default_factory=lambda: [0.0] * (len(TEMPERATURE_EDGES_C) + 1)
    )
    standing: Standing = field(default_factory=Standing)

    @staticmethod
    def number_at(view: View, wall_s: float) -> int:
        return int((wall_s + view.pack.utc_offset_s(wall_s)) // _DAY_S)

    def add(self, view: View, wall_s: float) -> None:
        snapshot = view.snapshot
        seen_s = snapshot.sample.elapsed_s.item(0) - snapshot.sample.asleep_s.item(0)
        soc = view.string.soc
        self.last_s = wall_s
        self.seen_s += seen_s
        if moved_ah := abs(snapshot.discharged_as) / 3600:
            way = snapshot.discharged_as > 0
            self.charge_ah[way] += moved_ah
            self.energy_kwh[way] += abs(view.discharged_kwh)
            if view.discharged_kwh and not math.isnan(soc):
                rest_v = view.series * float(np.interp(soc, *view.model.rest_curve))
                self.at_rest_kwh[way] += moved_ah * rest_v / 1000
        way = snapshot.current_a > 0
        self.peak_a[way] = max(self.peak_a[way], abs(snapshot.current_a))
        if not math.isnan(soc):
            self.lowest_soc = min(self.lowest_soc, soc)
            self.highest_soc = max(self.highest_soc, soc)
            self.by_soc_s[min(int(soc * SOC_BINS), SOC_BINS - 1)] += seen_s
        if not math.isnan(temperature_c := view.seen.mean_sensor_c):
            self.by_temperature_s[bisect(TEMPERATURE_EDGES_C, temperature_c)] += seen_s

    def body(self) -> DayBody:
        standing = self.standing
        unknown = 0.0 if self.lowest_soc <= self.highest_soc else math.nan
        return {
            "date": str(np.datetime64(self.number, "D")),
            "first_time": round(self.first_s, 3),
            "last_time": round(self.last_s, 3),
            "seen_h": round(self.seen_s / 3600, 3),
            "energy_in_kwh": round(self.energy_kwh[0], 4),
            "energy_out_kwh": round(self.energy_kwh[1], 4),
            "stored_in_kwh": round(self.at_rest_kwh[0], 4),
            "stored_out_kwh": round(self.at_rest_kwh[1], 4),
            "charge_in_ah": round(self.charge_ah[0], 3),
            "charge_out_ah": round(self.charge_ah[1], 3),
            "peak_charge_a": round(self.peak_a[0], 2),
            "peak_discharge_a": round(self.peak_a[1], 2),
            "soc_min_pct": round(100 * self.lowest_soc + unknown, 1),
            "soc_max_pct": round(100 * self.highest_soc + unknown, 1),
            "hours_by_soc": [round(each / 3600, 3) for each in self.by_soc_s],
            "hours_by_temperature": [round(each / 3600, 3) for each in self.by_temperature_s],
            "capacity_ah": round(standing.capacity_ah, 3),
            "capacity_sigma_ah": round(standing.capacity_sigma_ah, 3),
            "capacity_pct": round(standing.capacity_pct, 1),
            "capacity_sigma_pct": round(standing.capacity_sigma_pct, 1),
            "resistance_pct": round(standing.resistance_pct, 1),
            "weakest_cell": standing.weakest_cell,
            "weakest_cell_pct": round(standing.weakest_cell_pct, 1),
        }


def standing_of(view: View, resistance: float) -> Standing:
    estimate = view.step.estimate
    weakest = int(np.where(estimate.known, estimate.capacity_ah, np.inf).argmin())
    has_cells = view.snapshot.basis == "cells" and not math.isnan(view.health[0])
    weakest_pct = 100 * estimate.capacity_ah.item(weakest) / view.pack.model.capacity_ah
    return Standing(
        view.string.capacity_ah,
        view.capacity_sigma_ah,
        100 * view.health[0],
        100 * view.health[1],
        100 * resistance,
        weakest + 1 if has_cells else None,
        weakest_pct if has_cells else math.nan,
    )
