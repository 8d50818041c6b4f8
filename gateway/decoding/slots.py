"""Reading a batch's values. Bits that are read in the same way are read in one go.

A pack's cells are many, but they sit in a few such slots, whatever their message or page.
"""

from collections import defaultdict
from typing import NamedTuple, get_args

import numpy as np

from gateway.arrays import Ints, some
from gateway.decoding.fields import Field
from gateway.decoding.mapping import Role
from gateway.decoding.readings import Faults, Readings
from gateway.settings.pack import MAX_CELLS
from gateway.sources.frame import Frames

_ROLES: tuple[Role, ...] = get_args(Role)


class Slot(NamedTuple):
    role: Role
    field: Field
    optional: bool


class Slots:
    def __init__(self) -> None:
        self._slots: list[Slot] = []
        self._numbers: dict[tuple[Slot, int], int] = {}
        self._wanted: dict[int, list[tuple[Ints, Ints]]] = defaultdict(list)
        self._filled_s = {role: np.full(MAX_CELLS, np.inf) for role in _ROLES}

    def number(self, slot: Slot, use: int) -> int:
        """`use` tells apart sources that share their bits in one frame."""
        number = self._numbers.setdefault((slot, use), len(self._slots))
        if number == len(self._slots):
            self._slots.append(slot)
        return number

    def want(self, number: int, place: Ints, source: Ints) -> None:
        """Which source the slot holds in each of these frames; -1 for none."""
        self._wanted[number].append((place, source))

    def read(self, frames: Frames, faults: Faults) -> dict[Role, Readings]:
        """The valid values of those wanted. The others are entered in `faults`."""
        parts: dict[Role, list[Readings]] = {role: [] for role in _ROLES}
        for number in sorted(self._wanted, key=self._precedence):
            place, source = map(np.concatenate, zip(*self._wanted.pop(number), strict=True))
            if some(absent := source < 0):
                place, source = place[~absent], source[~absent]
            slot = self._slots[number]
            parts[slot.role].append(self._read_slot(slot, frames, place, source, faults))
        return {role: Readings.merged(found) for role, found in parts.items()}

    def _precedence(self, number: int) -> tuple[int, int]:
        """A frame has one cause: that of the last slot read, so a cell's before any other."""
        slot = self._slots[number]
        return -_ROLES.index(slot.role), slot.field.bits.start

    def _read_slot(
        self, slot: Slot, frames: Frames, place: Ints, source: Ints, faults: Faults
    ) -> Readings:
        data = frames.data.take(place, axis=0)
        found = Readings(place, frames.time_s[place], source, slot.field.read(data))
        faulty = np.isnan(found.value)
        valid = found.select(~faulty) if some(faulty) else found
        if slot.optional:
            # An optional slot is empty, not faulty, until it has once held a value.
            filled_s = self._filled_s[slot.role]
            np.minimum.at(filled_s, valid.source, valid.time_s)
            faulty &= filled_s[source] < found.time_s
        if some(faulty):
            causes = np.where(slot.field.is_unavailable(data[faulty]), "not_available", "range")
            faults.update(zip(place[faulty].tolist(), causes.tolist(), strict=True))
        return valid
