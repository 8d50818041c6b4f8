"""Reading a batch's values. A slot is a place in a frame and a way of reading it.

A pack has many cells, but whatever their message or page they sit in a few slots, so each slot
is read once for the whole batch.
"""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Bytes, Floats, Ints
from gateway.core.values.readings import REFUSED, Readings, Role
from gateway.inputs.can.decoding.fields import Field
from gateway.inputs.can.frame import Frames
from gateway.inputs.config.pack import MAX_CELLS

_ZERO_V = 0.1  # an input with no cell floats within this


class Slot(NamedTuple):
    role: Role
    field: Field
    optional: bool


class Request(NamedTuple):
    """Read this slot from these frames, where it holds these cells or sensors (-1 for none)."""

    slot_number: int
    rows: Ints
    indices: Ints
    data: Bytes | None = None
    """To be read in place of those frames: the replies that they completed."""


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
        parts = []
        faults = dict[int, str]()
        blank = np.ones(len(frames), bool)
        read = [
            self._read(frames, each) for each in sorted(_merged(requests), key=self._precedence)
        ]
        for (role, field, optional), rows, index, data, value in read:
            faulty = np.isnan(value)
            valid = ~faulty
            if optional and faulty.any():
                faulty &= self._exists(role, field, index, frames.time_s[rows], data)
            if role in REFUSED and faulty.any():
                refused = _unbounded(field).read(data[faulty])
                roles = np.full(len(refused), REFUSED[role].value)
                parts.append((rows[faulty], roles, index[faulty], refused))
                blank[rows[faulty]] = False
            elif faulty.any() and role != Role.STATED:  # The sensor behind it is counted by itself.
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

    def _read(self, frames: Frames, request: Request) -> tuple[Slot, Ints, Ints, Bytes, Floats]:
        """The slot, and its rows, indices, bytes and values. It notes what has held a value."""
        slot = self._slots[request.slot_number]
        held = request.indices >= 0
        rows = request.rows[held]
        index = request.indices[held]
        data = frames.data.take(rows, axis=0) if request.data is None else request.data[held]
        value = slot.field.read(data)
        if slot.optional:
            valid = np.isfinite(value)
            np.minimum.at(self._filled_s[slot.role], index[valid], frames.time_s[rows[valid]])
        return slot, rows, index, data, value

    def _exists(self, role: Role, field: Field, index: Ints, time_s: Floats, data: Bytes) -> Bools:
        """An optional slot is empty, not faulty, until it has once held a value.

        But a dead cell is no empty slot. A BMS fills its slots from the first, and pads the rest
        with zero or a code: so 0 V before a cell is a cell, and so is any other low voltage.
        """
        filled_s = self._filled_s[role]
        has_held = filled_s[index] < time_s
        if role != Role.CELL:
            return np.asarray(has_held)
        voltage_v = _unbounded(field).read(data)
        is_inside = np.minimum.accumulate(filled_s[::-1])[::-1][index] < time_s
        is_zero = np.abs(voltage_v) <= _ZERO_V
        is_low = (voltage_v > _ZERO_V) & (voltage_v < field.low)
        return np.asarray(has_held | is_low | (is_zero & is_inside))

    def _precedence(self, request: Request) -> tuple[int, int]:
        """A frame has one cause: that of the last slot read, so a cell's before any other."""
        slot = self._slots[request.slot_number]
        return -slot.role, slot.field.bits.start


def _unbounded(field: Field) -> Field:
    return replace(field, low=-np.inf, high=np.inf)


def _merged(requests: list[Request]) -> list[Request]:
    """One request a slot for all that are read from the frames themselves."""
    by_slot = defaultdict(list)
    for number, rows, indices, data in requests:
        if data is None:
            by_slot[number].append((rows, indices))
    return [request for request in requests if request.data is not None] + [
        Request(number, *map(np.concatenate, zip(*wanted, strict=True)))
        for number, wanted in by_slot.items()
    ]
