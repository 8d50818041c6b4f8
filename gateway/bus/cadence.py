"""Counting the frames that a periodic stream lost."""

from collections.abc import Callable
from statistics import median

_LEARNING_INTERVALS = 7
_TOLERANCE = 0.3
_CALM_FRAMES, _LONGEST_EPISODE = 2, 16
_OVERDUE_PERIODS, _OVERDUE_MARGIN_S = 5, 2.0


class Cadence:
    """One message, or one multiplexer value of it.

    A late frame is not a lost one: those behind it catch up. So an irregular stretch is judged
    as a whole once it is over, by the periods (or counts) gone by less the frames that came.
    """

    def __init__(
        self, lost: Callable[[int], None], period_s: float | None = None, modulus: int = 0
    ) -> None:
        """A period of None is learned; a period of 0 means that the stream has none."""
        self._lost, self._modulus = lost, modulus
        self._learns = period_s is None
        self.period_s = period_s or 0.0
        self.last_s: float | None = None
        self._intervals_s: list[float] = []
        self._count = 0
        self._time_debt, self._count_debt = 0.0, 0
        self._episode: list[float] = []
        self._calm = 0
        self._written_off = 0

    def see(self, time_s: float, count: int = 0) -> None:
        last_s, self.last_s = self.last_s, time_s
        skipped = (count - self._count - 1) % self._modulus if self._modulus else 0
        self._count = count
        if last_s is None:
            return
        interval_s, period_s = time_s - last_s, self.period_s
        if not (skipped or self._episode) and abs(interval_s - period_s) < _TOLERANCE * period_s:
            if self._learns:
                self.period_s = period_s + 0.02 * (interval_s - period_s)
        elif period_s or not self._learns:
            self._irregular(interval_s, skipped)
        else:
            self._learn(interval_s, skipped)

    def _learn(self, interval_s: float, skipped: int) -> None:
        if self._modulus:
            self._irregular(interval_s, skipped)
        intervals_s = self._intervals_s
        intervals_s.append(interval_s)
        if len(intervals_s) < _LEARNING_INTERVALS:
            return
        if period_s := _steady_period_s(intervals_s):
            self.flush()
            self.period_s = period_s
            for earlier_s in () if self._modulus else intervals_s:
                self._irregular(earlier_s, 0)
            intervals_s.clear()
        del intervals_s[:-_LONGEST_EPISODE]

    def _irregular(self, interval_s: float, skipped: int) -> None:
        periods = interval_s / self.period_s if self.period_s else 1.0
        self._time_debt += periods - 1
        self._count_debt += skipped
        self._episode.append(interval_s)
        self._calm = self._calm + 1 if abs(periods - 1) < _TOLERANCE and not skipped else 0
        if self._calm >= _CALM_FRAMES:
            self.flush()
        elif len(self._episode) >= _LONGEST_EPISODE:
            steady_s = _steady_period_s(self._episode)
            if self._learns and abs(steady_s - self.period_s) > _TOLERANCE * self.period_s:
                # The sender changed its rate, or has none.
                self.period_s, self._time_debt = steady_s, 0
            self.flush()

    def flush(self) -> None:
        lost = round(self._time_debt)
        if self._modulus:
            # The counter is exact but wraps; time says how often.
            lost = self._count_debt % self._modulus
            laps = round((self._time_debt - lost) / self._modulus)
            lost += self._modulus * max(laps, 0)
        if lost > self._written_off:
            self._lost(lost - self._written_off)
        self._time_debt = self._count_debt = self._calm = self._written_off = 0
        self._episode.clear()

    def overdue(self, now_s: float) -> bool:
        """Counts the losses of a stream that has stopped, as they happen."""
        if self.last_s is None or not self.period_s:
            return False
        silent_s = now_s - self.last_s
        if silent_s < _OVERDUE_PERIODS * self.period_s + _OVERDUE_MARGIN_S:
            return False
        lost = int(silent_s / self.period_s) - 1
        if lost > self._written_off:
            self._lost(lost - self._written_off)
            self._written_off = lost
        return True

    def pause(self) -> None:
        """The whole bus is quiet: nothing is being lost."""
        self.flush()
        self.last_s = None


def _steady_period_s(intervals_s: list[float]) -> float:
    """The period if most intervals keep to one, else 0."""
    middle_s = median(intervals_s)
    near_s = [i for i in intervals_s if abs(i - middle_s) < _TOLERANCE * middle_s]
    return sum(near_s) / len(near_s) if len(near_s) > 0.55 * len(intervals_s) else 0.0
