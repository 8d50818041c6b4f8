"""One message's frames in a batch: checked for length and checksum, and sorted by page."""

from collections import deque

import numpy as np

from gateway.arrays import Ints, every
from gateway.decoding import checksums
from gateway.decoding.layout import Layout
from gateway.decoding.mapping import MappedMessage
from gateway.decoding.slots import Slots
from gateway.integrity.sequence import FRAMES_TO_SETTLE_LENGTH, Sequence
from gateway.sources.frame import ID_BITS, MOST_BYTES, Frames


class MessageDecoder:
    def __init__(self, mapped: MappedMessage, slots: Slots) -> None:
        self._slots = slots
        self.mapped, self.name = mapped, mapped.message.name
        self.sequence = Sequence(mapped)
        self.tally = self.sequence.tally
        self._bytes_needed = mapped.bytes_needed
        self._length: int | None = None
        self._odd_lengths: deque[int] = deque(maxlen=FRAMES_TO_SETTLE_LENGTH)
        self._layouts: dict[int, Layout] = {}

    def load(self, frames: Frames, places: Ints) -> None:
        """`places` are this message's. The sound frames' values are left for the slots to read."""
        for length, place in self._of_right_length(places, frames.length[places]).items():
            data = frames.data.take(place, axis=0)[:, :length]
            if checksum := self.mapped.settings.checksum:
                sound = checksums.verify(checksum, self.mapped.can_id & ID_BITS, data)
                if not every(sound):
                    self.sequence.expect_odd(place[~sound].tolist(), "checksum")
                    place, data = place[sound], data[sound]
            if len(place):
                if length not in self._layouts:
                    self._layouts[length] = Layout(self.mapped.sources, length, self._slots)
                pages = self._layouts[length].pages(data)
                self.sequence.expect(place, frames.time_s[place], data, *pages)
                self._layouts[length].request_values(place, *pages)

    def _of_right_length(self, places: Ints, lengths: Ints) -> dict[int, Ints]:
        if self._length is not None and every(lengths == self._length):
            return {self._length: places}
        right: dict[int, list[int]] = {}
        for place, length in zip(places.tolist(), lengths.tolist(), strict=True):
            if length == self._length or self._settle_length(place, length):
                right.setdefault(length, []).append(place)
        return {length: np.array(found) for length, found in right.items()}

    def _settle_length(self, place: int, length: int) -> bool:
        """The DBC's length is right, unless the bus sends only another that holds our signals."""
        stated = self.mapped.message.length
        if length == stated and length <= MOST_BYTES:
            if self._length is None:
                self.sequence.expect_odd([place], "settled")
        elif self._length is not None or not self._bytes_needed <= length <= MOST_BYTES:
            self.sequence.expect_odd([place], "length")
            return False
        else:
            self._odd_lengths.append(length)
            if self._odd_lengths.count(length) < FRAMES_TO_SETTLE_LENGTH:
                self.sequence.expect_odd([place], "unsettled")
                return False
        self._length = length
        return True
