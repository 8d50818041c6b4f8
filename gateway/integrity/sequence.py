"""One message's frames in their order: counting them, the duplicates, and the holes."""

import math
from bisect import bisect_left
from collections import defaultdict
from functools import partial
from heapq import heappop, heappush
from typing import Literal

import numpy as np

from gateway.arrays import Bytes, Floats, Ints
from gateway.decoding.layout import MOST_PAGES, Page
from gateway.decoding.mapping import MappedMessage, Source
from gateway.integrity.cadence import Cadence
from gateway.integrity.tally import Tally

Oddity = Literal["length", "checksum", "unsettled", "settled", "repeat"]
"""`unsettled` frames have a length that may yet prove right; `settled` says that it was not."""

FRAMES_TO_SETTLE_LENGTH = 3
_DEFAULT_PERIOD_S = 2.0


class Sequence:
    """It is told of a whole batch, then counts through it as far as time has come."""

    def __init__(self, mapped: MappedMessage) -> None:
        self.tally = Tally()
        self._stated_period_s = (mapped.message.cycle_time or 0) / 1000 or _DEFAULT_PERIOD_S
        self._selector = next((s.conditions[-1][0] for s in mapped.sources if s.conditions), None)
        self._counter = mapped.counter[0] if mapped.counter else None
        self._modulus = mapped.counter[1] if mapped.counter else 0
        # Without a counter, each multiplexer value is timed alone, so their order is free. That
        # takes some sweeps to learn, so skips in their order are counted too.
        self._times_pages = bool(
            self._selector and not self._counter and mapped.settings.period_s != 0
        )
        self._cadence = Cadence(
            self._lose, mapped.settings.period_s, self._modulus, self._times_pages
        )
        self._page_cadences: dict[tuple[int, ...], Cadence] = defaultdict(
            lambda: Cadence(partial(self._lose_from_sweep, 1))
        )
        self._pages_seen: set[tuple[int, ...]] = set()
        self._sweep_losses = [0, 0]
        self._number = self._lowest_page = self._highest_page = -1
        self._last_data = b""
        self._unsettled = 0
        # The sound frames ahead, from `_next` on, and a heap of what is odd among them.
        self._places: list[int] = []
        self._times_s: list[float] = []
        self._skipped: list[int] = []
        self._pages: list[Page] = []
        self._next = 0
        self._oddities: list[tuple[int, bool, Oddity]] = []

    @property
    def period_s(self) -> float:
        """As learned; until then the DBC's word for it."""
        return self._cadence.period_s or self._stated_period_s

    def interval_s(self, source: Source) -> float:
        """How often this value comes round, taking the pages to share the frames evenly."""
        return self.period_s * (max(len(self._pages_seen), 1) if source.conditions else 1)

    def rate_hz(self, source: Source) -> float:
        """As measured; NaN until it has been."""
        return 1 / self.interval_s(source) if self._cadence.period_s else math.nan

    def expect_odd(self, places: list[int], oddity: Oddity) -> None:
        for place in places:
            heappush(self._oddities, (place, oddity != "settled", oddity))

    def expect(
        self, place: Ints, time_s: Floats, data: Bytes, pages: list[Page], page_of: Ints
    ) -> None:
        """Sound frames, at least one."""
        for ahead in (self._places, self._times_s, self._skipped, self._pages):
            del ahead[: self._next]
        self._next = 0
        self._places += place.tolist()
        self._times_s += time_s.tolist()
        self._skipped += self._numbers_skipped(data)
        if self._selector:
            self._pages += map(pages.__getitem__, page_of.tolist())
        if self._counter:
            whole = np.ascontiguousarray(data).view(f"V{data.shape[1]}")[:, 0]
            repeats = np.append(data[0].tobytes() == self._last_data, whole[1:] == whole[:-1])
            self.expect_odd(place[repeats].tolist(), "repeat")
            self._last_data = data[-1].tobytes()

    def count_until(self, end: int) -> list[int]:
        """Takes in the frames before that place, and returns the places of the duplicates."""
        tally, duplicates = self.tally, []
        while self._oddities and self._oddities[0][0] < end:
            place, _, oddity = heappop(self._oddities)
            self._see_until(place)
            if oddity == "repeat":
                # After a longer gap, the counter has gone all the way round.
                if self._times_s[self._next] - (self._cadence.last_s or 0) < 2 * self.period_s:
                    self._next += 1
                    tally.frames += 1
                    tally.duplicates += 1
                    duplicates.append(place)
            elif oddity == "settled":
                if self._unsettled:
                    tally.corrupt["length"] += min(self._unsettled, FRAMES_TO_SETTLE_LENGTH)
            else:
                tally.frames += 1
                if oddity == "unsettled":
                    self._unsettled += 1
                else:
                    tally.discard(oddity)
        self._see_until(end)
        return duplicates

    def overdue(self, now_s: float) -> bool:
        overdue = False
        for cadence in self._cadences():
            overdue |= cadence.overdue(now_s)
        return overdue

    def pause(self) -> None:
        for cadence in self._cadences():
            cadence.pause()

    def _see_until(self, end: int) -> None:
        run = slice(self._next, bisect_left(self._places, end, self._next))
        if not (times_s := self._times_s[run]):
            return
        self._next = run.stop
        self.tally.frames += len(times_s)
        self._cadence.see(times_s, self._skipped[run])
        if self._selector and len(self._pages_seen) < MOST_PAGES:
            self._pages_seen.update([page.selector_values for page in self._pages[run]])
        if self._times_pages:
            by_page: dict[tuple[int, ...], list[float]] = defaultdict(list)
            for page, time_s in zip(self._pages[run], times_s, strict=True):
                by_page[page.sources].append(time_s)
            by_page.pop((), None)
            for sources, own_s in by_page.items():
                self._page_cadences[sources].see(own_s, [0] * len(own_s))

    def _numbers_skipped(self, data: Bytes) -> list[int]:
        bits = self._counter or (self._selector if self._times_pages else None)
        if bits is None:
            return [0] * len(data)
        numbers = np.append(self._number, bits.raw(data).astype(np.int64))
        self._number = int(numbers[-1])
        passed = numbers[1:] - numbers[:-1] - 1
        skipped: list[int] = (passed % self._modulus if self._modulus else passed).tolist()
        if self._times_pages:
            for row in np.flatnonzero(passed).tolist():
                skipped[row] = self._pages_skipped(*numbers[row : row + 2].tolist())
        return skipped

    def _pages_skipped(self, previous: int, page: int) -> int:
        self._lowest_page = page if previous < 0 else min(self._lowest_page, page)
        self._highest_page = max(self._highest_page, previous)
        if page >= previous:
            return max(page - previous - 1, 0)
        return self._highest_page - previous + page - self._lowest_page

    def _lose(self, count: int) -> None:
        if self._times_pages:
            self._lose_from_sweep(0, count)
        else:
            self.tally.lose("counter" if self._modulus else "timing", count)

    def _lose_from_sweep(self, witness: int, count: int) -> None:
        """The order and the pages' own timing see the same losses; the larger total stands."""
        before = max(self._sweep_losses)
        self._sweep_losses[witness] += count
        self.tally.lose("sweep", max(self._sweep_losses) - before)

    def _cadences(self) -> list[Cadence]:
        return [self._cadence, *self._page_cadences.values()]
