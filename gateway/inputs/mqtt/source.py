"""A recording of topics as a source for `replay`, alone or beside a bus log of the same time."""

import logging
from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.errors import InputError
from gateway.core.values.findings import Count
from gateway.core.values.timing import QUIET_REST_S
from gateway.inputs.can.frame import Frames
from gateway.inputs.can.logs.source import LogSource
from gateway.inputs.mqtt.message import Message
from gateway.inputs.mqtt.recording import Recording

log = logging.getLogger(__name__)

# The last poll's messages are gathered for up to this long.
_SETTLING_S = 1.0


class Traffic(NamedTuple):
    """All that came since the last batch, up to a time."""

    frames: Frames
    messages: list[Message]
    until_s: float


class TopicSource:
    def __init__(self, recording: Recording, step_s: float, bus: LogSource | None = None) -> None:
        self._recording = recording
        self._step_s = step_s
        self._bus = bus
        self.name = recording.path.name
        self._messages = iter(recording)
        self._next = next(self._messages, None)
        self.first_s = self.last_s = self._next.time_s if self._next else 0.0
        self.share_done = 0.0

    @property
    def spans(self) -> Floats:
        return np.array([[self.first_s, self.last_s, 0]])

    def recognised(self, spans: Floats) -> Bools:
        return np.asarray(spans[:, 0] == self.first_s)

    @staticmethod
    def split(traffic: Traffic, time_s: float) -> tuple[Traffic | None, Traffic | None]:
        if traffic.until_s <= time_s:
            return traffic, None
        frames, messages, until_s = traffic
        end = frames.time_s.searchsorted(time_s, "right")
        cut = bisect_right(messages, time_s, key=lambda message: message.time_s)
        behind = Traffic(frames[:end], messages[:cut], time_s) if end or cut else None
        return behind, Traffic(frames[end:], messages[cut:], until_s)

    @staticmethod
    def begins_s(traffic: Traffic) -> float:
        heard_s = [message.time_s for message in traffic.messages[:1]]
        return float(min([*heard_s, *traffic.frames.time_s[:1], traffic.until_s]))

    def batches(self, most_steps: int) -> Iterator[Traffic]:
        span_s = most_steps * self._step_s
        for count, frames in enumerate(self._bus.batches(most_steps) if self._bus else ()):
            assert self._bus
            if not count:
                if abs(self._bus.first_s - self.first_s) > 2 * QUIET_REST_S:
                    raise InputError(
                        f"{self._bus.name} and {self.name} begin over a day apart. Record both at "
                        "once, the bus with candump -l."
                    )
                self.first_s = self.last_s = min(self.first_s, self._bus.first_s)
                yield from self._alone(span_s, self._bus.first_s)
            yield self._until(self._bus.last_s, frames)
        yield from self._alone(span_s, float("inf"))

    def finish(self) -> list[Count]:
        counts = self._bus.finish() if self._bus else []
        if skipped := self._recording.unreadable_lines:
            log.warning("unreadable lines skipped", extra={"count": skipped})
            counts.append(Count(self.last_s, "log", "dropped", "unreadable_line", skipped))
        if steps := self._recording.clock_steps:
            log.warning("the recorder's clock went back, which was mended", extra={"count": steps})
        return counts

    def _alone(self, span_s: float, end_s: float) -> Iterator[Traffic]:
        """Values may hold through a silence, so it is skipped only when none can any more."""
        heard_s = self.last_s
        while self._next and self._next.time_s < end_s:
            from_s = self._next.time_s if self.last_s > heard_s + QUIET_REST_S else self.last_s
            batch = self._until(min(from_s + span_s, end_s), Frames.of([]))
            heard_s = batch.messages[-1].time_s if batch.messages else heard_s
            if not self._next:
                self.last_s = min(heard_s + _SETTLING_S, end_s)
            yield batch._replace(until_s=self.last_s)

    def _until(self, until_s: float, frames: Frames) -> Traffic:
        messages = []
        while self._next and self._next.time_s <= until_s:
            messages.append(self._next)
            self._next = next(self._messages, None)
        self.last_s = until_s
        self.share_done = self._recording.share_done
        return Traffic(frames, messages, until_s)
