"""A cycler's export as a `Recording`, and an OCV table as a curve."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.errors import InputError
from gateway.core.values.recording import Recording
from gateway.inputs.tables import physics
from gateway.inputs.tables.columns import clock_columns, signal_columns, titled_column
from gateway.inputs.tables.folders import table_files
from gateway.inputs.tables.naming.batteries import Battery, choose_battery
from gateway.inputs.tables.naming.devices import Signal, by_device
from gateway.inputs.tables.naming.names import QUANTITIES, Measure, measure
from gateway.inputs.tables.sheet import Row, is_past
from gateway.inputs.tables.sign import Evidence, directed, discharge_sign, refuse_unsigned
from gateway.inputs.tables.signals import SignalReader
from gateway.inputs.tables.table import Columns, Table, find_table
from gateway.inputs.tables.times import summer
from gateway.inputs.tables.times.column import Times
from gateway.inputs.tables.values import Hints, Note, RowTimes, mark_of

__all__ = ["Hints", "read_ocv_table", "read_recording"]

MAX_ROWS = 2_000_000
_MOST_UNREADABLE_SHARE = 0.5


class _Columns:
    """All of a table's columns that name a quantity, in our units, and its reference SoC."""

    def __init__(self, table: Table, hints: Hints, row_times: RowTimes | None) -> None:
        self._path = table.file
        self._readers = {}
        for key, column in table.columns.items():
            title, label, unit = heading = column.heading()
            found = (
                Measure("soc", unit)
                if key == "reference"
                else measure(title, hints.columns, unit, label)
            )
            if found and key not in ("time", "date"):
                self._readers[key] = SignalReader(heading, found, hints.units.get(found.quantity))
        self._keys = [key for key in self._readers if key != "reference"]
        self._blocks: dict[str, list[Floats]] = {key: [] for key in self._readers}
        self._first_bad: dict[str, tuple[int, str]] = {}
        mark = ""
        rows = 0
        for block in table.blocks():
            if is_past(
                MAX_ROWS, rows := rows + len(block.lines), table.file.position, table.file.size
            ):
                raise InputError(
                    f"{table.file}: over the limit of {MAX_ROWS:,} rows. Split it, or export it at "
                    "a lower rate."
                )
            mark = mark or mark_of(block, [key for key in block.cells if key != "date"])
            if row_times:
                row_times.add(block, mark)
            for key, reader in self._readers.items():
                self._blocks[key].append(values := reader.read(block.cells[key], mark))
                if key not in self._first_bad and len(bad := np.flatnonzero(~np.isfinite(values))):
                    self._first_bad[key] = block.lines[bad[0]], block.cells[key][bad[0]][:40]
        self.candidates = [self._readers[key].candidate() for key in self._keys]

    def values(self, signal: Signal) -> Floats:
        return self._take(self._keys[signal.place])

    def reference(self) -> Floats | None:
        return self._take("reference") if "reference" in self._readers else None

    def complaint(self, signal: Signal, role: str) -> str:
        line, cell = self._first_bad.get(self._keys[signal.place], (0, ""))
        return f"{self._path}, line {line}: cannot read the {role} {cell!r}"

    def _take(self, key: str) -> Floats:
        self._readers[key].check_unit(self._path)
        values = np.concatenate(self._blocks[key])
        return np.where(np.isinf(values), np.nan, values)


def read_recording(path: Path, hints: Hints, note: Note) -> Recording:
    """`note` is told of everything that was assumed or skipped."""
    table = _find(path, ("time", "current", "voltage"), hints)
    row_times = RowTimes(table, hints, note)
    columns = _Columns(table, hints, row_times)
    times, timed = _ordered_times(table, row_times, note)
    battery = choose_battery(path, columns.candidates, hints.columns, table.header)
    voltage = _cell_voltage(path, battery)
    flow = battery.flow[0]
    amounts = _net_flow(columns, battery)[timed]
    voltage_v = columns.values(voltage)[timed]
    for role, signal, values in (("current", flow, amounts), ("voltage", voltage, voltage_v)):
        if not (readable := np.isfinite(values)).all():
            _skip(columns.complaint(signal, role), role, readable, note)
    voltage_v = physics.in_cell_volts(path, voltage_v, note)
    if battery.by_power:
        amounts = amounts / np.where(voltage_v > 0, voltage_v, np.nan)
    ticks_a_second, per_amp = physics.divisors(
        path, times, amounts, flow.unit_known, hints.capacity_ah, note
    )
    evidence = Evidence(times.seconds / ticks_a_second, amounts / per_amp, voltage_v)
    sign = 1
    if len(battery.flow) == 1 and not (battery.direction and battery.direction.unit_known):
        refuse_unsigned(path, flow.title, evidence, hints, note)
        sign = discharge_sign(path, flow.title, evidence, hints, note, may_assume=True)
    measured_c = np.full_like(voltage_v, np.nan)
    if battery.temperatures and hints.temperature_c is None:
        sensor = max(battery.temperatures, key=lambda signal: signal.name.rank)
        conversion = physics.celsius_conversion(path, sensor.values, sensor.unit_known, note)
        measured_c = physics.in_celsius(columns.values(sensor)[timed], conversion)
    reference = np.empty(0) if (stated := columns.reference()) is None else stated[timed]
    return Recording(
        name=path.name,
        time_s=evidence.time_s,
        current_a=sign * evidence.current_a + 0.0,
        voltage_v=voltage_v,
        temperature_c=_filled_c(measured_c, path, hints, note),
        reference_soc=None if np.isnan(reference).all() else _fraction(reference),
    )


