"""Log timestamps made to run forwards."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from math import inf
from operator import itemgetter

from gateway.bus.frame import Frame

_WRAPS_S = (2**32 / 1e6, 2**32 / 1e3, 2**16 / 1e3, 60.0, 86_400.0)
_NEAR_S = 10.0
_REORDERED_S = 1.0
_MOST_FRAMES_A_SECOND = 100_000
_TIME = itemgetter(0)

Batches = Iterable[list[Frame]]


def at_rate(batches: Batches, rate_hz: float) -> Iterator[list[Frame]]:
    count = 0
    for batch in batches:
        yield [((count + n) / rate_hz, *frame[1:]) for n, frame in enumerate(batch)]
        count += len(batch)


def in_whole_seconds(batch: list[Frame]) -> bool:
    times_s = list(map(_TIME, batch))
    return all(time_s.is_integer() for time_s in times_s) and len(set(times_s)) < len(times_s)


def spread_within_seconds(batches: Batches) -> Iterator[list[Frame]]:
    """The frames of each second, evenly over it. The last second may be cut: it keeps the pace."""
    held: list[Frame] = []
    pace = 0

    def spread(frames: list[Frame], count: int) -> list[Frame]:
        return [(frame[0] + n / count, *frame[1:]) for n, frame in enumerate(frames)]

    for batch in batches:
        for time_s, frames in groupby(batch, _TIME):
            if held and (time_s != held[0][0] or len(held) > _MOST_FRAMES_A_SECOND):
                pace = len(held)
                yield spread(held, pace)
                held = []
            held += frames
    yield spread(held, max(pace, len(held)))


class Timeline:
    """Unwraps, closes steps back, and mends a lone garbled time. `repairs` counts the last two."""

    def __init__(self) -> None:
        self.repairs = 0
        self._offset_s = 0.0
        self._last_s = -inf

    def straighten(self, batches: Batches) -> Iterator[list[Frame]]:
        held: list[Frame] = []
        for batch in batches:
            if batch:
                # One frame is held back, so that each can be judged by its successor.
                frames, held = held + batch[:-1], batch[-1:]
                yield self._straighten(frames, held[0][0])
        yield self._straighten(held, None)

    def _straighten(self, frames: list[Frame], following_s: float | None) -> list[Frame]:
        times_s = list(map(_TIME, frames))
        checked_s = [self._last_s, *times_s, inf if following_s is None else following_s]
        if not self._offset_s and checked_s == sorted(checked_s):
            self._last_s = checked_s[-2]
            return frames
        straight = []
        for frame, next_s in zip(frames, checked_s[2:], strict=True):
            step_s = frame[0] + self._offset_s - self._last_s
            lone = abs(step_s) > _NEAR_S and abs(next_s + self._offset_s - self._last_s) <= _NEAR_S
            if lone:
                self.repairs += 1
                step_s = 0
            elif step_s < -_REORDERED_S:
                wrap_s = next(
                    (w for w in _WRAPS_S if frame[0] < _NEAR_S and 0 <= step_s + w <= _NEAR_S), None
                )
                self.repairs += wrap_s is None
                self._offset_s += wrap_s or -step_s
                step_s += wrap_s or -step_s
            if step_s > 0:
                self._last_s = frame[0] + self._offset_s
            straight.append((self._last_s, *frame[1:]))
        return straight
