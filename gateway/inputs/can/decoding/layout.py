"""Which mapped values a message's frames hold."""

from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bytes, Ints
from gateway.inputs.can.decoding.mapped import Condition, Source
from gateway.inputs.can.decoding.slots import Request, Slot, Slots

MOST_PAGES = 4096


class Page(NamedTuple):
    """What frames with one multiplexer value hold. One with nothing mapped is healthy."""

    selector_values: tuple[int, ...]
    sources: tuple[int, ...]
    """Positions in the message's list."""
    index_by_slot: dict[int, int]


class Layout:
    """The pages of a message, for its frames of one length."""

    def __init__(self, sources: list[Source], length: int, slots: Slots) -> None:
        self._sources = sources
        self._length = length
        self._slots = slots
        self._by_conditions: dict[tuple[Condition, ...], list[int]] = {}
        for position, source in enumerate(sources):
            self._by_conditions.setdefault(source.conditions, []).append(position)
        self._selectors = list({bits: 0 for each in self._by_conditions for bits, _ in each})
        self._page = lru_cache(MOST_PAGES)(self._compile_page)

    def sort(self, rows: Ints, data: Bytes) -> tuple[list[Page], Ints, list[Request]]:
        """The pages that occur, which of them each frame is, and what to read from the frames."""
        pages, page_of = self._pages(data)
        requests = [
            Request(slot, rows, np.array([p.index_by_slot.get(slot, -1) for p in pages])[page_of])
            for slot in {slot for page in pages for slot in page.index_by_slot}
        ]
        return pages, page_of, requests

    def _pages(self, data: Bytes) -> tuple[list[Page], Ints]:
        page_of = np.zeros(len(data), np.intp)
        if not self._selectors:
            return [self._page(())], page_of
        raws = [bits.raw(data) for bits in self._selectors]
        for raw in raws:
            combined = (page_of.astype(np.uint64) << 32) + raw
            _, first, page_of = np.unique(combined, return_index=True, return_inverse=True)
        values = zip(*(raw[first].tolist() for raw in raws), strict=True)
        return [self._page(each) for each in values], page_of

    def _compile_page(self, selector_values: tuple[int, ...]) -> Page:
        value_of = dict(zip(self._selectors, selector_values, strict=True))
        present = sorted(
            position
            for conditions, positions in self._by_conditions.items()
            if all(value_of[bits] in values for bits, values in conditions)
            for position in positions
        )
        index_by_slot = {}
        uses = Counter[Slot]()
        for source in (self._sources[position] for position in present):
            slot = Slot(source.role, source.field_for(self._length), source.optional)
            uses[slot] += 1
            index_by_slot[self._slots.number(slot, uses[slot])] = source.index
        return Page(selector_values, tuple(present), index_by_slot)
