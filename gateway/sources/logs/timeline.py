"""Log timestamps made to run forwards."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from math import inf

import numpy as np

from gateway.arrays import Floats
from gateway.sources.frame import Frames

_WRAPS_S = (2**32 / 1e6, 2**32 / 1e3, 2**16 / 1e3, 60.0, 86_400.0)
_NEAR_S = 10.0
_REORDERED_S = 1.0
_MOST_FRAMES_A_SECOND = 100_000

Batches = Iterable[Frames]


def at_rate(batches: Batches, rate_hz: float) -> Iterator[Frames]:
    count = 0
    for batch in batches:
        yield replace(batch, time_s=np.arange(count, count + len(batch)) / rate_hz)
        count += len(batch)


def in_whole_seconds(batch: Frames) -> bool:
    whole = (np.floor(batch.time_s) == batch.time_s).all()
    return bool(whole) and len(set(batch.time_s.tolist())) < len(batch)


def spread_within_seconds(batches: Batches) -> Iterator[Frames]:
    """The frames of each second, evenly over it. The last second may be cut: it keeps the pace."""
    held, pace = Frames.of([]), 0
    for batch in batches:
        held = Frames.joined([held, batch])
        ends = np.flatnonzero(np.diff(held.time_s)) + 1
        if not len(ends) and len(held) > _MOST_FRAMES_A_SECOND:
            ends = np.array([len(held)])
        if len(ends):
            counts = np.diff(ends, prepend=0)
            done, held, pace = held[: ends[-1]], held[ends[-1] :], counts[-1]
            rank = np.arange(len(done)) - np.repeat(ends - counts, counts)
            yield replace(done, time_s=done.time_s + rank / np.repeat(counts, counts))
    yield replace(held, time_s=held.time_s + np.arange(len(held)) / max(pace, len(held), 1))


class Timeline:
    """Unwraps, closes steps back, and mends a lone garbled time. `repairs` counts the last two."""

    def __init__(self) -> None:
        self.repairs = 0
        self._offset_s = 0.0
        self._last_s = -inf

    def straighten(self, batches: Batches) -> Iterator[Frames]:
        held = Frames.of([])
        for batch in filter(len, batches):
            # One frame is held back, so that each can be judged by its successor.
            frames, held = Frames.joined([held, batch[:-1]]), batch[-1:]
            yield replace(frames, time_s=self._straighten(np.append(frames.time_s, held.time_s)))
        yield replace(held, time_s=self._straighten(np.append(held.time_s, inf)))

    def _straighten(self, stamps_s: Floats) -> Floats:
        """The last stamp is only there to judge the one before."""
        times_s = np.append(self._last_s, stamps_s + self._offset_s)
        if (times_s[1:] >= times_s[:-1]).all():
            self._last_s = times_s.item(-2)
            return times_s[1:-1]
        straight = []
        for stamp_s, next_s in pairwise(stamps_s.tolist()):
            step_s = stamp_s + self._offset_s - self._last_s
            lone = abs(step_s) > _NEAR_S and abs(next_s + self._offset_s - self._last_s) <= _NEAR_S
            if lone:
                self.repairs += 1
                step_s = 0
            elif step_s < -_REORDERED_S:
                wrap_s = next(
                    (w for w in _WRAPS_S if stamp_s < _NEAR_S and 0 <= step_s + w <= _NEAR_S), None
                )
                self.repairs += wrap_s is None
                self._offset_s += wrap_s or -step_s
                step_s += wrap_s or -step_s
            if step_s > 0:
                self._last_s = stamp_s + self._offset_s
            straight.append(self._last_s)
        return np.array(straight)
