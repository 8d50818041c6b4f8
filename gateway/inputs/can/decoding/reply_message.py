"""A diagnostic reply's frames in a batch: reassembled, checked, and sorted by page."""

import math
from collections import defaultdict

import numpy as np

from gateway.core.arrays import Bytes, Ints
from gateway.core.values.findings import Count
from gateway.inputs.can.decoding import checksums
from gateway.inputs.can.decoding.layout import Layout
from gateway.inputs.can.decoding.mapped import MappedMessage, Source
from gateway.inputs.can.decoding.message import Checked, MessageDecoder
from gateway.inputs.can.decoding.replies import CLASSIC_BYTES, Reassembler
from gateway.inputs.can.decoding.sequence import Arrivals
from gateway.inputs.can.decoding.slots import Slots
from gateway.inputs.can.frame import ID_BITS, Frames


class ReplyDecoder(MessageDecoder):
    """Takes the frames of replies, and returns the values to read and the counts.

    Replies come whenever somebody asks, so they give no arrivals, and none is missed by its time.
    """

    def __init__(self, mapped: MappedMessage, slots: Slots) -> None:
        super().__init__(mapped, slots)
        self._by_sender: dict[tuple[str, int], Reassembler] = defaultdict(Reassembler)
        self._width = mapped.bytes_needed
        self._is_can_fd = False
        self._page_times_s: dict[tuple[int, ...], tuple[float, float, int]] = {}

    def check(self, frames: Frames, rows: Ints) -> Checked:
        if self._mapped.settings.isotp is None:
            # Many DBCs do not mark their CAN FD messages, which are as long as replies.
            self._is_can_fd |= bool((frames.length[rows] > CLASSIC_BYTES).any())
        if self._is_can_fd:
            return super().check(frames, rows)
        checked = Checked(Arrivals(), [], [])
        origin = self._mapped.origin
        by_length: dict[int, dict[int, bytes]] = defaultdict(dict)
        for row, (time_s, bus, can_id, data) in zip(rows.tolist(), frames[rows], strict=True):
            reply, fault = self._by_sender[bus, can_id].take(time_s, data)
            checked.counts.append(Count(time_s, origin, "frames"))
            if fault == "broken":
                checked.counts.append(Count(time_s, origin, "corrupt", "broken_reply"))
            elif fault == "duplicate":
                checked.counts.append(Count(time_s, origin, "duplicates"))
            if reply:
                by_length[len(reply)][row] = reply
        for length, replies in by_length.items():
            width = max(length, self._width)
            joined = b"".join(reply.ljust(width, b"\0") for reply in replies.values())
            table = np.frombuffer(joined, np.uint8).reshape(-1, width)
            self._sort(frames, np.array(list(replies)), table, length, checked)
        return checked

    def rate_hz(self, source: Source, period_s: float) -> float:
        if self._is_can_fd:
            return super().rate_hz(source, period_s)
        position = self.sources.index(source)
        for positions, (first_s, last_s, count) in self._page_times_s.items():
            if position in positions and last_s > first_s:
                return (count - 1) / (last_s - first_s)
        return math.nan

    def _sort(self, frames: Frames, rows: Ints, data: Bytes, length: int, checked: Checked) -> None:
        """A reply may have any length that holds the values of its page."""
        if length not in self._layouts:
            self._layouts[length] = Layout(self.sources, length, self._slots)
        pages, page_of, requests = self._layouts[length].sort(rows, data)
        fit = [all(self.sources[s].field.fits(length) for s in page.sources) for page in pages]
        causes = np.where(np.array(fit)[page_of], "", "length").astype(object)
        if checksum := self._mapped.settings.checksum:
            covered = data[:, : max(length, checksums.bytes_needed(checksum))]
            causes[~checksums.verify(checksum, self._mapped.can_id & ID_BITS, covered)] = "checksum"
        for time_s, page, cause in zip(frames.time_s[rows].tolist(), page_of, causes, strict=True):
            if not (held := pages[page].sources):
                continue
            if cause:
                checked.counts.append(Count(time_s, self._mapped.origin, "corrupt", cause))
            first_s, _, count = self._page_times_s.get(held, (time_s, time_s, 0))
            self._page_times_s[held] = first_s, time_s, count + 1
        checked.requests.extend(
            request._replace(indices=np.where(causes == "", request.indices, -1), data=data)
            for request in requests
        )
