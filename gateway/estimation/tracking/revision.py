"""The long RTS pass: the tracker's results in, the SoC of the past days with hindsight out."""

from collections import deque
from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats
from gateway.estimation.tracking.tracker import Shared

_MOST_POINTS, _POINT_S, _SPAN_S, _DAY_S = 900, 120.0, 3 * 86_400.0, 86_400.0
_AFTER_CHARGE_S = 1800.0


class Revision(NamedTuple):
    """Of the median cell."""

    time_s: Floats
    soc: Floats
    soc_sigma: Floats


class _Point(NamedTuple):
    time_s: float
    predicted: Shared
    transition: Floats
    """From the previous point."""
    filtered: Shared


class Reviser:
    """Keeps a bounded chain of SoC, fade and offset. Later points correct the earlier ones."""

    def __init__(self) -> None:
        self._points: deque[_Point] = deque(maxlen=_MOST_POINTS)
        self._revised_s = np.inf

    def add(self, time_s: float, predicted: Shared, transition: Floats, filtered: Shared) -> None:
        """`predicted` is from the last `filtered` by counting alone."""
        points = self._points
        if len(points) > 1 and time_s - points[-2].time_s < _POINT_S:
            # The newest point gives way, and its prediction is carried on to this time.
            last = points.pop()
            unseen = last.predicted.covariance - last.filtered.covariance
            predicted = Shared(
                predicted.mean + transition @ (last.predicted.mean - last.filtered.mean),
                predicted.covariance + transition @ unseen @ transition.T,
            )
            transition = transition @ last.transition
        points.append(_Point(time_s, predicted, transition, filtered))
        self._revised_s = min(self._revised_s, time_s)
        while points[0].time_s < time_s - _SPAN_S:
            points.popleft()

    def is_due(self, time_s: float, charged: bool) -> bool:
        return time_s - self._revised_s >= (_AFTER_CHARGE_S if charged else _DAY_S)

    def rebase(self, old: Shared, new: Shared, capacity_ratio: float) -> None:
        """Puts the points on a new model's axis, whose capacity is that many times the old."""
        stretch = np.exp(new.mean[1] - old.mean[1]) / capacity_ratio
        change = np.diag([stretch, 1, 1 / capacity_ratio])
        # The top of the axis stays. What else differs is hindsight, for the backward pass.
        shift = np.array([1 - stretch, new.mean[1] - old.mean[1], 0])

        def moved(shared: Shared) -> Shared:
            return Shared(change @ shared.mean + shift, change @ shared.covariance @ change)

        back = np.linalg.inv(change)
        points = [
            _Point(p.time_s, moved(p.predicted), change @ p.transition @ back, moved(p.filtered))
            for p in self._points
        ]
        self._points = deque(
            points[:-1] + [p._replace(filtered=new) for p in points[-1:]], _MOST_POINTS
        )

    def forget_since(self, time_s: float) -> None:
        while self._points and self._points[-1].time_s >= time_s:
            self._points.pop()

    def revise(self) -> Revision | None:
        if len(self._points) < 2:
            return None
        later, self._revised_s = self._points[-1], self._points[-1].time_s
        mean, covariance = later.filtered
        found = [(later.time_s, mean[0], covariance[0, 0])]
        for point in list(self._points)[-2::-1]:
            cross = later.transition @ point.filtered.covariance
            gain = np.linalg.solve(later.predicted.covariance, cross).T
            mean = point.filtered.mean + gain @ (mean - later.predicted.mean)
            # Hindsight cannot add doubt, though a bank's spread may have grown since.
            narrowed = gain @ (covariance - later.predicted.covariance) @ gain.T
            covariance, later = point.filtered.covariance + narrowed, point
            found.append(
                (point.time_s, mean[0], min(covariance[0, 0], point.filtered.covariance[0, 0]))
            )
        time_s, soc, variance = np.array(found[::-1]).T
        return Revision(time_s, soc.clip(0, 1), np.sqrt(variance.clip(0)))
