"""Counting the frames that a periodic stream lost. docs/integrity.md has a worked example.

The debt is the number of periods gone by, less the number of frames that came. A late frame
raises it only until those behind catch up, but a lost frame raises it for good. So frames are
taken in windows of a few seconds, and the lowest debt in a window is the number lost.
"""

import math
from collections.abc import Iterable
from itertools import accumulate
from statistics import median

_LEARNING_INTERVALS = 7
_RELEARNING_INTERVALS = 16
# Long enough to see past one burst of an adapter that delivers in batches.
_LEARNING_S = 0.05
_MOST_LEARNING_INTERVALS = 1024
_TOLERANCE = 0.3
# A delay is given this long to be made up, within these numbers of frames.
_WINDOW_S = 3.0
_FEWEST_FRAMES = 3
_MOST_FRAMES = 32
_PROVEN_WINDOWS = 3
_OVERDUE_PERIODS = 5
_OVERDUE_MARGIN_S = 2.0


class Cadence:
    """Takes the arrival times of one stream, and keeps the number of frames `lost` so far.

    A `period_s` of None is learned, and 0 means that the stream has none. A counter that wraps at
    `modulus` gives the losses exactly, and time only adds its whole laps. Numbers that are merely
    `in_order` must confirm a loss that time shows.
    """

    def __init__(
        self, period_s: float | None = None, modulus: int = 0, in_order: bool = False
    ) -> None:
        self.lost = 0
        self._modulus = modulus
        self._in_order = in_order
        self._learns = period_s is None
        self.period_s = period_s or 0.0
        self.last_s: float | None = None
        self._learning_s = 0.0
        self._odd: list[tuple[float, int]] = []  # The latest run of intervals off the period.
        self._debt = 0.0
        self._lowest_debt = math.inf
        self._gaps = 0  # Frames that would have fitted into this window's long intervals.
        self._skipped = 0  # Sequence numbers passed over in this window.
        self._written_off = 0  # Losses counted already, while the stream was overdue.
        self._windows_kept = 0  # Windows in a row that kept to the period.
        self._window = self._frames_left = _FEWEST_FRAMES
        self._frames_seen = _LEARNING_INTERVALS

    def see(self, times_s: Iterable[float], skips: Iterable[int]) -> None:
        """With each frame's time comes how many sequence numbers it passed over."""
        for time_s, skipped in zip(times_s, skips, strict=True):
            last_s = self.last_s
            self.last_s = time_s
            if last_s is None:
                continue
            # In periods. Without a period, every interval is odd and none is late.
            late = (time_s - last_s) / self.period_s - 1.0 if self.period_s else 0.0
            if self.period_s and -_TOLERANCE < late < _TOLERANCE:
                if self._odd:
                    self._odd.clear()
            elif self._note_odd(time_s - last_s, skipped):
                self._gaps += max(round(late), 0)
            else:
                continue
            self._debt += late
            if self._debt < self._lowest_debt:
                self._lowest_debt = self._debt
            if skipped:
                self._note_skip(skipped)
            self._frames_left -= 1
            if self._frames_left <= 0:
                self._end_window(self._debt if self._modulus else self._lowest_debt)

    def _note_skip(self, skipped: int) -> None:
        self._skipped += skipped
        # A counter is read only in step, not in the middle of two frames that swapped places.
        if self._modulus and self._frames_left < 3 and self._skipped < 64 * self._modulus:
            self._frames_left += 1

    def _note_odd(self, interval_s: float, skipped: int) -> bool:
        """Learns the period from such intervals. False if this one is not to be judged now."""
        if not self._learns:
            return True
        self._odd.append((interval_s, skipped))
        if not self.period_s:
            self._learning_s += interval_s
            if self._learning_s >= _LEARNING_S or len(self._odd) >= _MOST_LEARNING_INTERVALS:
                self._learn_period()
            # A counter needs no period, so its frames are judged as they come.
            return bool(self._modulus)
        if len(self._odd) < _RELEARNING_INTERVALS:
            return True
        # The sender changed its rate, or has none.
        self._odd.clear()
        self.period_s = self._debt = self._lowest_debt = 0.0
        self._gaps = 0
        self._skipped = self._skipped + skipped
        return False

    def _learn_period(self) -> None:
        if len(self._odd) < _LEARNING_INTERVALS:
            return
        intervals_s = [interval_s for interval_s, _ in self._odd]
        self.period_s = _steady_period_s(intervals_s)
        self._learning_s = 0.0
        if not self.period_s:
            del self._odd[:-_RELEARNING_INTERVALS]
            return
        skips = [skipped for _, skipped in self._odd]
        self._odd = []
        if not self._modulus:
            # Now the frames that it was learned from can be judged.
            began_s = (self.last_s or 0) - sum(intervals_s)
            self.last_s, *times_s = accumulate(intervals_s, initial=began_s)
            self.see(times_s, skips)

    def _end_window(self, debt: float) -> None:
        """Splits the window's debt into lost frames and the error of the period."""
        suspect = debt >= 0.5 or self._gaps or self._skipped or self._written_off
        lost = self._losses(debt) if suspect else 0
        error = max(-1.0, min(debt - lost, 1.0))
        self._windows_kept = self._windows_kept + 1 if abs(error) < _TOLERANCE else 0
        # A small rest is carried, in case a loss shows partly in each of two windows.
        self._debt -= debt - (0.5 * error if abs(error) < 0.5 else 0)
        self._lowest_debt = math.inf
        if suspect:
            self._book(lost)
        if self.period_s:
            self._refine_period(error)
        self._frames_left = self._window

    def _losses(self, debt: float) -> int:
        # Until the period has proved itself, a debt without a gap to show for it is its error.
        proven = self._windows_kept >= _PROVEN_WINDOWS and self._window > 2 * _FEWEST_FRAMES
        lost = max(min(round(debt), self._gaps + proven), 0)
        if self._modulus:
            counted = self._skipped % self._modulus
            return counted + self._modulus * max(round((lost - counted) / self._modulus), 0)
        return min(lost, self._skipped) if self._in_order else lost

    def _book(self, lost: int) -> None:
        self.lost += max(lost - self._written_off, 0)
        # Only a gap whose debt is still open can yet turn out to be a loss.
        still_open = 0 if self._modulus else max(round(self._debt + 0.2), 0)
        self._written_off = min(max(self._written_off - lost, 0), still_open)
        self._gaps = min(max(self._gaps - lost, 0), still_open)
        self._skipped = min(max(self._skipped - lost, 0), still_open)

    def _refine_period(self, error: float) -> None:
        self._frames_seen += self._window
        if self._learns:
            self.period_s *= 1 + error / min(self._frames_seen, 2 * self._window + 16)
        # Windows start short, while the period is still rough.
        wanted = int(min(_WINDOW_S / self.period_s, self._frames_seen / 3, _MOST_FRAMES))
        self._window = max(wanted, _FEWEST_FRAMES)

    def overdue(self, now_s: float) -> bool:
        """Whether the stream has stopped. If so, the frames it owes by now are counted as lost."""
        if self.last_s is None or not self.period_s:
            return False
        silent_s = now_s - self.last_s
        if silent_s < _OVERDUE_PERIODS * self.period_s + _OVERDUE_MARGIN_S:
            return False
        lost = int(silent_s / self.period_s) - 1
        if lost > self._written_off:
            self.lost += lost - self._written_off
            self._written_off = lost
        return True

    def pause(self) -> None:
        """Ends the window because the whole bus is silent, which is no loss."""
        self._end_window(self._debt)
        self.last_s = None
        self._written_off = 0


def _steady_period_s(intervals_s: list[float]) -> float:
    """The period if most intervals keep to one, else 0."""
    middle_s = median(intervals_s)
    near_s = [i for i in intervals_s if abs(i - middle_s) < _TOLERANCE * middle_s]
    # In bursts, most intervals are alike too, but they fill little of the time.
    steady = len(near_s) > 0.55 * len(intervals_s) and sum(near_s) > 0.2 * sum(intervals_s)
    return sum(near_s) / len(near_s) if steady else 0.0
