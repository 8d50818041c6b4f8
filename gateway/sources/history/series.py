"""A history file as named series of values, whether it has a column or a row for each value."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gateway.arrays import Floats
from gateway.errors import InputError
from gateway.sources.history.names import QUANTITIES, Guess, guess
from gateway.sources.tables.columns import Column, find_columns, places_titled
from gateway.sources.tables.numbers import NumberReader
from gateway.sources.tables.sheet import Row
from gateway.sources.tables.table import Block, Columns, Table, find_table
from gateway.sources.tables.titles import UNIT_SPELLINGS, fold, fold_unit
from gateway.sources.tables.values import (
    Hints,
    Note,
    NumberColumns,
    RowTimes,
    mark_of,
    number_reader,
)
from gateway.sources.times.column import Times

MAX_ROWS, MAX_VALUES = 5_000_000, 30_000_000
_MOST_NAMES = 10_000
_VOLTAGE_ROLES = {"cells", "voltage", "lowest"}
_VALUE = re.compile(r"state|value|mean|last|wert")
_NAME = re.compile(r"entity(id)?|statisticid|field|name|sensor|signal|metric|topic|tags|variable")
_UNIT = re.compile(r"unit(ofmeasurement)?(str)?")
_NOT_A_TAG = re.compile(r"result|table|start|stop|domain|host|friendlyname|source|")


@dataclass
class Series:
    """Values are in our units where `unit_known`, and NaN where there was none."""

    name: str
    guess: Guess
    time_s: Floats
    values: Floats
    unit_known: bool


@dataclass
class Found:
    series: list[Series]
    """All that might be of use. Those of a wide table share one `time_s`, in order of time."""
    times: Times
    time_title: str
    is_long: bool
    other_names: list[str]


def read_series(path: Path, hints: Hints, note: Note) -> Found:
    def lacking(columns: Columns) -> list[str]:
        roles = {key.partition(" ")[0] for key in columns}
        is_long = "value" in roles
        needs = {
            "time": "time" in roles,
            "current": is_long or bool(roles & {"current", "discharging"}),
            "cells": is_long or bool(roles & _VOLTAGE_ROLES),
        }
        return [role for role, met in needs.items() if not met]

    table = find_table(path, lambda row: _recognise(row, hints), lacking, hints.columns)
    return (_read_long if "value" in table.columns else _read_wide)(table, hints, note)


def _recognise(header: Row, hints: Hints) -> Columns:
    """A wide table's keys are a role and a place. A long one's are `value`, `name N` and `unit`."""
    stated = {role: title for role, title in hints.columns.items() if role == "time"}
    timing = {r: c for r, c in find_columns(header, stated).items() if r in ("time", "date")}
    if "time" not in timing:
        return {}
    taken = {column.place for column in timing.values()}
    wide = {
        f"{found.role} {place}": Column.at(header, place, QUANTITIES[found.role])
        for place, title in enumerate(header)
        if place not in taken and (found := guess(title.strip(), hints.columns))
    }
    has_current = any(key.startswith(("current", "discharging")) for key in wide)
    return timing | (wide if has_current else _long_columns(header, taken) or wide)


def _long_columns(header: Row, taken: set[int]) -> Columns:
    def titled(pattern: re.Pattern[str]) -> list[int]:
        return [place for place, title in enumerate(header) if pattern.fullmatch(fold(title))]

    values, names, units = titled(_VALUE), titled(_NAME), titled(_UNIT)
    if not values or not names:
        return {}
    # In InfluxDB every other column is a tag, and may be what tells one cell from another.
    if places_titled(header, "_measurement"):
        skipped = {*taken, *values, *units, *titled(_NOT_A_TAG)}
        names = [place for place in range(len(header)) if place not in skipped]
    places = {"value": values[0]} | {f"name {place}": place for place in names}
    places |= {"unit": units[0]} if units else {}
    return {key: Column(place, header[place].strip(), "soc", "") for key, place in places.items()}


def _limited(table: Table, values_a_row: int) -> Iterator[Block]:
    rows = 0
    for block in table.blocks():
        rows += len(block.lines)
        if rows > MAX_ROWS or rows * values_a_row > MAX_VALUES:
            raise InputError(
                f"{table.path}: over the limit of {MAX_ROWS:,} rows or {MAX_VALUES:,} values. "
                "Split it, and replay the parts in turn with one --state-dir."
            )
        yield block


def _settle(table: Table, row_times: RowTimes, note: Note) -> tuple[Times, np.ndarray]:
    """The times, and the rows that have one, in order of time."""
    times, lines = row_times.settle(dates_matter=True)
    timed = np.isfinite(times.seconds)
    if not timed.all():
        complaint = f"{table.path}, line {lines[~timed][0]}: cannot read the time"
        if timed.mean() < 0.5:
            raise InputError(
                f"{complaint}, nor most others (the first is {row_times.sample[:40]!r}). Name the "
                "right column with --column time=TITLE."
            )
        note(f"{complaint}; {np.count_nonzero(~timed)} such rows skipped.")
    return times, np.argsort(times.seconds, kind="stable")[: np.count_nonzero(timed)]


def _read_wide(table: Table, hints: Hints, note: Note) -> Found:
    keys = [key for key in table.columns if key not in ("time", "date")]
    numbers, row_times = NumberColumns(table, keys, hints), RowTimes(table, hints, note)
    for block in _limited(table, len(keys)):
        numbers.add(block)
        row_times.add(block, numbers.mark)
    times, order = _settle(table, row_times, note)
    _refuse_restarts(table, times.seconds, times.dated)
    time_s, series = times.seconds[order], []
    for key in keys:
        title = table.columns[key].title
        if found := guess(title, hints.columns):
            values = numbers.take(key)[order]
            series.append(Series(title, found, time_s, values, numbers.unit_known(key)))
    return Found(series, times, table.columns["time"].title, False, table.header)


def _refuse_restarts(table: Table, time_s: Floats, dated: bool) -> None:
    """Dated rows can be sorted. Sorting a clock that starts again would shuffle its trips."""
    steps_s = np.diff(time_s[np.isfinite(time_s)])
    forward_s, back_s = steps_s[steps_s > 0].sum(), -steps_s[steps_s < 0].sum()
    if not dated and min(forward_s, back_s) > 0.1 * max(forward_s, back_s):
        raise InputError(
            f"{table.path}: '{table.columns['time'].title}' goes back. Sort the rows, or name a "
            "column of dates with --column time=TITLE."
        )


def _read_long(table: Table, hints: Hints, note: Note) -> Found:
    keys = [key for key in table.columns if key.startswith(("name", "unit"))]
    titles = [table.columns[key].title for key in keys]
    row_times, first_row, mark = RowTimes(table, hints, note), 0, ""
    names: dict[tuple[str, ...], str] = {}
    readers: dict[str, tuple[Guess, NumberReader]] = {}
    parts: dict[str, list[tuple[np.ndarray, Floats]]] = defaultdict(list)
    for block in _limited(table, 1):
        mark = mark or mark_of(block, ["value"])
        row_times.add(block, mark)
        rows_by_tags = defaultdict(list)
        for row, tags in enumerate(zip(*(block.cells[key] for key in keys), strict=True)):
            rows_by_tags[tags].append(row)
        for tags, rows in rows_by_tags.items():
            if tags not in names:
                name = names[tags] = _name(titles, tags)
                if name not in readers and (found := guess(name, hints.columns)):
                    column = Column.at([name], 0, QUANTITIES[found.role])
                    readers[name] = found, number_reader(table, column, hints, mark)
            if (name := names[tags]) in readers:
                values = readers[name][1].read([block.cells["value"][row] for row in rows])
                parts[name].append((first_row + np.array(rows), values))
        first_row += len(block.lines)
        if len(names) > _MOST_NAMES:
            raise InputError(
                f"{table.path}: over the limit of {_MOST_NAMES:,} series. Export fewer."
            )
    times, _ = _settle(table, row_times, note)
    series = []
    for name, (found, reader) in readers.items():
        places, values = map(np.concatenate, zip(*parts.pop(name), strict=True))
        time_s = times.seconds[places]
        order = np.argsort(time_s, kind="stable")[: np.isfinite(time_s).sum()]
        series.append(Series(name, found, time_s[order], values[order], reader.unit_known))
    return Found(series, times, table.columns["time"].title, True, sorted(set(names.values())))


def _name(titles: list[str], tags: tuple[str, ...]) -> str:
    """One title from a row's tags. Home Assistant gives InfluxDB the unit as the measurement."""
    parts, unit = [], ""
    for title, tag in zip(titles, map(str.strip, tags), strict=True):
        is_unit = any(fold_unit(tag) in spellings for spellings in UNIT_SPELLINGS.values())
        if _UNIT.fullmatch(fold(title)) or (is_unit and fold(title) in ("measurement", "name")):
            unit = tag
        elif tag.isdecimal():
            parts.append(f"{title} {tag}")
        elif tag != "value":
            parts.append(re.sub(r"domain=\w+,?|entity_id=", "", tag))
    return " ".join(filter(None, parts)).replace("/", " ") + (f" ({unit})" if unit else "")
