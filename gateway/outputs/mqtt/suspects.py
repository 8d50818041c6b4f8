"""Finds the message that makes a broker hang up. MQTT 3.1.1 gives no reason, so it is by trial."""

import math
import time
from collections import Counter

Key = tuple[str, int]
"""A message's kind and number."""

_MOST_LOSSES = 3
_MOST_SUSPECTS = 2000
_CEILING_LASTS_S = 3600.0
# These are small, and too important to be held back for another message's fault.
_ALWAYS_TRIED = ("state", "events")


class Suspects:
    """Is told what was sent, what was acknowledged and when the link was lost.

    A message that was in flight at a loss is a suspect, and must be sent alone. At its third
    loss it is to blame. If it is larger than any that got through, size is the likely cause,
    and its kind gets a ceiling of half that size for an hour. Otherwise it is barred.
    """

    def __init__(self) -> None:
        self._in_flight: dict[Key, int] = {}
        self._losses: Counter[Key] = Counter()
        self._barred: set[Key] = set()
        self._ceilings: dict[str, tuple[int, float]] = {}
        self._largest_passed_bytes = 0

    def __contains__(self, key: Key) -> bool:
        return key in self._losses

    def is_barred(self, key: Key) -> bool:
        return key in self._barred

    def ceiling_bytes(self, kind: str) -> float:
        most_bytes, until_s = self._ceilings.get(kind, (0, -math.inf))
        return most_bytes if time.monotonic() < until_s else math.inf

    def sent(self, key: Key, size_bytes: int) -> None:
        self._in_flight[key] = size_bytes

    def acknowledged(self, key: Key) -> None:
        size_bytes = self._in_flight.pop(key, 0)
        self._largest_passed_bytes = max(self._largest_passed_bytes, size_bytes)
        del self._losses[key]

    def link_lost(self) -> bool:
        """True if this settles the blame on a message."""
        in_flight = self._in_flight
        self._in_flight = {}
        if len(self._losses) > _MOST_SUSPECTS:
            self._losses.clear()
            self._barred.clear()
        self._losses.update(in_flight.keys())
        if len(in_flight) != 1:
            return False
        ((key, size_bytes),) = in_flight.items()
        if self._losses[key] < _MOST_LOSSES:
            return False
        if size_bytes > self._largest_passed_bytes and key[0] not in _ALWAYS_TRIED:
            self._ceilings[key[0]] = size_bytes // 2, time.monotonic() + _CEILING_LASTS_S
        else:
            self._barred.add(key)
            # The broker's limit may have been lowered since those passed.
            self._largest_passed_bytes = 0
        return True
