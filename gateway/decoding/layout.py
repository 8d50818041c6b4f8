"""Which mapped values a message's frames hold."""

from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gateway.arrays import Bytes, Ints
from gateway.decoding.mapping import Condition, Source
from gateway.decoding.slots import Slot, Slots

MOST_PAGES = 4096


class Page(NamedTuple):
    """What frames with one multiplexer value hold. One with nothing mapped is healthy."""

    selector_values: tuple[int, ...]
    sources: tuple[int, ...]
    """Positions in the message's list."""
    index_by_slot: dict[int, int]


class Layout:
    """For frames of one length."""

    def __init__(self, sources: list[Source], length: int, slots: Slots) -> None:
        self._sources, self._length, self._slots = sources, length, slots
        self._by_conditions: dict[tuple[Condition, ...], list[int]] = {}
        for position, source in enumerate(sources):
            self._by_conditions.setdefault(source.conditions, []).append(position)
        self._selectors = list({bits: 0 for each in self._by_conditions for bits, _ in each})
        self._page = lru_cache(MOST_PAGES)(self._compile_page)

    def pages(self, data: Bytes) -> tuple[list[Page], Ints]:
        """The pages that occur, and which of them each frame is."""
        page_of = np.zeros(len(data), np.intp)
        if not self._selectors:
            return [self._page(())], page_of
        raws = [bits.raw(data) for bits in self._selectors]
        for raw in raws:
            combined = (page_of.astype(np.uint64) << 32) + raw
            _, first, page_of = np.unique(combined, return_index=True, return_inverse=True)
        values = zip(*(raw[first].tolist() for raw in raws), strict=True)
        return [self._page(each) for each in values], page_of

    def request_values(self, place: Ints, pages: list[Page], page_of: Ints) -> None:
        """Tells the slots what to read from these frames."""
        numbers = list({number for page in pages for number in page.index_by_slot})
        by_page = [[page.index_by_slot.get(number, -1) for page in pages] for number in numbers]
        if numbers:
            sources = np.array(by_page).take(page_of, axis=1)
            for row, number in enumerate(numbers):
                self._slots.want(number, place, sources[row])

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
            index_by_slot[self._slots.number(slot, uses[slot])] = source.index
        return Page(selector_values, tuple(present), index_by_slot)
