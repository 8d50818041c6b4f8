"""The unit of times that are plain numbers, from their size and their spacing."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats, Ints
from gateway.core.errors import InputError
from gateway.inputs.tables.times.packed import LAYOUTS
from gateway.inputs.tables.times.stamps import DATE_ORDERS, DAY_S

SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": DAY_S}
UNIT_NAMES = {
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
    "min": "minutes",
    "h": "hours",
    "d": "days",
}
EXCEL_EPOCH_DAYS = 25_569
"""1 January 1970 as a spreadsheet counts it."""

_TICKS = ("s", "ms", "us", "ns")
_EPOCH_RANGE_S = (6e8, 4.2e9)
_EXCEL_RANGE_DAYS = (32_000, 60_000)
_MESSAGE_PERIOD_RANGE_S = (0.002, 60.0)
_SHORTEST_FRAME_S = 40e-6


class TimeHint(NamedTuple):
    """What `--unit time=...` says. Its words may be joined, as in delta-ms."""

    unit: str | None = None
    date_order: str | None = None
    deltas: bool = False
    packed: str | None = None

    @classmethod
    def parse(cls, text: str | None, unit_spellings: dict[str, str]) -> "TimeHint":
        hint = cls()
        for word in filter(None, (text or "").lower().split("-")):
            if word == "delta":
                hint = hint._replace(deltas=True)
            elif word in LAYOUTS:
                hint = hint._replace(packed=word)
            elif word in DATE_ORDERS:
                hint = hint._replace(date_order=word)
            elif word in unit_spellings:
                hint = hint._replace(unit=unit_spellings[word])
            else:
                known = ", ".join([*SECONDS_IN, "delta", *DATE_ORDERS, *LAYOUTS])
                raise InputError(f"--unit time={text}: not understood. Give one of {known}.")
        return hint


def in_seconds(values: Floats, unit: str) -> Floats:
    """Small units are divided out, which keeps whole milliseconds exact."""
    seconds = SECONDS_IN[unit]
    return values / round(1 / seconds) if seconds < 1 else values * seconds


def undecided(source: object, evidence: str, units: Iterable[str]) -> InputError:
    choices = " or ".join(f"{UNIT_NAMES[unit]} (--unit time={unit})" for unit in units)
    return InputError(f"{source}: {evidence}, so the time unit may be {choices}. Say which.")


def epoch_unit(value: float) -> str | None:
    """The unit in which this is a time since 1970 that falls in our era."""
    low_s, high_s = _EPOCH_RANGE_S
    return next((unit for unit in _TICKS if low_s < value * SECONDS_IN[unit] < high_s), None)


def in_excel_range(value: float) -> bool:
    return _EXCEL_RANGE_DAYS[0] < value < _EXCEL_RANGE_DAYS[1]


def coarser_units(values: Floats) -> list[str]:
    """The units in which steps such as 0.0166667, which are odd as seconds, are whole seconds."""
    steps = np.abs(np.diff(values))
    steps = steps[steps > 0]

    def whole(multiples: Floats) -> bool:
        return bool(
            np.mean((np.abs(multiples - multiples.round()) < 0.02) & (multiples > 0.5)) > 0.9
        )

    if len(steps) < 5 or np.median(steps) > 0.09 or whole(steps * 1000):
        return []
    return [unit for unit in ("min", "h", "d") if whole(steps * SECONDS_IN[unit])]


def look_like_deltas(values: Floats) -> bool:
    """Whether each is the time since the one before: they are small, and they get nowhere."""
    if len(values) < 8 or values.min() < 0 or np.median(values) > 10:
        return False
    half = len(values) // 2
    if np.mean(values[half : 2 * half] > values[:half]) > 0.75:
        return False
    steps = np.diff(values[1:])
    if not steps.any():
        return bool(values[0] == 0 and values[1] % 1)
    return bool(np.count_nonzero(steps < 0) > 0.1 * np.count_nonzero(steps))


def bus_unit(source: object, ticks: Floats, can_id: Ints, usual: str | None) -> str:
    """The unit in which a log's messages repeat at a rate that buses have.

    `usual` is the unit that the format normally has. It stands unless the rate rules it out.
    """
    fractional = bool((ticks % 1).any())
    dated = epoch_unit(abs(ticks[0]))
    if dated == "s" and fractional:
        return "s"
    order = np.lexsort((ticks, can_id))
    by_message = np.split(ticks[order], np.flatnonzero(np.diff(can_id[order])) + 1)
    # In coarse stamps most intervals are 0, and only their mean shows the period.
    periods = [
        np.median(intervals) or intervals.mean()
        for intervals in map(np.diff, by_message)
        if intervals.any()
    ]
    period = float(np.median(periods)) if periods else 0.0
    low_s, high_s = _MESSAGE_PERIOD_RANGE_S
    units = [unit for unit in _TICKS if low_s <= period * SECONDS_IN[unit] <= high_s]
    if dated and (dated in units or (dated != "s" and not units)):
        return usual if usual and usual in units else dated
    usual = usual or ("s" if fractional or not units else None)
    if usual and (usual in units or not units):
        return usual
    steps = np.diff(np.unique(ticks))
    units = [u for u in units if np.median(steps) * SECONDS_IN[u] >= _SHORTEST_FRAME_S] or units
    if len(units) > 1:
        raise undecided(source, f"its messages repeat every {period:g} ticks", units)
    return units[0]
