"""Running totals of one message."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

_MOST_EXCUSED = 64


@dataclass(slots=True)
class Tally:
    frames: int = 0
    duplicates: int = 0
    missing: Counter[str] = field(default_factory=Counter)
    corrupt: Counter[str] = field(default_factory=Counter)
    _excused: int = 0

    @property
    def causes(self) -> dict[str, int]:
        return {**self.missing, **self.corrupt}

    def discard(self, cause: str) -> None:
        """A frame too damaged to say which it was. The hole it leaves is not also a loss."""
        self.corrupt[cause] += 1
        self._excused = min(self._excused + 1, _MOST_EXCUSED)

    def lose(self, cause: str, count: int) -> None:
        excused = min(count, self._excused)
        self._excused -= excused
        if count > excused:
            self.missing[cause] += count - excused


def total(tallies: Iterable[Tally]) -> Tally:
    together = Tally()
    for tally in tallies:
        together.frames += tally.frames
        together.duplicates += tally.duplicates
        if tally.missing or tally.corrupt:
            together.missing.update(tally.missing)
            together.corrupt.update(tally.corrupt)
    return together
