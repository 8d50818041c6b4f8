"""A bus log as a source for `replay`: batches of frames, on the config's buses."""

import logging
import zlib
from collections.abc import Iterator

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.values.findings import Count
from gateway.inputs.can.channels import ChannelMap
from gateway.inputs.can.frame import Frames
from gateway.inputs.can.logs.reader import LogReader

log = logging.getLogger(__name__)


class LogSource:
    def __init__(self, reader: LogReader, channels: ChannelMap, step_s: float) -> None:
        self._reader = reader
        self._channels = channels
        self._step_s = step_s
        self.name = reader.path.name
        self.first_s = self.last_s = self.share_done = 0.0
        self._checksum = 0

    @property
    def spans(self) -> Floats:
        return np.array([[self.first_s, self.last_s, self._checksum]])

    def recognised(self, spans: Floats) -> Bools:
        """A log without dates is known by its first block."""
        return np.asarray((spans[:, 0] == self.first_s) & (spans[:, 2] == self._checksum))

    @staticmethod
    def split(frames: Frames, time_s: float) -> tuple[Frames | None, Frames | None]:
        end = frames.time_s.searchsorted(time_s, "right")
        return frames[:end] or None, frames[end:] or None

    @staticmethod
    def begins_s(frames: Frames) -> float:
        return frames.time_s.item(0)

    def batches(self, most_steps: int) -> Iterator[Frames]:
        """On a slow bus a block of the log spans hours, so it is given in parts."""
        size = max(self._reader.path.stat().st_size, 1)
        for count, block in enumerate(self._reader):
            if not count:
                self.first_s = block.time_s.item(0)
                self._checksum = zlib.crc32(block.time_s.tobytes() + block.data.tobytes())
            self.share_done = min(self._reader.bytes_read / size, 1.0)
            while len(block):
                until_s = block.time_s[0] + most_steps * self._step_s
                end = block.time_s.searchsorted(until_s, "right")
                self.last_s = block.time_s.item(end - 1)
                yield self._channels.apply(block[:end])
                block = block[end:]

    def finish(self) -> list[Count]:
        if skipped := self._reader.unreadable_lines:
            log.warning("unreadable lines skipped", extra={"count": skipped})
        if repairs := self._reader.timeline.repairs:
            log.warning("timestamps that went back were mended", extra={"count": repairs})
        if self._channels.unmatched:
            log.warning(
                "channels that match no bus were ignored; see --channel",
                extra={"channels": sorted(self._channels.unmatched)},
            )
        return [Count(self.last_s, "log", "dropped", "unreadable_line", skipped)] if skipped else []
