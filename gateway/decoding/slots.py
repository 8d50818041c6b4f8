"""Reading a batch's values. A slot is a place in a frame and a way of reading it.

A pack has many cells, but whatever their message or page they sit in a few slots, so each slot
is read once for the whole batch.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats, Ints
from gateway.decoding.fields import Field
from gateway.settings.pack import MAX_CELLS
from gateway.sources.frame import Frames
from gateway.values.readings import Readings, Role


class Slot(NamedTuple):
    role: Role
    field: Field
    optional: bool


class Request(NamedTuple):
    """Read this slot from these frames, where it holds these cells or sensors (-1 for none)."""

    slot_number: int
    rows: Ints
    indices: Ints


class Slots:
    def __init__(self) -> None:
        self._slots: list[Slot] = []
        self._numbers: dict[tuple[Slot, int], int] = {}
        self._filled_s: dict[Role, Floats] = defaultdict(lambda: np.full(MAX_CELLS, np.inf))

    def number(self, slot: Slot, use: int) -> int:
        """`use` tells apart sources that share their bits in one frame."""
        number = self._numbers.setdefault((slot, use), len(self._slots))
        if number == len(self._slots):
            self._slots.append(slot)
        return number

    def read(
        self, frames: Frames, requests: list[Request], blank_role: Ints
    ) -> tuple[Readings, dict[int, str]]:
        """The valid values, and by frame why one was not. A frame with none gets its blank role."""
        by_slot = defaultdict(list)
        for number, *wanted in requests:
            by_slot[number].append(wanted)
        parts, faults, blank = [], dict[int, str](), np.ones(len(frames), bool)
        for number in sorted(by_slot, key=self._precedence):
            role, field, optional = self._slots[number]
            rows, index = map(np.concatenate, zip(*by_slot[number], strict=True))
            rows, index = rows[index >= 0], index[index >= 0]
            data = frames.data.take(rows, axis=0)
            value = field.read(data)
            faulty = np.isnan(value)
            valid = ~faulty
            if optional:
                # An optional slot is empty, not faulty, until it has once held a value.
                np.minimum.at(self._filled_s[role], index[valid], frames.time_s[rows[valid]])
                faulty &= self._filled_s[role][index] < frames.time_s[rows]
            if faulty.any():
                causes = np.where(field.is_unavailable(data[faulty]), "not_available", "range")
                faults.update(zip(rows[faulty].tolist(), causes.tolist(), strict=True))
            rows = rows[valid]
            blank[rows] = False
            parts.append((rows, np.full(len(rows), role.value), index[valid], value[valid]))
        rows = np.flatnonzero(blank)
        parts.append((rows, blank_role[rows], np.zeros_like(rows), np.full(len(rows), np.nan)))
        rows, roles, index, value = map(np.concatenate, zip(*parts, strict=True))
        readings = Readings(frames.time_s[rows], roles, index, value, rows)
        return readings[rows.argsort(kind="stable")], faults

    def _precedence(self, number: int) -> tuple[int, int]:
        """A frame has one cause: that of the last slot read, so a cell's before any other."""
        slot = self._slots[number]
        return -slot.role, slot.field.bits.start
