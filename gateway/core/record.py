"""A battery's daily rows in; its totals, its efficiency and its rate of fade out."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from typing import Any, NamedTuple, cast

import numpy as np

from gateway.core.monitor.payloads import DayBody

_FLOWS = (
    *("energy_in_kwh", "energy_out_kwh", "stored_in_kwh", "stored_out_kwh"),
    *("charge_in_ah", "charge_out_ah"),
)
_HOURS = "hours_by_soc", "hours_by_temperature"
_PEAKS = "peak_charge_a", "peak_discharge_a"
_LEAST_CYCLES = 0.25  # each way; over less, the curve's own errors do not cancel
_LEAST_BALANCE = 0.5  # nor do they if most of the charges were not seen
_YEAR_S = 365.25 * 86_400
_LEAST_FADE_S = 14 * 86_400.0
_SETTLED_SIGMAS = 2.0  # a day whose band is this many times the usual was still learning


class Fade(NamedTuple):
    """In points of health a year. It is positive for a loss."""

    pct_per_year: float
    sigma_pct_per_year: float


def whole_days(parts: Iterable[DayBody]) -> list[DayBody]:
    """One row for each date. Of two parts that overlap, the one that saw more stands."""
    days = []
    for _, same_day in groupby(sorted(parts, key=_date), _date):
        kept: list[DayBody] = []
        for part in sorted(same_day, key=lambda part: -part["seen_h"]):
            if not any(_overlap(part, other) for other in kept):
                kept.append(part)
        days.append(total(sorted(kept, key=lambda part: part["last_time"])))
    return days


def months(days: Sequence[DayBody]) -> list[DayBody]:
    """Each as one row, whose date is the month's."""
    by_month = groupby(days, lambda day: day["date"][:7])
    return [total([*rows]) | {"date": month} for month, rows in by_month]


def total(rows: Sequence[DayBody]) -> DayBody:
    """Of rows that follow each other. The capacity and the resistance are the last one's."""
    if len(rows) == 1:
        return rows[0]
    figures = _over(rows, np.nansum, *_FLOWS, *_HOURS, "seen_h")
    figures |= _over(rows, np.fmax.reduce, *_PEAKS, "soc_max_pct")
    figures |= _over(rows, np.fmin.reduce, "soc_min_pct", "first_time")
    return cast(DayBody, {**rows[-1], **figures})


def of_bank(packs: Sequence[Sequence[DayBody]]) -> list[DayBody]:
    """The days of packs in parallel. Their peaks may not coincide, so the bank's are unknown."""
    days = []
    for _, same_day in groupby(sorted((day for pack in packs for day in pack), key=_date), _date):
        rows = [*same_day]
        figures = _over(rows, np.sum, *_FLOWS, "capacity_ah", "capacity_sigma_ah")
        figures |= _over(rows, np.mean, *_HOURS, "seen_h", "soc_min_pct", "soc_max_pct")
        figures |= _over(rows, np.mean, "capacity_pct", "capacity_sigma_pct", "resistance_pct")
        figures |= dict.fromkeys((*_PEAKS, "weakest_cell_pct"), math.nan) | {"weakest_cell": None}
        days.append(cast(DayBody, {**rows[0], **figures}))
    return days


def efficiency(row: DayBody) -> float:
    """Of a round trip: that of the charge times that of the discharge.

    Each is taken against the cells' voltage at rest, so a change in the SoC does not enter.
    """
    less_ah, more_ah = sorted([row["charge_in_ah"], row["charge_out_ah"]])
    least_ah = max(_LEAST_CYCLES * _number(row["capacity_ah"]), _LEAST_BALANCE * more_ah)
    if not (less_ah >= least_ah and row["energy_in_kwh"] and row["stored_out_kwh"]):
        return math.nan
    of_charge = row["stored_in_kwh"] / row["energy_in_kwh"]
    share = of_charge * row["energy_out_kwh"] / row["stored_out_kwh"]
    return share if share < 1 else math.nan


def fade(days: Sequence[DayBody]) -> Fade | None:
    """A straight line through the days' health.

    Their errors last for weeks, so many days know no more than two: the band is that of the ends.
    """
    columns = [(d["last_time"], d["capacity_pct"], d["capacity_sigma_pct"]) for d in days]
    table = np.array(columns, float).reshape(-1, 3)
    table = table[np.isfinite(table).all(axis=1)]
    if not len(table):
        return None
    time_s, health_pct, sigma_pct = table[table[:, 2] <= _SETTLED_SIGMAS * np.median(table[:, 2])].T
    if np.ptp(time_s) < _LEAST_FADE_S:
        return None
    years = (time_s - time_s[0]) / _YEAR_S
    slope = np.polyfit(years, health_pct, 1)[0]
    return Fade(-float(slope), float(math.hypot(sigma_pct[0], sigma_pct[-1]) / np.ptp(years)))


def _over(rows: Sequence[Any], reduce: Callable[..., Any], *keys: str) -> dict[str, Any]:
    columns = {key: np.array([row[key] for row in rows], float) for key in keys}
    return {key: reduce(column, axis=0).round(4).tolist() for key, column in columns.items()}


def _overlap(one: DayBody, other: DayBody) -> bool:
    is_same = one["first_time"] == other["first_time"]
    return is_same or (
        one["first_time"] < other["last_time"] and other["first_time"] < one["last_time"]
    )


def _date(row: DayBody) -> str:
    return row["date"]


def _number(value: float | None) -> float:
    return math.nan if value is None else value
