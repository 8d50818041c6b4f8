"""A table's columns as arrays in our units, converted block by block to keep memory small."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta

import numpy as np

from gateway.arrays import Floats, Ints
from gateway.errors import InputError
from gateway.sources.tables.columns import TIME_OF_DAY, Column
from gateway.sources.tables.numbers import NumberReader, decimal_mark
from gateway.sources.tables.table import Block, Table
from gateway.sources.tables.titles import CONVERSIONS, UNIT_SPELLINGS, fold, fold_unit, split_title
from gateway.sources.times.column import TimeColumn, Times, are_stamps
from gateway.sources.times.units import EXCEL_EPOCH_DAYS, TimeHint, in_excel_range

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


def mark_of(block: Block, keys: Sequence[str]) -> str:
    """The decimal mark of these columns."""
    stride = 1 + len(block.lines) * len(keys) // _SAMPLED_CELLS
    return decimal_mark(cell for key in keys for cell in block.cells[key][::stride])


def number_reader(table: Table, column: Column, hints: Hints, mark: str) -> NumberReader:
    quantity = column.quantity
    written = fold_unit(hints.units.get(quantity, column.unit))
    unit = UNIT_SPELLINGS[quantity].get(written)
    if written and not unit and (quantity in ("current", "voltage") or quantity in hints.units):
        raise _unknown_unit(table, column, written)
    return NumberReader(quantity, unit, mark)


def _unknown_unit(table: Table, column: Column, unit: str) -> InputError:
    return InputError(
        f"{table.path}: column '{column.title}' has the unknown unit '{unit}'. "
        f"Give --unit {column.quantity}=UNIT, one of {', '.join(CONVERSIONS[column.quantity])}."
    )


class RowTimes:
    """The time and line of each row, from the `time` column and a `date` column beside it."""

    def __init__(self, table: Table, hints: Hints, note: Note) -> None:
        self._table, self._column = table, table.columns["time"]
        self._hint = TimeHint.parse(hints.units.get("time"), UNIT_SPELLINGS["time"])
        self._times = TimeColumn(f"{table.path}: '{self._column.title}'", self._hint, note)
        self._numbers: NumberReader | None = None
        self._with_date = self._written = False
        self._lines: list[Ints] = []
        self.sample = ""
        """The first row's time, as written."""

    def add(self, block: Block, mark: str) -> None:
        cells = block.cells["time"]
        if self._numbers is None:
            self._numbers, self.sample = NumberReader("time", None, mark), cells[0]
            self._written = are_stamps(cells)
            self._with_date = self._written and self._has_date_apart(block)
        if self._with_date:
            cells = list(map(_joined, block.cells["date"], cells))
        self._times.add(cells, self._numbers.read)
        self._lines.append(np.array(block.lines))

    def _has_date_apart(self, block: Block) -> bool:
        dates, times = block.cells.get("date", [""])[:20], block.cells["time"][:20]
        return (
            bool(re.fullmatch(TIME_OF_DAY, split_title(self._column.title, "time").name))
            and ":" not in "".join(_joined(day, "") for day in dates)
            and are_stamps([_joined(d, t) for d, t in zip(dates, times, strict=False) if d.strip()])
        )

    def settle(self, dates_matter: bool) -> tuple[Times, Ints]:
        written = self._column.unit
        unit = UNIT_SPELLINGS["time"].get(written)
        if not (unit or self._hint.unit or self._written or _NOT_UNITS.fullmatch(written)):
            raise _unknown_unit(self._table, self._column, written)
        if self._numbers and self._numbers.unit_known:
            unit = "s"
        titled_date = bool(_DATE_TITLE.search(fold(self._column.title)))
        return self._times.settle(unit, titled_date, dates_matter), np.concatenate(self._lines)


def _joined(day: str, clock: str) -> str:
    """A spreadsheet may give the date as its own count of days, or with a time of midnight."""
    if (count := _DAY_COUNT.fullmatch(day.strip())) and in_excel_range(int(count[1])):
        day = str(date(1970, 1, 1) + timedelta(int(count[1]) - EXCEL_EPOCH_DAYS))
    return f"{day.removesuffix(' 00:00:00')} {clock}"


class NumberColumns:
    """Collects the table's columns of these keys, and remembers a bad cell of each."""

    def __init__(self, table: Table, keys: Sequence[str], hints: Hints) -> None:
        self._table, self._hints = table, hints
        self._blocks: dict[str, list[Floats]] = {key: [] for key in keys}
        self._readers: dict[str, NumberReader] = {}
        self.mark = "."
        self.first_bad: dict[str, str] = {}

    def add(self, block: Block) -> None:
        if not self._readers:
            self.mark = mark_of(block, [*self._blocks, *({"time"} & block.cells.keys())])
            for key in self._blocks:
                column = self._table.columns[key]
                self._readers[key] = number_reader(self._table, column, self._hints, self.mark)
        for key, reader in self._readers.items():
            self._blocks[key].append(values := reader.read(block.cells[key]))
            if key not in self.first_bad and len(bad := np.flatnonzero(np.isnan(values))):
                line, cell = block.lines[bad[0]], block.cells[key][bad[0]]
                self.first_bad[key] = f"line {line}: cannot read the {key} {cell[:40]!r}"

    def take(self, key: str) -> Floats:
        """Each column can be taken once."""
        return np.concatenate(self._blocks.pop(key))

    def unit_known(self, key: str) -> bool:
        return self._readers[key].unit_known
