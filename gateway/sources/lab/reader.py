"""A cycler's export as a `Recording`, and an OCV table as a curve."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from gateway.arrays import Floats
from gateway.cell.recording import Recording
from gateway.errors import InputError
from gateway.sources.tables import physics
from gateway.sources.tables.columns import find_columns
from gateway.sources.tables.sign import discharge_sign
from gateway.sources.tables.table import Block, Columns, Table, find_table
from gateway.sources.tables.values import Hints, Note, NumberColumns, RowTimes

__all__ = ["Hints", "read_ocv_table", "read_recording"]

MAX_ROWS = 2_000_000
_MOST_UNREADABLE_SHARE = 0.5
_DISCHARGING = ("d", "dch", "dchg", "discharge")


def read_recording(path: Path, hints: Hints, note: Note) -> Recording:
    """`note` is told of everything that was assumed or skipped."""
    table = _find(path, ("time", "current", "voltage"), hints)
    roles = [r for r in ("current", "voltage", "temperature", "reference") if r in table.columns]
    numbers, row_times = NumberColumns(table, roles, hints), RowTimes(table, hints, note)
    discharging: list[bool] = []
    for block in _limited(table):
        numbers.add(block)
        row_times.add(block, numbers.mark)
        discharging += map(_says_discharge, block.cells.get("state", ()))
    times, lines = row_times.settle(dates_matter=False)
    timed = np.isfinite(times.seconds)
    if not timed.all():
        sample = f" {row_times.sample[:40]!r}" if not timed[0] else ""
        _skip(f"{path}, line {lines[~timed][0]}: cannot read the time{sample}", "time", timed, note)
    data = {role: numbers.take(role)[timed] for role in roles}
    for role in ("current", "voltage"):
        if not (readable := np.isfinite(data[role])).all():
            _skip(f"{path}, {numbers.first_bad[role]}", role, readable, note)
    time_s = times.seconds[timed]
    if len(back := np.flatnonzero(np.diff(time_s) < 0)):
        raise InputError(
            f"{path}, line {lines[timed][back[0] + 1]}: '{table.columns['time'].title}' goes "
            "back. Sort the rows, or name the test's total time with --column time=TITLE."
        )
    if times.dated and not times.epoch_seconds:
        time_s = time_s - time_s[0]
    current = data["current"]
    # Maccor can log a magnitude, with the direction in a column of its own.
    if discharging and np.nanmin(current) >= 0:
        current = np.where(np.array(discharging)[timed], -current, current)
    voltage_v = physics.in_cell_volts(path, data["voltage"], note)
    time_s, current_a = physics.in_amps_and_seconds(
        path,
        times._replace(seconds=time_s),
        current,
        numbers.unit_known("current"),
        hints.capacity_ah,
        note,
    )
    title = table.columns["current"].title
    sign = discharge_sign(path, title, (time_s, current_a, voltage_v), hints, note)
    measured_c = np.full_like(time_s, np.nan)
    if "temperature" in data and hints.temperature_c is None:
        unit_known = numbers.unit_known("temperature")
        measured_c = physics.in_celsius(path, data["temperature"], unit_known, note)
    reference = data.get("reference", np.empty(0))
    return Recording(
        name=path.name,
        time_s=time_s,
        current_a=sign * current_a + 0.0,
        voltage_v=voltage_v,
        temperature_c=_filled_c(measured_c, path, hints, note),
        reference_soc=None if np.isnan(reference).all() else _fraction(reference),
    )


def read_ocv_table(path: Path, hints: Hints, note: Note) -> tuple[Floats, Floats]:
    """SoC and voltage. Of several temperatures, the one nearest 25 degC."""
    table = _find(path, ("soc", "voltage"), hints)
    roles = [role for role in ("soc", "voltage", "temperature") if role in table.columns]
    numbers = NumberColumns(table, roles, hints)
    for block in _limited(table):
        numbers.add(block)
    data = {role: numbers.take(role) for role in roles}
    usable = np.isfinite(data["soc"] + data["voltage"])
    if not usable.all():
        note(
            f"{path}: {np.count_nonzero(~usable)} rows without a readable SoC and voltage were "
            "skipped."
        )
    if "temperature" in data and np.isfinite(apart_c := np.abs(data["temperature"] - 25)).any():
        usable &= apart_c <= np.nanmin(apart_c) + 1
    if len(np.unique(data["soc"][usable])) < 3:
        raise InputError(
            f"{path}: an OCV table needs at least three rows of SoC and voltage. Add more."
        )
    soc, groups = np.unique(_fraction(data["soc"][usable]), return_inverse=True)
    voltage_v = physics.in_cell_volts(path, data["voltage"][usable], note)
    return soc, np.bincount(groups, voltage_v) / np.bincount(groups)


def _find(path: Path, required: Sequence[str], hints: Hints) -> Table:
    def lacking(columns: Columns) -> list[str]:
        return [role for role in dict.fromkeys((*required, *hints.columns)) if role not in columns]

    return find_table(path, lambda row: find_columns(row, hints.columns), lacking, hints.columns)


def _limited(table: Table) -> Iterator[Block]:
    rows = 0
    for block in table.blocks():
        if (rows := rows + len(block.lines)) > MAX_ROWS:
            raise InputError(
                f"{table.path}: over the limit of {MAX_ROWS:,} rows. Split it, or export it at a "
                "lower rate."
            )
        yield block


def _says_discharge(state: str) -> bool:
    return state.strip().lower() in _DISCHARGING or "放电" in state


def _skip(complaint: str, role: str, readable: np.ndarray, note: Note) -> None:
    """Notes the unreadable values, or refuses the file if they are most."""
    bad = np.count_nonzero(~readable)
    if bad > _MOST_UNREADABLE_SHARE * len(readable):
        raise InputError(
            f"{complaint}, nor most others. Name the right column with --column {role}=TITLE, or "
            f"write them like {'2024-03-04 23:55:00 or 61.5' if role == 'time' else '3.25'}."
        )
    note(f"{complaint}; {bad} such {'rows' if role == 'time' else 'values'} skipped.")


def _fraction(soc: Floats) -> Floats:
    return soc / 100 if np.nanmax(soc) > 1.5 else soc


def _filled_c(measured_c: Floats, path: Path, hints: Hints, note: Note) -> Floats:
    if hints.temperature_c is not None:
        return np.full_like(measured_c, hints.temperature_c)
    known = np.isfinite(measured_c)
    if not known.any():
        note(f"{path}: no usable temperature; 25 degC is assumed (--temperature-c).")
        return np.full_like(measured_c, 25.0)
    rows = np.arange(len(measured_c))
    return np.asarray(np.interp(rows, rows[known], measured_c[known]))
