"""A log's times made to run forwards, whatever its clock did."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from math import inf

import numpy as np

from gateway.core.arrays import Floats
from gateway.inputs.can.frame import Frames

_WRAPS_S = (2**32 / 1e6, 2**32 / 1e3, 2**16 / 1e3, 60.0, 86_400.0)
_NEAR_S = 10.0
_REORDERED_S = 1.0
_DECADE_S = 10 * 365 * 86_400.0
_MOST_REDATED_FRAMES = 100_000


def redated(batches: Iterable[Frames]) -> Iterator[Frames]:
    """If a clock that began in 1970 is soon set, the frames before move up to the true date."""
    batches = iter(batches)
    held = list[Frames]()
    count = 0
    for batch in batches:
        held.append(batch)
        count += len(batch)
        if batch.time_s[-1] > _DECADE_S or count > _MOST_REDATED_FRAMES:
            break
    if held and held[0].time_s[0] < _DECADE_S < held[-1].time_s[-1]:
        frames = Frames.joined(held)
        time_s = frames.time_s.copy()
        first_set = np.flatnonzero(time_s <= _DECADE_S)[-1] + 1
        # One garbled time at the end of a batch is no setting of the clock.
        if first_set < len(time_s) - 1:
            time_s[time_s <= _DECADE_S] += time_s[first_set] - time_s[first_set - 1]
            held = [replace(frames, time_s=time_s)]
    yield from held
    yield from batches


class Timeline:
    """Unwraps times, closes steps back and jumps of decades, and mends a lone garbled time.

    `repairs` counts the steps back and the garbled times, and `clock_settings` the jumps.
    """

    def __init__(self) -> None:
        self.repairs = self.clock_settings = 0
        self._offset_s = 0.0
        self._last_s = -inf

    def straighten(self, batches: Iterable[Frames]) -> Iterator[Frames]:
        held = Frames.of([])
        for batch in filter(len, batches):
            # One frame is held back, so that each can be judged by its successor.
            frames = Frames.joined([held, batch[:-1]])
            held = batch[-1:]
            yield replace(frames, time_s=self._straighten(np.append(frames.time_s, held.time_s)))
        yield replace(held, time_s=self._straighten(np.append(held.time_s, inf)))

    def _straighten(self, stamps_s: Floats) -> Floats:
        """The last stamp is only there to judge the one before."""
        times_s = np.append(self._last_s, stamps_s + self._offset_s)
        known_s = times_s[np.isfinite(times_s)]
        if (times_s[1:] >= times_s[:-1]).all() and not (np.diff(known_s) > _DECADE_S).any():
            self._last_s = times_s.item(-2)
            return times_s[1:-1]
        straight = []
        for stamp_s, next_s in pairwise(stamps_s.tolist()):
            step_s = stamp_s + self._offset_s - self._last_s
            lone = abs(step_s) > _NEAR_S and abs(next_s + self._offset_s - self._last_s) <= _NEAR_S
            if lone:
                self.repairs += 1
                step_s = 0
            elif _DECADE_S < step_s < inf:
                self.clock_settings += 1
                self._offset_s -= step_s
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
