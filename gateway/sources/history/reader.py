"""A history file as rows of a pack's values, in our units, with its gaps marked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from gateway.arrays import Bools, Floats
from gateway.cell.gaps import LEAST_GAP_S, unusually_long
from gateway.errors import InputError
from gateway.sources.history import rows
from gateway.sources.history.choice import Choice, choose, typical
from gateway.sources.history.series import MAX_VALUES, Found, Series, read_series
from gateway.sources.tables import physics
from gateway.sources.tables.sign import discharge_sign
from gateway.sources.tables.values import Hints, Note

_SHORTEST_ROW_S = 0.01
# Where only changes are recorded, a pack at rest is silent for long, and others for minutes.
_QUIET_LOAD_S, _QUIET_REST_S = 300.0, 12 * 3600.0
_REST_SHARE, _STILL_V = 0.02, 0.01


@dataclass(frozen=True)
class History:
    """One entry for each row, in order of time. NaN is a value that the row lacks."""

    time_s: Floats
    gap_after: Bools
    """The pack was out of sight from this row to the next."""
    current_a: Floats
    """Positive on discharge. It holds until the next row, unless there is a mean."""
    mean_ahead_a: Floats | None
    """From this row to the next, where the current was recorded more often than the voltages."""
    basis: Literal["cells", "lowest_and_highest", "pack_voltage"]
    cells_v: list[Floats]
    """For the basis `pack_voltage`, one average cell."""
    series: int
    pack_v: Floats | None
    temperatures_c: list[Floats]
    bms_soc_pct: Floats | None
    titles: dict[str, list[str]]
    """The columns that were taken, by role."""


def read_history(path: Path, hints: Hints, series: int | None, note: Note) -> History:
    """`series` is the number of cells in series, for a table without a voltage for each."""
    found = read_series(path, hints, note)
    chosen = choose(path, found, hints, note)
    series = _series_count(path, chosen, series)
    voltages = chosen.cells or [s for s in [chosen.pack_voltage] if s]
    on_change = found.is_long or _seldom_together(chosen.current, voltages)
    if on_change and not found.is_long:
        for each in (*found.series, *chosen.temperatures, *filter(None, [chosen.bms_soc])):
            known = np.isfinite(each.values)
            each.time_s, each.values = each.time_s[known], each.values[known]
    current = _net_current(chosen)
    if on_change:
        time_s, margin_s = rows.row_times(current, voltages)
        _check_size(path, len(time_s) * (len(voltages) + len(chosen.temperatures)))
    else:
        time_s, margin_s = current.time_s, 0.0
    # Of rows with one time, the last stands.
    time_s = time_s[np.diff(time_s, append=np.inf) >= _SHORTEST_ROW_S]
    time_s = time_s[np.isfinite(rows.held(current, time_s + margin_s))]
    if len(time_s) < 2:
        raise InputError(
            f"{path}: fewer than two rows have a time and a current. Check the columns, or export "
            "a longer span."
        )

    def on_rows(each: Series) -> Floats:
        values, each.values = rows.held(each, time_s + margin_s), np.empty(0)
        return values

    mean_a = rows.means_ahead(current, time_s) if on_change else None
    as_written = on_rows(current)
    pack_v = on_rows(chosen.pack_voltage) if chosen.pack_voltage else None
    cells_v = [on_rows(cell) for cell in chosen.cells]
    if not cells_v and pack_v is not None:
        cells_v = [pack_v / series]
    times = found.times._replace(seconds=time_s)
    seconds, current_a = physics.in_amps_and_seconds(
        path, times, as_written, current.unit_known, hints.capacity_ah, note
    )
    middle_v = max(cells_v[len(cells_v) // 2 :], key=lambda cell_v: np.count_nonzero(cell_v > 0))
    sign = 1
    if not chosen.discharging:
        sign = discharge_sign(path, current.name, (seconds, current_a, middle_v), hints, note)
    amps_per_unit = sign * (1 if current_a is as_written else 1e-3)
    return History(
        time_s=seconds,
        gap_after=_gaps(seconds, current_a, middle_v, on_change),
        current_a=sign * current_a + 0.0,
        mean_ahead_a=None if mean_a is None else amps_per_unit * mean_a,
        basis=chosen.basis,
        cells_v=cells_v,
        series=series,
        pack_v=pack_v,
        temperatures_c=[on_rows(sensor) for sensor in chosen.temperatures],
        bms_soc_pct=on_rows(chosen.bms_soc) if chosen.bms_soc else None,
        titles=_titles(found, chosen, sign),
    )


def _check_size(path: Path, values: int) -> None:
    if values > MAX_VALUES:
        raise InputError(
            f"{path}: its rows would hold over {MAX_VALUES:,} values. Split it, and replay the "
            "parts in turn with one --state-dir."
        )


def _seldom_together(current: Series, voltages: list[Series]) -> bool:
    """A wide table joined from separate series has blanks wherever a series had no new value."""
    fullest = max(np.isfinite(each.values).mean() for each in voltages)
    return bool(min(np.isfinite(current.values).mean(), fullest) < 0.6)


def _net_current(chosen: Choice) -> Series:
    if chosen.discharging is None:
        return chosen.current
    time_s = np.union1d(chosen.current.time_s, chosen.discharging.time_s)
    out_a, in_a = (np.abs(rows.held(each, time_s)) for each in (chosen.discharging, chosen.current))
    return replace(chosen.current, time_s=time_s, values=out_a - in_a)


def _series_count(path: Path, chosen: Choice, stated: int | None) -> int:
    pack_v = typical(chosen.pack_voltage) if chosen.pack_voltage else 0.0
    if chosen.cells:
        by_voltage = round(pack_v / float(np.median([typical(cell) for cell in chosen.cells])))
        if chosen.basis == "cells":
            if 1 < by_voltage < 0.6 * len(chosen.cells):
                raise InputError(
                    f"{path}: it has {len(chosen.cells)} cells, but {pack_v:.1f} V is that of "
                    f"{by_voltage}. If they are of several packs, name one's with --column "
                    "cells=PATTERN."
                )
            partial = by_voltage > 1.1 * len(chosen.cells)
            return by_voltage if partial else len(chosen.cells)
        if stated or by_voltage > 1:
            return stated or by_voltage
    elif pack_v < physics.HIGHEST_CELL_V:
        return 1
    elif stated and pack_v / stated < physics.HIGHEST_CELL_V:
        return stated
    about = (
        f" {pack_v:.1f} V is about {pack_v / 3.3:.0f} LFP cells, or {pack_v / 3.75:.0f} of NMC."
        if pack_v
        else ""
    )
    raise InputError(
        f"{path}: it has no voltage for each cell, so give the number of cells in series with "
        f"--series.{about}"
    )


def _gaps(time_s: Floats, current_a: Floats, cell_v: Floats, on_change: bool) -> Bools:
    gaps = unusually_long(time_s, _QUIET_LOAD_S if on_change else LEAST_GAP_S)
    if on_change:
        resting = np.abs(current_a[:-1]) <= _REST_SHARE * np.percentile(np.abs(current_a), 95)
        gaps &= ~(
            resting & (np.abs(np.diff(cell_v)) < _STILL_V) & (np.diff(time_s) < _QUIET_REST_S)
        )
    return np.append(gaps, False)


def _titles(found: Found, chosen: Choice, sign: int) -> dict[str, list[str]]:
    direction = "" if chosen.discharging else f", {'dis' * (sign > 0)}charge positive"
    taken: dict[str, Sequence[Series | None]] = {
        "cells" if chosen.basis == "cells" else "lowest and highest cell": chosen.cells,
        "voltage": [chosen.pack_voltage],
        f"current{direction}": [chosen.current, chosen.discharging],
        "temperature": chosen.temperatures,
        "soc, for comparison only": [chosen.bms_soc],
    }
    titles = {role: [each.name for each in group if each] for role, group in taken.items()}
    return {"time": [found.time_title]} | {role: names for role, names in titles.items() if names}
