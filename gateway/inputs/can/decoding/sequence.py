"""One message's arrivals in; its counts of frames, duplicates and losses out."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from gateway.core.values.findings import Count
from gateway.core.values.timing import LONGEST_PERIOD_S, UNKNOWN_PERIOD_S
from gateway.inputs.can.decoding.cadence import Cadence

_MOST_EXCUSED = 64


class Stream(NamedTuple):
    """How a message is sent."""

    origin: str
    period_s: float | None = None
    """As configured: None is learned, and 0 means that it has none."""
    expected_period_s: float = 2.0
    modulus: int = 0
    """Of its counter, if it has one."""
    sweeps: bool = False
    """It has no counter, but goes through numbered pages."""


@dataclass
class Arrivals:
    """A message's sound frames in one batch. The first four lists have an entry for each."""

    row: list[int] = field(default_factory=list)
    time_s: list[float] = field(default_factory=list)
    number: list[int] = field(default_factory=list)
    """The counter or the page number, where there is one."""
    content: list[Hashable] = field(default_factory=list)
    """In a sweep, which values the page holds; empty if none that we use."""
    repeats: list[int] = field(default_factory=list)
    """Positions of the frames that equal the one before, counter included."""
    damaged_s: list[float] = field(default_factory=list)
    """The times of the frames that were not sound."""


class Sequence:
    """A sweep has two witnesses of the same losses, and the larger total stands.

    One times each page alone, so that their order is free. That takes some sweeps to learn, so
    the other counts the page numbers that were skipped.
    """

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._cause = "sweep" if stream.sweeps else "counter" if stream.modulus else "timing"
        self._cadence = Cadence(stream.period_s, stream.modulus, in_order=stream.sweeps)
        self._pages: dict[Hashable, Cadence] = defaultdict(Cadence)
        self._number = self._lowest_page = self._highest_page = -1
        self._frames = self._duplicates = self._damaged = self._holes_reported = 0
        self._interval_s = UNKNOWN_PERIOD_S
        self._last_s = -math.inf

    @property
    def measured_period_s(self) -> float:
        """0 until it is known."""
        return self._cadence.period_s

    @property
    def period_s(self) -> float:
        return self._cadence.period_s or self._stream.expected_period_s

    @property
    def patient_period_s(self) -> float:
        """Until its own is known, the last interval if that was longer than expected."""
        return self._cadence.period_s or max(self.period_s, self._interval_s)

    def count(self, arrivals: Arrivals, from_s: float, before_s: float) -> list[int]:
        """Counts the frames between those times, and returns the rows of the duplicates."""
        times_s = arrivals.time_s
        repeats = arrivals.repeats
        damaged_s = arrivals.damaged_s
        start = bisect_left(times_s, from_s)
        end = bisect_left(times_s, before_s)
        self._frames += end - start
        self._damaged += bisect_left(damaged_s, before_s) - bisect_left(damaged_s, from_s)
        duplicates = []
        for repeat in repeats[bisect_left(repeats, start) : bisect_left(repeats, end)]:
            self._see(arrivals, slice(start, repeat))
            # After a longer gap it is no duplicate: the counter has gone all the way round.
            is_duplicate = times_s[repeat] - (self._cadence.last_s or 0) < 2 * self.period_s
            duplicates += [arrivals.row[repeat]] * is_duplicate
            start = repeat + is_duplicate
        self._see(arrivals, slice(start, end))
        self._duplicates += len(duplicates)
        return duplicates

    def overdue(self, now_s: float) -> bool:
        """Whether the message, or one of its pages, has stopped."""
        return sum(each.overdue(now_s) for each in (self._cadence, *self._pages.values())) > 0

    def pause(self) -> None:
        for cadence in (self._cadence, *self._pages.values()):
            cadence.pause()

    def report(self, time_s: float) -> list[Count]:
        """What was counted since the last report. A damaged frame's hole is not also a loss."""
        holes = max(self._cadence.lost, sum(page.lost for page in self._pages.values()))
        missing = holes - self._holes_reported - self._damaged
        origin = self._stream.origin
        counts = [Count(time_s, origin, "frames", amount=self._frames)]
        if self._duplicates:
            counts.append(Count(time_s, origin, "duplicates", amount=self._duplicates))
        if missing > 0:
            counts.append(Count(time_s, origin, "missing", self._cause, missing))
        self._frames = 0
        self._duplicates = 0
        self._holes_reported = holes
        self._damaged = min(max(-missing, 0), _MOST_EXCUSED)
        return counts

    def _see(self, arrivals: Arrivals, run: slice) -> None:
        times_s = arrivals.time_s[run]
        modulus = self._stream.modulus
        numbers = [self._number, *arrivals.number[run]]
        self._number = numbers[-1]
        if modulus:
            skips = [(number - previous - 1) % modulus for previous, number in pairwise(numbers)]
        elif self._stream.sweeps:
            skips = [self._pages_skipped(*pair) for pair in pairwise(numbers)]
            by_page = defaultdict(list)
            for content, time_s in zip(arrivals.content[run], times_s, strict=True):
                if content:
                    by_page[content].append(time_s)
            for content, own_s in by_page.items():
                self._pages[content].see(own_s, [0] * len(own_s))
        else:
            skips = [0] * len(times_s)
        self._cadence.see(times_s, skips)
        for time_s in times_s[-2:]:
            gap_s = time_s - self._last_s
            self._last_s = time_s
            self._interval_s = gap_s if gap_s <= LONGEST_PERIOD_S else UNKNOWN_PERIOD_S

    def _pages_skipped(self, previous: int, page: int) -> int:
        if page == previous + 1 and previous >= 0:
            return 0
        self._lowest_page = page if previous < 0 else min(self._lowest_page, page)
        self._highest_page = max(self._highest_page, previous)
        if page >= previous:
            return max(page - previous - 1, 0)
        return self._highest_page - previous + page - self._lowest_page
