"""A table's time column, taken in blocks of text and settled as seconds once all is seen."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats
from gateway.errors import InputError
from gateway.sources.times import units
from gateway.sources.times.stamps import DATE_ORDERS, DAY_S, is_compact_date, parse_stamp
from gateway.sources.times.units import UNIT_NAMES, TimeHint

_HOUR_S = 3600.0
_SAMPLED_CELLS = 200
_LATEST_S = 1e11


class Times(NamedTuple):
    seconds: Floats
    """NaN where a cell is no time."""
    dated: bool
    """They count from 1970."""
    unit_assumed: bool = False
    """Plain numbers, with nothing to say that they are seconds."""
    epoch_seconds: bool = False
    """The table itself has these very numbers."""


def are_stamps(cells: Sequence[str]) -> bool:
    """Whether most cells are dates, times of day or durations, and not plain numbers."""
    sample = [cell for cell in cells[:_SAMPLED_CELLS] if cell.strip()]
    count = 0
    for cell in sample:
        with suppress(ValueError):
            if is_compact_date(cell) or not _is_number(cell):
                parse_stamp(cell)
                count += 1
    return 2 * count > len(sample)


def _is_number(cell: str) -> bool:
    """Also a grouped one such as 1,234.5, but not a date such as 4.3.2024."""
    if cell.count(".") == 2 and "," not in cell and len(cell.split(".")[1]) < 3:
        return False
    return cell.strip().lstrip("-").replace(",", "").replace(".", "").isdecimal()


class TimeColumn:
    """`source` names the file and column in messages; `note` is told what was assumed."""

    def __init__(self, source: str, hint: TimeHint, note: Callable[[str], None]) -> None:
        self._source, self._hint, self._note = source, hint, note
        self._written: bool | None = None
        self._blocks: list[Floats] = []
        self._days: list[np.ndarray] = []
        self._day_numbers: dict[tuple[float, ...] | None, int] = {None: 0}
        self._two_parts = 0

    def add(self, cells: Sequence[str], numbers: Callable[[Sequence[str]], Floats]) -> None:
        """`numbers` reads the cells if they are plain numbers."""
        if self._written is None:
            self._written = are_stamps(cells)
        if not self._written:
            self._blocks.append(numbers(cells))
            return
        clock_s, days = np.full(len(cells), np.nan), np.zeros(len(cells), np.int32)
        known = self._day_numbers
        for row, cell in enumerate(cells):
            try:
                clock_s[row], midnights_s, two_parts = parse_stamp(cell)
            except ValueError:
                continue
            days[row] = known.setdefault(midnights_s, len(known))
            self._two_parts += two_parts
        self._blocks.append(clock_s)
        self._days.append(days)

    def settle(self, titled_unit: str | None, titled_date: bool, dates_matter: bool) -> Times:
        """The title may give a unit, or say that the numbers are dates."""
        values = np.concatenate(self._blocks)
        if not np.isfinite(values).any():
            return Times(values, False)
        if not self._written:
            times = self._from_numbers(values, titled_unit, titled_date)
        elif _runs_across_dates(values, days := np.concatenate(self._days)):
            times = Times(values, False)
        elif 2 * np.count_nonzero(days) > np.isfinite(values).sum():
            times = Times(self._from_dates(values, days, dates_matter), True)
        else:
            times = Times(self._from_clock(np.where(days == 0, values, np.nan)), False)
        times.seconds[np.abs(times.seconds) > _LATEST_S] = np.nan
        return times

    def _from_numbers(self, values: Floats, titled_unit: str | None, titled_date: bool) -> Times:
        known = values[np.isfinite(values)]
        typical, unit = float(np.median(known)), self._hint.unit
        epoch = units.epoch_unit(typical)
        if self._hint.deltas:
            values = np.where(np.isnan(values), np.nan, np.nancumsum(values))
            return Times(units.in_seconds(values, unit or titled_unit or "s"), False)
        # Many exports title any epoch time as seconds.
        if not unit and epoch and titled_unit in (None, "s"):
            unit = epoch
            if unit != "s":
                self._note(f"{self._source} is read as {UNIT_NAMES[unit]} since 1970.")
        unit = unit or titled_unit or self._unit_from_steps(known, titled_date)
        if unit == "d" and units.in_excel_range(typical):
            return Times(((values - units.EXCEL_EPOCH_DAYS) * DAY_S).round(3), True)
        seconds = units.in_seconds(values, unit or "s")
        return Times(seconds, bool(unit) and unit == epoch, not unit, unit == epoch == "s")

    def _unit_from_steps(self, known: Floats, titled_date: bool) -> str | None:
        coarser, steps = units.coarser_units(known), np.abs(np.diff(known))
        step = float(np.median(steps[steps > 0])) if steps.any() else 1.0
        if units.in_excel_range(known[0]) and (titled_date or "d" in coarser or step < 9e-4):
            self._note(f"{self._source} is read as a spreadsheet's days.")
            return "d"
        if coarser:
            raise units.undecided(self._source, f"its steps are {step:.4g}", ["s", *coarser])
        return None

    def _from_clock(self, clock_s: Floats) -> Floats:
        """Durations, or times of day that pass midnight."""
        known = np.isfinite(clock_s)
        if 2 * self._two_parts > known.sum():
            clock_s = clock_s * self._two_part_scale(clock_s[known])
        steps_s = np.diff(clock_s[known], prepend=clock_s[known][:1])
        # A spreadsheet shows a time as minutes and seconds, and then saves only those.
        lap_s = _HOUR_S if np.nanmax(clock_s) < _HOUR_S else DAY_S
        laps = (steps_s < -lap_s + max(_usual_step_s(steps_s) * 3, 5)) & (steps_s > -lap_s)
        if laps.any():
            self._note(
                f"{self._source} starts again every {lap_s / _HOUR_S:g} h; it is counted on."
            )
            clock_s[known] += lap_s * laps.cumsum()
        return clock_s

    def _two_part_scale(self, clock_s: Floats) -> float:
        if self._hint.unit:
            return 60 if self._hint.unit == "h" else 1
        if clock_s[0] > 60 and clock_s.max() < 24 * 60:
            raise InputError(
                f"{self._source} may be hours:minutes (--unit time=h) or minutes:seconds "
                "(--unit time=min). Say which."
            )
        self._note(f"{self._source} is read as minutes:seconds (--unit time=h for hours:minutes).")
        return 1

    def _from_dates(self, clock_s: Floats, days: np.ndarray, dates_matter: bool) -> Floats:
        midnights_s = np.array([day or (np.nan,) * 3 for day in self._day_numbers]).T
        orders = [self._hint.date_order] if self._hint.date_order else DATE_ORDERS
        readings = {o: midnights_s[DATE_ORDERS.index(o)][days] + clock_s for o in orders}
        most = max(np.isfinite(seconds).sum() for seconds in readings.values())
        readings = {o: s for o, s in readings.items() if np.isfinite(s).sum() == most}
        return self._without_clock_changes(self._choose(readings, dates_matter))

    def _choose(self, readings: dict[str, Floats], dates_matter: bool) -> Floats:
        """The order in which the rows run on across midnight, or else the only sensible one."""
        steps_s = {o: np.diff(s[np.isfinite(s)]) for o, s in readings.items()}
        travel_s = {order: float(np.abs(steps).sum()) for order, steps in steps_s.items()}
        # Among equals, a year first in two digits is the rarest.
        best = min(readings, key=lambda order: (round(travel_s[order]), order == "ymd"))
        for order, seconds in readings.items():
            if np.array_equal(seconds, readings[best], equal_nan=True):
                continue
            differ = np.abs(steps_s[order] - steps_s[best]) > 1
            both = " or ".join(f"{_span(readings[o])} (--unit time={o})" for o in (best, order))
            if not differ.any():
                if dates_matter:
                    self._note(f"{self._source} may span {both}; the first is taken.")
            elif np.abs(steps_s[best][differ]).min() > max(
                _HOUR_S, 3 * _usual_step_s(steps_s[best])
            ) and _turns(steps_s[order]) <= _turns(steps_s[best]):
                raise InputError(f"{self._source} may span {both}. Say which.")
        return readings[best]

    def _without_clock_changes(self, seconds: Floats) -> Floats:
        """Local time repeats an hour in the autumn, at night."""
        known = np.flatnonzero(np.isfinite(seconds))
        steps_s = np.diff(seconds[known])
        usual_s = _usual_step_s(steps_s)
        ordered = np.count_nonzero(steps_s < 0) <= 1 + np.abs(steps_s).sum() / (365 * DAY_S)
        at_night = seconds[known[1:]] % DAY_S < 4 * _HOUR_S
        repeats = (steps_s < 0) & (np.abs(steps_s + _HOUR_S - usual_s) <= usual_s) & at_night
        if ordered and repeats.any() and seconds[known[-1]] > seconds[known[0]] - _HOUR_S:
            self._note(f"{self._source} repeats an hour, which is taken as the end of summer time.")
            seconds[known[1:]] += _HOUR_S * repeats.cumsum()
        return seconds


def _usual_step_s(steps_s: Floats) -> float:
    return float(np.median(steps_s[steps_s > 0])) if (steps_s > 0).any() else 0.0


def _runs_across_dates(clock_s: Floats, days: np.ndarray) -> bool:
    """Whether the clock takes no notice of midnight, being a test's own time beside a date."""
    known = np.isfinite(clock_s) & (days > 0)
    steps_s = np.diff(clock_s[known])
    at_midnight_s = steps_s[np.diff(days[known]) != 0]
    longest_s = min(2 * _usual_step_s(steps_s), 120)
    usual = (at_midnight_s > 0) & (at_midnight_s <= longest_s)
    return bool(0 < len(usual) < len(steps_s) / 2 and usual.all() and (steps_s >= 0).all())


def _turns(steps_s: Floats) -> int:
    """How many steps go against the direction of the rest."""
    return int(min((steps_s < 0).sum(), (steps_s > 0).sum()))


def _span(seconds: Floats) -> str:
    first, last = (
        datetime.fromtimestamp(float(np.clip(edge_s, 0, _LATEST_S / 4)), UTC).date()
        for edge_s in (np.nanmin(seconds), np.nanmax(seconds))
    )
    return str(first) if first == last else f"{first} to {last}"
