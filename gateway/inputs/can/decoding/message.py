"""One message's frames in a batch: checked for length and checksum, and sorted by page."""

import math
from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bytes, Ints
from gateway.core.values.findings import Count
from gateway.inputs.can.decoding import checksums
from gateway.inputs.can.decoding.layout import MOST_PAGES, Layout
from gateway.inputs.can.decoding.mapped import MappedMessage, Source
from gateway.inputs.can.decoding.sequence import Arrivals
from gateway.inputs.can.decoding.slots import Request, Slots
from gateway.inputs.can.frame import ID_BITS, MOST_BYTES, Frames

_FRAMES_TO_SETTLE_LENGTH = 3


class Checked(NamedTuple):
    arrivals: Arrivals
    requests: list[Request]
    """The values that the sound frames hold."""
    counts: list[Count]
    """Of the frames that are not sound."""


class MessageDecoder:
    """Takes one message's frames, and returns their arrivals, values to read and faults."""

    def __init__(self, mapped: MappedMessage, slots: Slots) -> None:
        self._mapped = mapped
        self._slots = slots
        self.sources = mapped.sources
        self._number_bits = mapped.counter[0] if mapped.counter else mapped.selector
        self._length: int | None = None
        self._odd_lengths: deque[int] = deque(maxlen=_FRAMES_TO_SETTLE_LENGTH)
        self._layouts: dict[int, Layout] = {}
        self._pages_seen: set[tuple[int, ...]] = set()
        self._last_data = b""

    def rate_hz(self, source: Source, period_s: float) -> float:
        """How often that value comes, if the pages share the frames evenly. NaN until measured."""
        return 1 / (period_s * (len(self._pages_seen) if source.conditions else 1) or math.nan)

    def check(self, frames: Frames, rows: Ints) -> Checked:
        """`rows` are this message's frames in the batch."""
        checked = Checked(Arrivals(), [], [])
        for length, sound in self._by_length(frames, rows, checked).items():
            data = frames.data[sound, :length]
            if checksum := self._mapped.settings.checksum:
                right = checksums.verify(checksum, self._mapped.can_id & ID_BITS, data)
                for time_s in frames.time_s[sound[~right]].tolist():
                    self._discard(time_s, "checksum", checked)
                sound = sound[right]
                data = data[right]
            if len(sound):
                self._accept(frames, sound, data, checked)
        checked.arrivals.damaged_s.sort()
        return checked

    def _accept(self, frames: Frames, rows: Ints, data: Bytes, checked: Checked) -> None:
        length = data.shape[1]
        arrivals = checked.arrivals
        if length not in self._layouts:
            self._layouts[length] = Layout(self.sources, length, self._slots)
        pages, page_of, requests = self._layouts[length].sort(rows, data)
        checked.requests.extend(requests)
        if len(self._pages_seen) < MOST_PAGES:
            self._pages_seen.update(page.selector_values for page in pages)
        if self._mapped.counter:
            whole = np.ascontiguousarray(data).view(f"V{length}")[:, 0]
            repeats = np.append(data[0].tobytes() == self._last_data, whole[1:] == whole[:-1])
            arrivals.repeats += (len(arrivals.row) + np.flatnonzero(repeats)).tolist()
            self._last_data = data[-1].tobytes()
        elif self._mapped.selector:
            arrivals.content += [pages[page].sources for page in page_of.tolist()]
        if self._number_bits:
            arrivals.number += self._number_bits.raw(data).tolist()
        arrivals.row += rows.tolist()
        arrivals.time_s += frames.time_s[rows].tolist()

    def _discard(self, time_s: float, cause: str, checked: Checked) -> None:
        checked.arrivals.damaged_s.append(time_s)
        checked.counts.append(Count(time_s, self._mapped.origin, "frames"))
        checked.counts.append(Count(time_s, self._mapped.origin, "corrupt", cause))

    def _by_length(self, frames: Frames, rows: Ints, checked: Checked) -> dict[int, Ints]:
        """The DBC's length is right, unless the bus sends only another that holds our signals."""
        lengths = frames.length[rows]
        changes = np.flatnonzero(lengths[1:] != lengths[:-1]) + 1
        right: dict[int, list[Ints]] = {}
        for start, end in pairwise([0, *changes.tolist(), len(rows)]):
            length = lengths.item(start)
            for first in range(start, end):
                if self._is_right(length, frames.time_s.item(rows[first]), checked):
                    right.setdefault(length, []).append(rows[first:end])
                    break
        return {length: np.concatenate(found) for length, found in right.items()}

    def _is_right(self, length: int, time_s: float, checked: Checked) -> bool:
        """If so, those of the same length that follow it are right too."""
        mapped = self._mapped
        if length == mapped.message.length <= MOST_BYTES:
            if self._length is None and (odd := len(self._odd_lengths)):
                checked.counts.append(Count(time_s, mapped.origin, "corrupt", "length", odd))
            self._length = length
        elif self._length is None and mapped.bytes_needed <= length <= MOST_BYTES:
            self._odd_lengths.append(length)
            if self._odd_lengths.count(length) < _FRAMES_TO_SETTLE_LENGTH:
                checked.counts.append(Count(time_s, mapped.origin, "frames"))
                return False
            self._length = length
        if length != self._length:
            self._discard(time_s, "length", checked)
        return length == self._length
