"""Which mapped values a message's frames hold, and reading them."""

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple, get_args

import numpy as np

from gateway.arrays import Bytes, Floats, Ints
from gateway.bus.fields import Field
from gateway.bus.mapping import Condition, Role, Source
from gateway.bus.readings import Faults, Readings

MOST_PAGES = 4096


class Slot(NamedTuple):
    """Bits that are read in the same way on every page, though each has another source there."""

    role: Role
    field: Field
    optional: bool


class Page(NamedTuple):
    """What frames with one multiplexer value hold. One with nothing mapped is healthy."""

    selector_values: tuple[int, ...]
    sources: tuple[int, ...]
    """Positions in the message's list."""
    index_by_slot: dict[int, int]


class Layout:
    """For frames of one length."""

    def __init__(self, sources: list[Source], length: int) -> None:
        self._sources, self._length = sources, length
        self._by_conditions: dict[tuple[Condition, ...], list[int]] = {}
        for position, source in enumerate(sources):
            self._by_conditions.setdefault(source.conditions, []).append(position)
        self._selectors = list({bits: 0 for each in self._by_conditions for bits, _ in each})
        self._slots: list[Slot] = []
        self._slot_numbers: dict[tuple[Slot, int], int] = {}
        self._page = lru_cache(MOST_PAGES)(self._compile_page)
        most = max(source.index for source in sources) + 1
        self._filled_s = {s.role: np.full(most, np.inf) for s in sources if s.optional}

    def pages(self, data: Bytes) -> tuple[list[Page], Ints]:
        """The pages that occur, and which of them each frame is."""
        raws = [bits.raw(data) for bits in self._selectors]
        first, page_of = np.zeros(1, np.intp), np.zeros(len(data), np.intp)
        for raw in raws:
            combined = (page_of.astype(np.uint64) << 32) + raw
            _, first, page_of = np.unique(combined, return_index=True, return_inverse=True)
        values = zip(*(raw[first].tolist() for raw in raws), strict=True) if raws else [()]
        return [self._page(each) for each in values], page_of

    def read(
        self,
        place: Ints,
        time_s: Floats,
        data: Bytes,
        pages: list[Page],
        page_of: Ints,
        faults: Faults,
    ) -> Iterator[tuple[Role, Readings]]:
        """The valid values. The others are entered in `faults`."""
        numbers = {number for page in pages for number in page.index_by_slot}
        for number in sorted(numbers, key=self._rank):
            slot = self._slots[number]
            source = np.array([page.index_by_slot.get(number, -1) for page in pages])[page_of]
            rows = slice(None) if source.min() >= 0 else np.flatnonzero(source >= 0)
            held = data[rows]
            found = Readings(place[rows], time_s[rows], source[rows], slot.field.read(held))
            faulty = np.isnan(found.value)
            valid = found.select(~faulty) if faulty.any() else found
            if slot.optional:
                # An optional slot is empty, not faulty, until it has once held a value.
                filled_s = self._filled_s[slot.role]
                np.minimum.at(filled_s, valid.source, valid.time_s)
                faulty &= filled_s[found.source] < found.time_s
            if faulty.any():
                causes = np.where(slot.field.is_unavailable(held[faulty]), "not_available", "range")
                faults.update(zip(found.place[faulty].tolist(), causes.tolist(), strict=True))
            yield slot.role, valid

    def _rank(self, number: int) -> tuple[int, int]:
        """A frame has one cause, and a cell's fault has the last word."""
        return -get_args(Role).index(self._slots[number].role), number

    def _compile_page(self, selector_values: tuple[int, ...]) -> Page:
        value_of = dict(zip(self._selectors, selector_values, strict=True))
        present = sorted(
            position
            for conditions, positions in self._by_conditions.items()
            if all(value_of[bits] in values for bits, values in conditions)
            for position in positions
        )
        index_by_slot, uses = {}, Counter[Slot]()
        for source in (self._sources[position] for position in present):
            slot = Slot(source.role, source.field_for(self._length), source.optional)
            uses[slot] += 1
            number = self._slot_numbers.setdefault((slot, uses[slot]), len(self._slots))
            if number == len(self._slots):
                self._slots.append(slot)
            index_by_slot[number] = source.index
        return Page(selector_values, tuple(present), index_by_slot)
