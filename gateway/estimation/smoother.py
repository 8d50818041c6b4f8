"""The extended Rauch-Tung-Striebel smoother over periodic windows (Jiang et al. 2022).

It runs in the Bryson-Frazier form, which gives the same estimates without inverting a
covariance or storing one.
"""

from collections import deque
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats
from gateway.estimation import kalman
from gateway.estimation.dynamics import FADE, OFFSET, SOC, STATE_SIZE, Transition
from gateway.estimation.kalman import Correction
from gateway.estimation.priors import Adjoint

BYTES_PER_CELL_STEP = 8 * 37


class Step(NamedTuple):
    """One filter step, as the backward pass needs it."""

    transition: Transition
    correction: Correction | None
    soc: Floats
    soc_covariance: Floats
    """The SoC's row of the covariance."""


class Window(NamedTuple):
    """Estimates are (time, cell)."""

    time_s: Floats
    soc: Floats
    soc_variance: Floats


def backward_pass(
    steps: list[Step], times_s: list[float], end: Adjoint, stride: int = 1
) -> Generator[None, None, Window]:
    """Yields after every step, so that the work can be spread out. Empties `steps`."""
    mean = np.zeros_like(steps[0].soc_covariance)
    spread = np.zeros((STATE_SIZE, *mean.shape))
    mean[OFFSET:], spread[OFFSET:, OFFSET:] = end
    kept = np.arange(len(steps) - 1, -1, -stride)[::-1]
    soc, variance = np.empty((2, len(kept), mean.shape[1]))
    while steps:
        step = steps.pop()
        place, skipped = divmod(len(steps) - int(kept[0]), stride)
        if not skipped:
            row = step.soc_covariance
            soc[place] = step.soc + kalman.dot(row, mean)
            variance[place] = row[SOC] - kalman.dot(row, kalman.times(spread, row))
        if step.correction is not None:
            jacobian, gain, innovation_v, weight = step.correction
            cross = kalman.times(spread, gain)
            spread = kalman.joseph_update(spread, jacobian, cross, kalman.dot(gain, cross) + weight)
            mean += jacobian * (innovation_v * weight - kalman.dot(gain, mean))
        diagonal, per_offset, per_fade = step.transition
        mean *= diagonal
        spread *= diagonal[:, None] * diagonal
        couplings = np.array([per_offset, per_fade])
        coupled = slice(OFFSET, FADE + 1)
        mean[coupled] += couplings * mean[SOC]
        spread[coupled] += couplings[:, None] * spread[SOC]
        spread[:, coupled] += couplings * spread[:, SOC, None]
        yield
    return Window(np.array(times_s)[kept], soc, variance)


class WindowedSmoother:
    """A window closes after its length in seconds, or early at `most_steps` to bound memory."""

    def __init__(
        self, first_s: float, later_s: float, most_steps: int, most_points: int | None = None
    ) -> None:
        self._length_s, self._later_s = first_s, later_s
        self._most_steps, self._most_points = most_steps, most_points
        self._steps: list[Step] = []
        self._times_s: list[float] = []
        self._opened_s: float | None = None
        self._passes: deque[Generator[None, None, Window]] = deque()

    def add(self, time_s: float, step: Step) -> bool:
        """True when the window is due to be closed."""
        if self._opened_s is None:
            self._opened_s = time_s
        self._steps.append(step)
        self._times_s.append(time_s)
        return time_s - self._opened_s >= self._length_s or len(self._steps) >= self._most_steps

    def close(self, end: Adjoint) -> None:
        if self._steps:
            stride = -(-len(self._steps) // (self._most_points or len(self._steps)))
            self._passes.append(backward_pass(self._steps, self._times_s, end, stride))
            self._opened_s, self._length_s = self._times_s[-1], self._later_s
            self._steps, self._times_s = [], []

    def work(self, budget: float = np.inf) -> list[Window]:
        """Go back over at most `budget` steps, and return the windows that this finishes."""
        finished = []
        while self._passes and budget > 0:
            budget -= 1
            try:
                next(self._passes[0])
            except StopIteration as done:
                finished.append(done.value)
                self._passes.popleft()
        return finished