def read_ocv_table(path: Path, hints: Hints, note: Note) -> tuple[Floats, Floats]:
    """SoC and voltage. Of several temperatures, the one nearest 25 degC."""
    columns = _Columns(_find(path, ("soc", "voltage"), hints), hints, None)
    signals = [s for each in by_device(columns.candidates, hints.columns).values() for s in each]
    data = {
        QUANTITIES.get(signal.name.role, "voltage"): columns.values(signal)
        for signal in sorted(signals, key=lambda signal: (signal.name.rank, -signal.place))
    }
    too_few = InputError(
        f"{path}: an OCV table needs at least three rows of SoC and voltage. Add more."
    )
    if not {"soc", "voltage"} <= data.keys():
        raise too_few
    usable = np.isfinite(data["soc"] + data["voltage"])
    if not usable.all():
        note(
            f"{path}: {np.count_nonzero(~usable)} rows without a readable SoC and voltage were "
            "skipped."
        )
    if "temperature" in data and np.isfinite(apart_c := np.abs(data["temperature"] - 25)).any():
        usable &= apart_c <= np.nanmin(apart_c) + 1
    if len(np.unique(data["soc"][usable])) < 3:
        raise too_few
    soc, groups = np.unique(_fraction(data["soc"][usable]), return_inverse=True)
    voltage_v = physics.in_cell_volts(path, data["voltage"][usable], note)
    return soc, np.bincount(groups, voltage_v) / np.bincount(groups)


def _find(path: Path, required: Sequence[str], hints: Hints) -> Table:
    def recognise(header: Row) -> Columns:
        columns = clock_columns(header, hints.columns)
        if "time" in required and not columns:
            return {}
        if reference := titled_column(header, "reference", hints.columns):
            columns["reference"] = reference
        taken = {column.place for column in columns.values()}
        return columns | signal_columns(header, hints.columns, taken)

    def lacking(columns: Columns) -> list[str]:
        found = {c.quantity if key.startswith("signal") else key for key, c in columns.items()}
        found |= {"current"} if "power" in found else set()
        return [role for role in dict.fromkeys((*required, *hints.columns)) if role not in found]

    file, *others = table_files([path])
    if others:
        raise InputError(f"{path}: it holds {len(others) + 1} files. Unzip it, and name each test.")
    return find_table(file, recognise, lacking, hints.columns)


def _ordered_times(table: Table, row_times: RowTimes, note: Note) -> tuple[Times, np.ndarray]:
    """The times, and which rows have one."""
    times, lines = row_times.settle(dates_matter=False)
    path = table.file
    timed = np.isfinite(times.seconds)
    if not timed.all():
        sample = f" {row_times.sample[:40]!r}" if not timed[0] else ""
        _skip(f"{path}, line {lines[~timed][0]}: cannot read the time{sample}", "time", timed, note)
    time_s = written_s = times.seconds[timed]
    if times.local:
        changes = summer.find_changes(
            time_s.min(), time_s.max(), lambda a, b: [written_s[(a <= written_s) & (written_s < b)]]
        )
        time_s = summer.without_changes(time_s, changes, time_s[:, None])
        for change in changes:
            note(f"{path}: its clock {change}")
    if len(back := np.flatnonzero(np.diff(time_s) < 0)):
        raise InputError(
            f"{path}, line {lines[timed][back[0] + 1]}: '{table.columns['time'].title}' goes "
            "back. Sort the rows, or name the test's total time with --column time=TITLE."
        )
    start_s = time_s[0] if times.dated and not times.epoch_seconds else 0.0
    return times._replace(seconds=time_s - start_s), timed


def _cell_voltage(path: Path, battery: Battery) -> Signal:
    single = battery.cells[0] if len(battery.cells) == 1 else None
    found = [signal for signal in (battery.voltage, battery.average, single) if signal]
    if not found:
        raise InputError(f"{path}: it has several cells. Name one with --column voltage=TITLE.")
    return max(found, key=lambda signal: (signal.name.rank, -signal.place))


def _net_flow(columns: _Columns, battery: Battery) -> Floats:
    """Maccor can log a size, with the direction in a column of its own."""
    first, *others = map(columns.values, battery.flow)
    if battery.direction:
        return directed(first, columns.values(battery.direction), battery.direction)
    return np.abs(np.nan_to_num(others[0])) - np.abs(np.nan_to_num(first)) if others else first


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
