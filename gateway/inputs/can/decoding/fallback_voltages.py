"""Readings in; the same out, with the best voltages that the bus has in the place of its cells.

Where no cell is sent, the lowest and highest stand in as the first two, and where those are not
sent, the pack voltage. The pack's description, and so its stored state, stay as configured.
"""

import math
from dataclasses import replace
from typing import get_args

import numpy as np

from gateway.core.values.description import Basis
from gateway.core.values.findings import Verdict
from gateway.core.values.readings import Readings, Role
from gateway.inputs.can.decoding.mapped import Clue
from gateway.inputs.can.decoding.mapping import Mapping
from gateway.inputs.can.decoding.series import SeriesFinder

_WAIT_S = 2.5
_PAIRED_WITHIN_S = 65.0
_CELLS = Role.CELL, Role.REFUSED_CELL
_CLUES = Role.CLUE, Role.REFUSED_CLUE
_WATCHED = *_CELLS, Role.CURRENT, Role.PACK_VOLTAGE, Role.BMS_SOC, *_CLUES
_Row = tuple[Role, int, float]


class FallbackVoltages:
    """Takes decoded readings, and adds stand-ins and any change of basis or of cell count."""

    def __init__(self, mapping: Mapping) -> None:
        self._mapping = mapping
        among = mapping.pack.find_series.among
        self._finder = SeriesFinder(mapping.model, among) if mapping.finds_series else None
        self._basis: Basis = mapping.basis
        self._told_series = 0
        self._has_cells = False
        self._first_s = math.inf
        self._newest: dict[tuple[int, int], tuple[float, float]] = {}

    def apply(self, readings: Readings) -> tuple[Readings, list[Verdict]]:
        clues = readings.either(*_CLUES)
        if self._is_idle:
            return readings.recast(clues, Role.UNUSABLE) if len(clues) else readings, []
        added: list[tuple[int, _Row]] = []
        verdicts: list[Verdict] = []
        value = readings.value.copy()
        for row in np.flatnonzero(np.isin(readings.role, _WATCHED)).tolist():
            time_s = readings.time_s.item(row)
            role = readings.role.item(row)
            self._newest[role, (index := readings.index.item(row))] = time_s, value.item(row)
            added += [(row, new) for new in self._take(time_s, role, index, verdicts)]
            if role in _CELLS and self._mapping.basis == "pack_voltage":
                value[row] *= (self._mapping.pack.series or 0) / self._series
            if self._is_idle:
                break
        readings = replace(readings, value=value).recast(clues, Role.UNUSABLE)
        return _inserted(readings, added) if added else readings, verdicts

    @property
    def found_series(self) -> int:
        return self._finder.count if self._finder else 0

    @found_series.setter
    def found_series(self, count: int) -> None:
        if self._finder and count:
            self._finder.count = count

    @property
    def _is_idle(self) -> bool:
        """Nothing is left to stand in for, or to find."""
        mapping = self._mapping
        if mapping.basis == "cells":
            return self._has_cells or not mapping.clues
        return self._finder is None and (self._has_cells or not mapping.pack.cells.optional)

    @property
    def _series(self) -> int:
        return self._finder.count if self._finder else self._mapping.pack.series or 0

    def _take(self, time_s: float, role: int, index: int, verdicts: list[Verdict]) -> list[_Row]:
        configured = self._mapping.basis
        new = list[_Row]()
        self._first_s = min(self._first_s, time_s)
        may_stand_in = not self._has_cells and time_s - self._first_s >= _WAIT_S
        basis = self._basis
        value = self._newest[role, index][1]
        if role == Role.CELL:
            self._has_cells = True
            basis = configured
        elif role == Role.CLUE and index != Clue.CHARGE_LIMIT:
            if may_stand_in and configured == "cells":
                basis = "lowest_and_highest"
                new = [(Role.CELL, index, value)]
        elif role == Role.REFUSED_CLUE and index != Clue.CHARGE_LIMIT:
            if configured == "cells" and basis == "lowest_and_highest":
                new = [(Role.REFUSED_CELL, index, value)]
        elif role == Role.PACK_VOLTAGE:
            verdicts += self._find_series(time_s, value)
            if may_stand_in and configured == "lowest_and_highest" and self._series:
                low_v, high_v = self._mapping.cell_range_v
                if self._mapping.pack.cells.optional and low_v <= value / self._series <= high_v:
                    basis = "pack_voltage"
                    new = [(Role.CELL, cell, value / self._series) for cell in (0, 1)]
        if basis != self._basis:
            self._basis = basis
            new.append((Role.BASIS, 0, get_args(Basis).index(basis)))
        if self._finder and (series := self._series * (basis != "cells")) != self._told_series:
            self._told_series = series
            new.append((Role.SERIES, 0, series))
        return new

    def _find_series(self, time_s: float, pack_v: float) -> list[Verdict]:
        def recent(role: Role, index: int = 0) -> float:
            read_s, value = self._newest.get((role, index), (-math.inf, math.nan))
            return value if time_s - read_s <= _PAIRED_WITHIN_S else math.nan

        if self._finder is None:
            return []
        ends = Role.CELL if self._mapping.basis == "lowest_and_highest" else Role.CLUE
        if (cell_v := (recent(ends, Clue.LOWEST) + recent(ends, Clue.HIGHEST)) / 2) > 0:
            self._finder.compare(pack_v, cell_v)
        pack = self._mapping.pack
        # The other clues need the chemistry.
        if (
            self._mapping.basis == "cells"
            or not pack.find_series.among
            or pack.cell.lower() == "auto"
        ):
            return []
        current_a = recent(Role.CURRENT)
        self._finder.bound(time_s, pack_v, current_a, recent(Role.CLUE, Clue.CHARGE_LIMIT))
        return self._finder.doubt(time_s, pack_v, current_a, recent(Role.BMS_SOC))


def _inserted(readings: Readings, added: list[tuple[int, _Row]]) -> Readings:
    """Each new row goes before the one that gave rise to it, with that one's time and group."""
    rows = [row for row, _ in added]
    role, index, value = zip(*(new for _, new in added), strict=True)
    return Readings(
        np.insert(readings.time_s, rows, readings.time_s[rows]),
        np.insert(readings.role, rows, role),
        np.insert(readings.index, rows, index),
        np.insert(readings.value, rows, value),
        np.insert(readings.group, rows, readings.group[rows]),
    )
