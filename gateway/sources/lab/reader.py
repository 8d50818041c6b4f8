"""A cycler's export as a `Recording`, and an OCV table as a curve."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gateway.arrays import Floats
from gateway.cell.polarity import discharge_is_positive
from gateway.cell.recording import Recording
from gateway.errors import InputError
from gateway.sources.lab.table import Table, find_table

_MOST_UNREADABLE_SHARE = 0.5
_HIGHEST_CELL_V = 6.0
_DISCHARGING = ("d", "dch", "dchg", "discharge")

Note = Callable[[str], None]


@dataclass(frozen=True)
class Hints:
    """What the user says about the files, where recognising it fails."""

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    current_positive: str | None = None
    temperature_c: float | None = None


def read_recording(path: Path, hints: Hints, note: Note) -> Recording:
    """`note` is told of everything that was assumed or skipped."""
    table = find_table(path, ("time", "current", "voltage"), hints.columns)
    data = table.read(("time", "current", "voltage", "temperature", "reference"), hints.units)
    timed = np.isfinite(data["time"])
    for role in ("time", "current", "voltage"):
        bad = np.flatnonzero(np.isnan(data[role]) & (timed | (role == "time")))
        if len(bad):
            text = (
                f"{path}, line {table.lines[bad[0]]}: cannot read the {role} "
                f"{table.cells[role][bad[0]][:40]!r}"
            )
            if len(bad) > _MOST_UNREADABLE_SHARE * len(timed):
                raise InputError(
                    f"{text}, nor most others. Name the right column with --column {role}=TITLE."
                )
            note(f"{text}; {len(bad)} such {'rows' if role == 'time' else 'values'} skipped.")
    if len(back := np.flatnonzero(np.diff(data["time"][timed]) < 0)):
        raise InputError(
            f"{path}, line {np.array(table.lines)[timed][back[0] + 1]}: "
            f"'{table.columns['time'].title}' goes "
            "back. Sort the rows, or name the test's total time with --column time=TITLE."
        )
    current_a = _signed(data["current"], table)[timed]
    data = {role: column[timed] for role, column in data.items()}
    voltage_v = _cell_volts(data["voltage"], path, note)
    sign = _sign(table, data["time"], current_a, voltage_v, hints, note)
    reference = data.get("reference")
    return Recording(
        name=path.name,
        time_s=data["time"],
        current_a=sign * current_a + 0.0,
        voltage_v=voltage_v,
        temperature_c=_temperature_c(data, path, hints, note),
        reference_soc=None
        if reference is None or np.isnan(reference).all()
        else _fraction(reference),
    )


def read_ocv_table(path: Path, hints: Hints, note: Note) -> tuple[Floats, Floats]:
    """SoC and voltage. Of several temperatures, the one nearest 25 degC."""
    data = find_table(path, ("soc", "voltage"), hints.columns).read(
        ("soc", "voltage", "temperature"), hints.units
    )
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
    voltage_v = _cell_volts(data["voltage"][usable], path, note)
    return soc, np.bincount(groups, voltage_v) / np.bincount(groups)


def _fraction(soc: Floats) -> Floats:
    return soc / 100 if np.nanmax(soc) > 1.5 else soc


def _signed(current_a: Floats, table: Table) -> Floats:
    """Maccor can log a magnitude, with the direction in a column of its own."""
    if "state" not in table.columns or np.nanmin(current_a) < 0:
        return current_a
    discharging = np.array([cell.strip().lower() in _DISCHARGING for cell in table.cells["state"]])
    return np.where(discharging, -current_a, current_a)


def _cell_volts(voltage: Floats, path: Path, note: Note) -> Floats:
    typical = abs(float(np.nanmedian(voltage)))
    if 1000 <= typical <= 1000 * _HIGHEST_CELL_V:
        note(f"{path}: voltages near {typical:.0f} are read as millivolts.")
        return voltage / 1000
    if not 0.02 < typical < _HIGHEST_CELL_V:
        raise InputError(
            f"{path}: a voltage of {typical:.4g} V is not that of one cell. "
            "Check --column voltage=TITLE and --unit voltage=UNIT."
        )
    return voltage


def _sign(
    table: Table, time_s: Floats, current_a: Floats, voltage_v: Floats, hints: Hints, note: Note
) -> int:
    seen = discharge_is_positive(time_s, current_a, voltage_v)
    if hints.current_positive:
        positive = hints.current_positive == "discharge"
        if seen is not None and seen != positive:
            note(
                f"{table.path}: the voltage's response contradicts --current-positive "
                f"{hints.current_positive}."
            )
    elif seen is not None:
        positive = seen
    else:
        # Cyclers count charge as positive; our own files do not.
        positive = table.columns["current"].title.lower() == "current_a"
        if np.nanmax(np.abs(current_a)) > 0:
            taken = "discharge" if positive else "charge"
            note(
                f"{table.path}: the current's sign does not show; {taken} is taken as positive "
                "(--current-positive)."
            )
    return 1 if positive else -1


def _temperature_c(data: dict[str, Floats], path: Path, hints: Hints, note: Note) -> Floats:
    time_s = data["time"]
    if hints.temperature_c is not None:
        return np.full_like(time_s, hints.temperature_c)
    measured_c = data.get("temperature", np.full_like(time_s, np.nan))
    known = (measured_c > -60) & (measured_c < 120)
    if not known.any():
        note(f"{path}: no usable temperature; 25 degC is assumed (--temperature-c).")
        return np.full_like(time_s, 25.0)
    rows = np.arange(len(time_s))
    return np.asarray(np.interp(rows, rows[known], measured_c[known]))
