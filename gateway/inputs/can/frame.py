"""CAN frames: one as a plain tuple, many as columns."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gateway.core.arrays import Bools, Bytes, Floats, Ints

if TYPE_CHECKING:
    import can

Frame = tuple[float, str, int, bytes]
"""Time in seconds, channel, identifier with the flags below, data."""

EXTENDED = 0x80000000
ERROR = 0x20000000
ID_BITS = 0x1FFFFFFF
BUS_OFF = 0x40
"""An error frame's class bit."""
MOST_BYTES = 64
ANY_BUS = ""
"""The channel of frames whose bus is not known, or does not matter."""


@dataclass(frozen=True)
class Frames:
    """A batch, with one row for each frame."""

    time_s: Floats
    channel: NDArray[np.object_]
    can_id: NDArray[np.int64]
    length: Ints
    data: Bytes
    """Padded with zeros to the longest frame, and cut at `MOST_BYTES`."""

    @classmethod
    def of(cls, frames: Iterable[Frame]) -> "Frames":
        flat: list[Any] = list(chain.from_iterable(frames))
        times_s, channels, can_ids, payloads = (flat[field::4] for field in range(4))
        length = np.fromiter(map(len, payloads), np.intp, len(payloads))
        width = min(int(length.max(initial=1)), MOST_BYTES)
        return cls(
            np.fromiter(times_s, float),
            np.fromiter(channels, object),
            np.fromiter(can_ids, np.int64),
            length,
            np.array(payloads, dtype=f"S{width}").view(np.uint8).reshape(-1, width),
        )

    @classmethod
    def joined(cls, batches: Sequence["Frames"]) -> "Frames":
        data = np.zeros((sum(map(len, batches)), max(b.data.shape[1] for b in batches)), np.uint8)
        start = 0
        for batch in batches:
            data[start : start + len(batch), : batch.data.shape[1]] = batch.data
            start += len(batch)
        columns = zip(*((b.time_s, b.channel, b.can_id, b.length) for b in batches), strict=True)
        time_s, channel, can_id, length = map(np.concatenate, columns)
        return cls(time_s, channel, can_id, length, data)

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | Ints | Bools) -> "Frames":
        return Frames(
            self.time_s[rows],
            self.channel[rows],
            self.can_id[rows],
            self.length[rows],
            self.data[rows],
        )

    def __iter__(self) -> Iterator[Frame]:
        content = self.data.tobytes()
        width = self.data.shape[1]
        payloads = (
            content[place * width : place * width + length]
            for place, length in enumerate(np.minimum(self.length, width).tolist())
        )
        columns = self.time_s.tolist(), self.channel.tolist(), self.can_id.tolist()
        return zip(*columns, payloads, strict=True)


def identifier(number: int, extended: bool) -> int:
    return number | EXTENDED if extended else number


def from_message(message: "can.Message", time_s: float, channel: str) -> Frame | None:
    """None for a remote request, which carries no data."""
    if message.is_remote_frame:
        return None
    flags = ERROR if message.is_error_frame else EXTENDED if message.is_extended_id else 0
    return time_s, channel, message.arbitration_id | flags, bytes(message.data)
