"""What the user says of a table, and its rows' times, taken block by block."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from gateway.core.arrays import Ints
from gateway.inputs.tables.columns import TIME_OF_DAY
from gateway.inputs.tables.numbers import NumberReader, decimal_mark
from gateway.inputs.tables.signals import unknown_unit
from gateway.inputs.tables.table import Block, Table
from gateway.inputs.tables.times.column import TimeColumn, Times, are_stamps
from gateway.inputs.tables.times.units import EXCEL_EPOCH_DAYS, TimeHint, in_excel_range
from gateway.inputs.tables.titles import split_title
from gateway.inputs.units import UNIT_SPELLINGS
from gateway.inputs.vocabulary import fold

Note = Callable[[str], None]

_SAMPLED_CELLS = 4000
_NOT_UNITS = re.compile(r"utc|gmt|local|epoch|unix|")
_DAY_COUNT = re.compile(r"(\d{5})([.,]0*)?")
_DATE_TITLE = re.compile(r"date|datum|日期")


@dataclass(frozen=True)
class Hints:
    """What the user says about the files, where recognising it fails."""

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    current_positive: str | None = None
    temperature_c: float | None = None
    capacity_ah: float | None = None
    """Where it is known, currents and times are checked against it."""
    battery: str | None = None
    """Which of a history's batteries is meant."""
    rows: str | None = None
    """What a history's rows are: `instants`, `means-before` or `means-after`."""
    time_zone: ZoneInfo | None = None
    """Of a history's times that have none."""
    one_battery: bool = False
    """All the files are of the same battery, whatever their names."""


def mark_of(block: Block, keys: Sequence[str]) -> str:
    """The decimal mark of these columns."""
    stride = 1 + len(block.lines) * len(keys) // _SAMPLED_CELLS
    return decimal_mark(cell for key in keys for cell in block.cells[key][::stride])


class RowTimes:
    """The time and line of each row, from the `time` column and a `date` column beside it."""

    def __init__(self, table: Table, hints: Hints, note: Note) -> None:
        self._table = table
        self._column = table.columns["time"]
        self._hint = TimeHint.parse(hints.units.get("time"), UNIT_SPELLINGS["time"])
        self._times = TimeColumn(f"{table.file}: '{self._column.title}'", self._hint, note)
        self._numbers: NumberReader | None = None
        self._with_date = self._written = False
        self._lines: list[Ints] = []
        self.sample = ""
        """The first row's time, as written."""

    def add(self, block: Block, mark: str) -> None:
        cells = block.cells["time"]
        if self._numbers is None:
            self._numbers = NumberReader("time", None, mark)
            self.sample = cells[0]
            self._written = are_stamps(cells)
            self._with_date = self._written and self._has_date_apart(block)
        if self._with_date:
            cells = list(map(_joined, block.cells["date"], cells))
        self._times.add(cells, self._numbers.read)
        self._lines.append(np.array(block.lines))

    def _has_date_apart(self, block: Block) -> bool:
        dates = block.cells.get("date", [""])[:20]
        times = block.cells["time"][:20]
        return (
            bool(re.fullmatch(TIME_OF_DAY, split_title(self._column.title, "time").name))
            and ":" not in "".join(_joined(day, "") for day in dates)
            and are_stamps([_joined(d, t) for d, t in zip(dates, times, strict=False) if d.strip()])
        )

    @property
    def is_certain(self) -> bool:
        return self._times.is_certain

    def settle(self, dates_matter: bool) -> tuple[Times, Ints]:
        """Of the rows since the last call."""
        written = self._column.unit
        unit = UNIT_SPELLINGS["time"].get(written)
        if not (unit or self._hint.unit or self._written or _NOT_UNITS.fullmatch(written)):
            raise unknown_unit(self._table.file, self._column.title, "time", written)
        if self._numbers and self._numbers.unit_known:
            unit = "s"
        titled_date = bool(_DATE_TITLE.search(fold(self._column.title)))
        lines = np.concatenate(self._lines)
        self._lines = []
        return self._times.settle(unit, titled_date, dates_matter), lines


def _joined(day: str, clock: str) -> str:
    """A spreadsheet may give the date as its own count of days, or with a time of midnight."""
    if (count := _DAY_COUNT.fullmatch(day.strip())) and in_excel_range(int(count[1])):
        day = str(date(1970, 1, 1) + timedelta(int(count[1]) - EXCEL_EPOCH_DAYS))
    return f"{day.removesuffix(' 00:00:00')} {clock}"
