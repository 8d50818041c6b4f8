"""A table of topics in; each value that it names, with its address and its unit, out."""

from typing import NamedTuple

from gateway.core.errors import InputError
from gateway.core.values.readings import Role
from gateway.inputs.config.topics import NUMBER, ROLES, Topics, numbered, topic_of

Place = tuple[Role, int]
_ROLES = {
    "current": Role.CURRENT,
    "power": Role.CURRENT,
    "voltage": Role.PACK_VOLTAGE,
    "cells": Role.CELL,
    "lowest": Role.CELL,
    "highest": Role.CELL,
    "temperatures": Role.TEMPERATURE,
    "soc": Role.BMS_SOC,
}


class TopicSignal(NamedTuple):
    """One value of the config, with its number filled in."""

    role: Role
    number: int
    """Among those of its role, from 0."""
    address: str
    origin: str
    """Its topic as the config has it, so that numbered topics are counted together."""
    key: str
    """The config's name for its role."""
    scale: float = 1.0
    optional: bool = False
    is_spare: bool = False
    """It is listened for only in case those that the table names do not come."""

    @property
    def place(self) -> Place:
        return self.role, self.number


def signals_of(table: Topics, series: int | None, has_cells: bool, key: str) -> list[TopicSignal]:
    """Single cells come before the extremes, and those before the pack's voltage as a cell's.

    `has_cells` says that some source of this pack gives those.
    """
    is_average = bool(table.voltage) and not has_cells
    is_counted = bool(table.cells) and NUMBER not in "".join(table.cells)
    if not series and not is_counted and (table.cells or table.lowest or is_average):
        raise InputError(f"{key}.series: give the number of cells in series.")
    signals: list[TopicSignal] = []

    def listed(name: str, role: Role, addresses: list[str], first: int) -> list[TopicSignal]:
        found: list[TopicSignal] = []
        for written in addresses:
            is_open = NUMBER in written and role == Role.TEMPERATURE
            for address in numbered(written) if is_open else numbered(written, series or 0):
                number = first + len(found)
                found.append(TopicSignal(role, number, address, topic_of(written), name))
                found[-1] = found[-1]._replace(optional=is_open)
        return found

    def count(role: Role) -> int:
        return sum(signal.role == role for signal in signals)

    for name in ROLES:
        if not (table.cells and name in ("lowest", "highest")):
            signals += listed(name, _ROLES[name], getattr(table, name), count(_ROLES[name]))
    if is_average:
        [average] = listed("voltage", Role.CELL, table.voltage, 0)
        signals.append(average._replace(scale=1 / (series or 1)))
    for way in table.other_ways("temperatures"):
        signals += listed("temperatures", Role.TEMPERATURE, way, count(Role.TEMPERATURE))
    if table.other_ways("temperatures"):
        signals = [s._replace(optional=True) if s.role == Role.TEMPERATURE else s for s in signals]
    spares = [s for way in table.other_ways("cells") for s in listed("cells", Role.CELL, way, 0)]
    if table.cells:
        watched = table.with_watched_of_preset()
        spares += listed("lowest", Role.CLUE, watched.lowest + watched.highest, 0)
    return signals + [signal._replace(is_spare=True) for signal in spares]
