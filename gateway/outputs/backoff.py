"""How long to wait before trying again."""

import math
import time


class Backoff:
    """The wait doubles with each failure, from `first_s` up to a minute.

    It begins anew once nothing has failed for `healthy_after_s` beyond the last wait.
    """

    def __init__(self, first_s: float, healthy_after_s: float) -> None:
        self._first_s = first_s
        self._healthy_after_s = healthy_after_s
        self._wait_s = 0.0
        self.until_s = -math.inf
        """On the monotonic clock."""

    def fail(self) -> float:
        """Returns the wait."""
        now_s = time.monotonic()
        has_recurred = now_s - self.until_s < self._healthy_after_s
        self._wait_s = min(max(2 * self._wait_s, 1.0), 60.0) if has_recurred else self._first_s
        self.until_s = now_s + self._wait_s
        return self._wait_s

    def reset(self) -> None:
        self.until_s = -math.inf
