"""Which of a history's series are the pack's, from their names and their values."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from gateway.errors import InputError, suggest
from gateway.sources.history.names import QUANTITIES, STATED, family, natural_order
from gateway.sources.history.series import Found, Series
from gateway.sources.tables import physics
from gateway.sources.tables.values import Hints, Note

_LOWEST_CELL_V = 0.9
_LEAF_SPY_CELL = re.compile(r"CP\d+", re.IGNORECASE)


@dataclass
class Choice:
    basis: Literal["cells", "lowest_and_highest", "pack_voltage"]
    cells: list[Series]
    """In volts; empty where the basis is the pack's voltage."""
    pack_voltage: Series | None
    current: Series
    """With the table's own sign."""
    discharging: Series | None
    """If there is one, `current` is the charging current, and both are magnitudes."""
    temperatures: list[Series]
    bms_soc: Series | None


def choose(path: Path, found: Found, hints: Hints, note: Note) -> Choice:
    by_role: dict[str, list[Series]] = defaultdict(list)
    for series in found.series:
        if np.isfinite(series.values).any() or series.guess.role == "cells":
            by_role[series.guess.role].append(series)
    for role, pattern in hints.columns.items():
        if role in QUANTITIES and not by_role[role]:
            raise InputError(
                f"{path}: --column {role}={pattern} matches nothing that has numbers. "
                + suggest(pattern, found.other_names)
            )
    current, discharging = _best(path, "current", by_role["current"]), None
    if current is None and by_role["charging"] and by_role["discharging"]:
        current, discharging = (
            _best(path, "current", by_role[r]) for r in ("charging", "discharging")
        )
    if current is None:
        raise _missing(path, found, "battery current", "current=TITLE")

    pack_voltage = _pack_voltage(path, by_role["voltage"])
    basis: Literal["cells", "lowest_and_highest", "pack_voltage"] = "cells"
    # Naming the lowest cell says that the single cells are not wanted.
    overruled = "cells" not in hints.columns and "lowest" in hints.columns
    cells = [] if overruled else _cells(path, by_role["cells"])
    if not cells:
        extremes = [_best(path, r, _as_cells(by_role[r])) for r in ("lowest", "highest")]
        basis, cells = "lowest_and_highest", [series for series in extremes if series]
        if len(cells) < 2:
            basis, cells = "pack_voltage", []
    if not cells and pack_voltage is None:
        raise _missing(path, found, "voltage", "cells='PATTERN*' or --column voltage=TITLE")
    return Choice(
        basis,
        cells,
        pack_voltage,
        current,
        discharging,
        []
        if hints.temperature_c is not None
        else _temperatures(path, by_role["temperature"], note),
        _bms_soc(by_role["soc"]),
    )


def typical(series: Series) -> float:
    """The median size, leaving out the zeros that stand for no reading."""
    sizes = np.abs(series.values[np.isfinite(series.values) & (series.values != 0)])
    return float(np.median(sizes[:: 1 + len(sizes) // 5000])) if len(sizes) else 0.0


def _missing(path: Path, found: Found, what: str, flag: str) -> InputError:
    names = ", ".join(name.strip()[:60] for name in found.other_names[:20])
    return InputError(f"{path}: found no {what} among {names}. Name it with --column {flag}.")


def _highest_ranked(candidates: list[Series]) -> list[Series]:
    best = max((series.guess.rank for series in candidates), default=0)
    return [series for series in candidates if series.guess.rank == best]


def _best(path: Path, role: str, candidates: list[Series]) -> Series | None:
    best = _highest_ranked(candidates)
    if len(best) > 1:
        names = " or ".join(f"'{series.name}'" for series in best[:5])
        raise InputError(
            f"{path}: the {role} may be {names}. Say which with --column {role}=TITLE."
        )
    return best[0] if best else None


def _as_cells(candidates: list[Series]) -> list[Series]:
    """Those whose values are a cell's, in volts."""
    cells = []
    for series in candidates:
        size = typical(series)
        # Whole numbers below six are the numbers of cells, not their voltages.
        numbers = size < physics.HIGHEST_CELL_V and not (series.values % 1 > 0).any()
        for per_volt in (1, 1000):
            if _LOWEST_CELL_V < size / per_volt < physics.HIGHEST_CELL_V and not numbers:
                # Leaf Spy marks a cell that is being balanced with a minus.
                marked = _LEAF_SPY_CELL.fullmatch(series.name)
                series.values = (np.abs(series.values) if marked else series.values) / per_volt
                cells.append(series)
    return cells


def _cells(path: Path, candidates: list[Series]) -> list[Series]:
    """The largest family of names. A cell that reads nonsense keeps its place in the string."""
    sound = {id(series) for series in _as_cells(candidates)}
    families: dict[str, list[Series]] = defaultdict(list)
    for series in candidates:
        families["" if series.guess.rank == STATED else family(series.name)].append(series)
    usable = {}
    for name, members in families.items():
        members.sort(key=lambda series: natural_order(series.name))
        # A BMS with room for more cells reports zero for those that are not there.
        while members and not typical(members[-1]):
            members.pop()
        if 2 * sum(id(series) in sound for series in members) > len(members):
            usable[name] = members
    if not usable and "" in families:
        raise InputError(
            f"{path}: --column cells matches no cell's voltage. Check it, and --unit voltage=UNIT."
        )
    most = max(map(len, usable.values()), default=0)
    largest = [name for name, members in usable.items() if len(members) == most]
    if len(largest) > 1:
        raise InputError(
            f"{path}: the cells may be {' or '.join(map(repr, largest[:5]))}. Say which with "
            "--column cells=PATTERN."
        )
    return usable[largest[0]] if largest else []


def _pack_voltage(path: Path, candidates: list[Series]) -> Series | None:
    """Of equal names the highest, since the others are a 12 V battery's or an average cell's."""
    for series in candidates:
        if not series.unit_known and typical(series) > 1500:
            series.values = series.values / 1000
    candidates = [series for series in candidates if typical(series) > _LOWEST_CELL_V]
    highest_v = max(map(typical, candidates), default=0.0)
    alike = [s for s in _highest_ranked(candidates) if typical(s) > 0.5 * highest_v]
    return max(alike or candidates, key=typical, default=None)


def _temperatures(path: Path, candidates: list[Series], note: Note) -> list[Series]:
    """Leaf Spy writes each sensor twice, in two units."""
    sensors: dict[str, Series] = {}
    ranks = [series.guess.rank for series in candidates]
    for series in candidates:
        if series.guess.rank >= min(max(ranks), 1):
            values = physics.in_celsius(path, series.values, series.unit_known, note)
            if np.isfinite(values).any():
                sensors[re.sub(r"[ _(\[°]+[CF][)\]]?$", "", series.name)] = replace(
                    series, values=values
                )
    return list(sensors.values())


def _bms_soc(candidates: list[Series]) -> Series | None:
    """In percent. Leaf Spy counts in ten-thousandths of one."""
    for series in _highest_ranked(candidates)[:1]:
        top = float(np.nanmax(series.values))
        for scale in (100, 1, 1e-4):
            if top * scale <= 110 and (scale >= 1 or top > 10_000):
                return replace(series, values=series.values * scale)
    return None
