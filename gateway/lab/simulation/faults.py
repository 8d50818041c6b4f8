"""Seeded damage to a stream of frames."""

import random
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from gateway.lab.simulation.frame import Frame

FRAME_FAULTS = ("loss", "burst", "bitflip", "short", "duplicate", "reorder")
_BURST_FRAMES = (5, 60)


class FaultInjector:
    """Takes frames and yields them with faults, counting each kind in `injected`."""

    def __init__(self, chances: Mapping[str, float], seed: int) -> None:
        """Each chance is per frame."""
        self._chances = [(name, chances[name]) for name in FRAME_FAULTS if chances.get(name)]
        self._random = random.Random(seed)
        self.injected: Counter[str] = Counter()
        """Frames affected, by fault."""

    def _draw(self) -> str | None:
        left = self._random.random()
        for name, chance in self._chances:
            if (left := left - chance) < 0:
                return name
        return None

    def apply(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        burst_left = 0
        delayed: dict[int, bytes] = {}
        for time_s, channel, can_id, data in frames:
            fault = "burst" if burst_left else None if can_id in delayed else self._draw()
            if fault:
                self.injected[fault] += 1
            if fault == "burst":
                burst_left = (burst_left or self._random.randint(*_BURST_FRAMES)) - 1
            elif fault == "reorder":
                delayed[can_id] = data
            elif fault != "loss":
                if fault == "bitflip" and data:
                    flipped = int.from_bytes(data) ^ 1 << self._random.randrange(8 * len(data))
                    data = flipped.to_bytes(len(data))
                elif fault == "short" and data:
                    data = data[: self._random.randrange(len(data))]
                yield time_s, channel, can_id, data
                if fault == "duplicate" or can_id in delayed:
                    yield time_s, channel, can_id, delayed.pop(can_id, data)
