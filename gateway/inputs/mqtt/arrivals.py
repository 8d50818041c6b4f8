"""When each topic's messages came in; how many came, and how many were missed, out."""

import math
from collections import defaultdict, deque

import numpy as np

from gateway.core.values.findings import Count
from gateway.core.values.timing import SLOWEST_PACE_S, hold_s

_GAPS = 8
_STEADY_GAPS = 6
_JITTER = 0.2
_SHORTEST_PERIOD_S = 0.05


class Arrivals:
    def __init__(self, least_missed_s: float) -> None:
        """The program may hold a value back for so long."""
        self._least_missed_s = least_missed_s
        self._times_s: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_GAPS + 1))

    @property
    def has_any(self) -> bool:
        return any(self._times_s.values())

    def rate_hz(self, topic: str) -> float:
        times_s = self._times_s[topic]
        span_s = times_s[-1] - times_s[0] if times_s else 0.0
        return (len(times_s) - 1) / span_s if span_s else math.nan

    def count(self, now_s: float, topic: str, origin: str, cause: str) -> list[Count]:
        """A `cause` says that the message is corrupt."""
        counts = [Count(now_s, origin, "frames")]
        if cause:
            counts.append(Count(now_s, origin, "corrupt", cause))
        if missed := self._missed(self._times_s[topic], now_s):
            counts.append(Count(now_s, origin, "missing", "timing", missed))
        self._times_s[topic].append(now_s)
        return counts

    def _missed(self, times_s: deque[float], now_s: float) -> int:
        """Only a topic that keeps a steady pace can miss any."""
        if len(times_s) <= _GAPS:
            return 0
        gap_s = now_s - times_s[-1]
        least_s = max(1.5 * (times_s[-1] - times_s[0]) / _GAPS, self._least_missed_s)
        if not least_s < gap_s < hold_s(SLOWEST_PACE_S):
            return 0
        gaps_s = np.diff(times_s)
        period_s = float(np.median(gaps_s))
        is_steady = (np.abs(gaps_s - period_s) < _JITTER * period_s).sum() >= _STEADY_GAPS
        return max(round(gap_s / max(period_s, _SHORTEST_PERIOD_S)) - 1, 0) if is_steady else 0
