"""Where a source gives no cells, its extremes stand in for them, or else its pack voltage."""

import math
from typing import get_args

from gateway.core.values.description import Basis
from gateway.core.values.readings import Role
from gateway.core.values.timing import LONGEST_PERIOD_S, SLOWEST_PACE_S, hold_s
from gateway.inputs.mqtt.signals import Place

Values = dict[Place, float]
_PACK = Role.PACK_VOLTAGE, 0


class StandIns:
    """They take the places of the first two cells, so the pack's stored state stays its own."""

    def __init__(self, configured: Basis, series: int, is_on_change: bool) -> None:
        self._series = series
        self._oldest_s = math.inf if is_on_change else hold_s(SLOWEST_PACE_S)
        self._role = Role.CELL
        """Of the values that are in use."""
        self._bases: dict[Role, Basis] = {Role.CELL: configured}
        if configured == "cells":
            self._bases[Role.CLUE] = "lowest_and_highest"
        if configured != "pack_voltage":
            self._bases[Role.PACK_VOLTAGE] = "pack_voltage"
        self._heard_s: dict[Role, float] = {}
        self._had_s: dict[Role, float] = {}

    def apply(self, time_s: float, row: Values, known: Values) -> Values:
        """One poll's values, with any stand-ins and any change of basis. `known` has the newest."""
        self._heard_s |= {role: time_s for role, _ in row}
        roles_known = {role for role, _ in known}
        for role in self._bases:
            is_recent = time_s - self._heard_s.get(role, -math.inf) < self._oldest_s
            # Cells may come once a minute, so at first they are waited for.
            if role not in self._had_s or (is_recent and role in roles_known):
                self._had_s[role] = time_s
        usable = (role for role, had_s in self._had_s.items() if time_s - had_s < LONGEST_PERIOD_S)
        role = next(usable, self._role)
        if role != self._role:
            self._role = role
            row = row | {place: value for place, value in known.items() if place[0] == role}
            row[Role.BASIS, 0] = get_args(Basis).index(self._bases[role])
            row[Role.SERIES, 0] = self._series
        readings = {place: value for place, value in row.items() if place[0] != Role.CLUE}
        if role == Role.CLUE:
            readings |= {(Role.CELL, n): row[role, n] for n in (0, 1) if (role, n) in row}
        elif role == Role.PACK_VOLTAGE and _PACK in row:
            cells = range(min(self._series, 2))
            readings |= {(Role.CELL, n): row[_PACK] / self._series for n in cells}
        return readings

    def places_of(self, place: Place) -> list[Place]:
        """The readings that rest on this value."""
        role, number = place
        if role != self._role or role == Role.CELL:
            return [place]
        return [place, *((Role.CELL, n) for n in ((number,) if role == Role.CLUE else (0, 1)))]
