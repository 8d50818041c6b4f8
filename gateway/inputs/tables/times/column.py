"""A table's time column, taken in blocks of text and settled as seconds once all is seen."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.errors import InputError
from gateway.inputs.tables.times import packed, units
from gateway.inputs.tables.times.stamps import (
    DATE_ORDERS,
    DAY_S,
    has_zone,
    is_compact_date,
    parse_stamp,
)
from gateway.inputs.tables.times.units import UNIT_NAMES, TimeHint

_HOUR_S = 3600.0
_SAMPLED_CELLS = 200
_LATEST_S = 1e11
_ISO_LINES = re.compile(r"(?:\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?Z?\n)*+")


class Times(NamedTuple):
    seconds: Floats
    """NaN where a cell is no time."""
    dated: bool
    """They count from 1970."""
    unit_assumed: bool = False
    """Plain numbers, with nothing to say that they are seconds."""
    epoch_seconds: bool = False
    """The table itself has these very numbers."""
    local: bool = False
    """Dated with no zone, so that they may follow summer time."""
    of_day: bool = False
    """Times of day, with no date."""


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
        self._source = source
        self._hint = hint
        self._note = note
        self._written: bool | None = None
        self._blocks: list[Floats] = []
        self._days: list[np.ndarray] = []
        self._day_numbers: dict[tuple[float, ...] | None, int] = {None: 0}
        self._two_parts = 0
        self._zoned = False

    def add(self, cells: Sequence[str], numbers: Callable[[Sequence[str]], Floats]) -> None:
        """`numbers` reads the cells if they are plain numbers."""
        if self._written is None:
            self._written = are_stamps(cells)
            self._zoned = any(map(has_zone, cells[:_SAMPLED_CELLS]))
        if not self._written:
            self._blocks.append(numbers(cells))
            return
        clock_s, days = self._read_iso(cells) or self._read_stamps(cells)
        self._blocks.append(clock_s)
        self._days.append(days)

    def _read_iso(self, cells: Sequence[str]) -> tuple[Floats, np.ndarray] | None:
        """The commonest spelling, read all at once."""
        text = "\n".join(cells) + "\n"
        if not _ISO_LINES.fullmatch(text):
            return None
        try:
            moments = np.array(text.replace("Z", "").split("\n")[:-1], "datetime64[us]")
        except ValueError:
            return None
        day, clock_us = np.divmod(moments.astype(np.int64), int(DAY_S) * 10**6)
        dates, places = np.unique(day, return_inverse=True)
        known = self._day_numbers
        numbers = [known.setdefault((DAY_S * each,) * 3, len(known)) for each in dates.tolist()]
        return clock_us / 1e6, np.array(numbers, np.int32)[places]

    def _read_stamps(self, cells: Sequence[str]) -> tuple[Floats, np.ndarray]:
        clock_s = np.full(len(cells), np.nan)
        days = np.zeros(len(cells), np.int32)
        known = self._day_numbers
        for row, cell in enumerate(cells):
            try:
                clock_s[row], midnights_s, two_parts = parse_stamp(cell)
            except ValueError:
                continue
            days[row] = known.setdefault(midnights_s, len(known))
            self._two_parts += two_parts
        return clock_s, days

    @property
    def is_certain(self) -> bool:
        """Whether the cells so far can be settled without those to come."""
        if not self._written:
            return not (self._hint.deltas or self._packed_layout(self._blocks[0]))
        midnights_s = np.array([day for day in self._day_numbers if day]).reshape(-1, 3).T
        possible = {tuple(order_s) for order_s in midnights_s if np.isfinite(order_s).all()}
        return bool(midnights_s.size) and (len(possible) == 1 or bool(self._hint.date_order))

    def settle(self, titled_unit: str | None, titled_date: bool, dates_matter: bool) -> Times:
        """The cells since the last call, read as the earlier ones were.

        The title may give a unit, or say that the numbers are dates.
        """
        values = np.concatenate(self._blocks)
        days = np.concatenate(self._days or [np.empty(0)])
        self._blocks = []
        self._days = []
        if not np.isfinite(values).any():
            return Times(values, False)
        if self._written and _lacks_half_days(values, days):
            raise InputError(
                f"{self._source} goes from 12:59 to 1:00 with no AM or PM. Export it with them, "
                "or with a 24-hour clock."
            )
        if not self._written and (layout := self._packed_layout(values)):
            times = self._from_packed(values, layout)
        elif not self._written:
            times = self._from_numbers(values, titled_unit, titled_date)
        elif _runs_across_dates(values, days):
            times = Times(values, False)
        elif 2 * np.count_nonzero(days) > np.isfinite(values).sum():
            times = Times(self._from_dates(values, days, dates_matter), True, local=not self._zoned)
        else:
            times = Times(self._from_clock(np.where(days == 0, values, np.nan)), False, of_day=True)
        times.seconds[np.abs(times.seconds) > _LATEST_S] = np.nan
        return times

    def _packed_layout(self, values: Floats) -> str | None:
        if self._hint.packed or self._hint.unit or self._hint.deltas:
            return self._hint.packed
        return packed.packed_layout(values)

    def _from_packed(self, values: Floats, layout: str) -> Times:
        if layout == "hhmm" and not self._hint.packed:
            raise InputError(
                f"{self._source} may be hours and minutes (--unit time=hhmm), minutes and seconds "
                "(--unit time=hhmmss) or seconds (--unit time=s). Say which."
            )
        if not self._hint.packed:
            self._note(f"{self._source} is read as the digits {layout} (--unit time=s if not).")
        seconds = packed.unpacked(values, layout)
        if "dd" not in layout and np.isfinite(seconds).any():
            return Times(self._from_clock(seconds), False, of_day=True)
        return Times(seconds, "yy" in layout, local="yy" in layout)

    def _from_numbers(self, values: Floats, titled_unit: str | None, titled_date: bool) -> Times:
        known = values[np.isfinite(values)]
        typical = float(np.median(known))
        unit = self._hint.unit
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
        self._hint = self._hint._replace(unit=unit or "s")
        if unit == "d" and units.in_excel_range(typical):
            return Times(((values - units.EXCEL_EPOCH_DAYS) * DAY_S).round(3), True, local=True)
        seconds = units.in_seconds(values, unit or "s")
        return Times(seconds, bool(unit) and unit == epoch, not unit, unit == epoch == "s")

    def _unit_from_steps(self, known: Floats, titled_date: bool) -> str | None:
        coarser = units.coarser_units(known)
        steps = np.abs(np.diff(known))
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
                f"{self._source} starts again every {lap_s / _HOUR_S:g} h; its laps are added up."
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
        order = self._choose(readings, dates_matter)
        self._hint = self._hint._replace(date_order=order)
        return np.asarray(readings[order])

    def _choose(self, readings: dict[str, Floats], dates_matter: bool) -> str:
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
        return best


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


def _lacks_half_days(clock_s: Floats, days: np.ndarray) -> bool:
    """Whether all hours are 1 to 12, and the clock jumps between those two within a date."""
    known = np.isfinite(clock_s)
    hours = clock_s[known] // _HOUR_S
    jumps = (np.abs(np.diff(hours)) == 11) & (np.diff(days[known]) == 0)
    return bool(hours.min() == 1 and hours.max() == 12 and jumps.any() and _turns(np.diff(hours)))


def _turns(steps_s: Floats) -> int:
    """How many steps go against the direction of the rest."""
    return int(min((steps_s < 0).sum(), (steps_s > 0).sum()))


def _span(seconds: Floats) -> str:
    first, last = (
        datetime.fromtimestamp(float(np.clip(edge_s, 0, _LATEST_S / 4)), UTC).date()
        for edge_s in (np.nanmin(seconds), np.nanmax(seconds))
    )
    return str(first) if first == last else f"{first} to {last}"
