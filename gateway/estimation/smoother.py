"""The extended Rauch-Tung-Striebel smoother over periodic windows (Jiang et al. 2022).

It runs in the Bryson-Frazier form, which gives the same estimates without inverting a
covariance or storing one. This gives every step; the daemon needs few, and uses `fixed_point`.
"""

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

    transition: Transition | None
    """None where the filter coasted. The next step's then covers both."""
    correction: Correction | None
    soc: Floats
    soc_covariance: Floats
    """The SoC's row of the covariance."""


class Window(NamedTuple):
    """Estimates are (time, cell)."""

    time_s: Floats
    soc: Floats
    soc_variance: Floats


def backward_pass(steps: list[Step], times_s: list[float], end: Adjoint) -> Window:
    """The smoothed estimate at each step, given all of them and `end`."""
    mean = np.zeros_like(steps[0].soc_covariance)
    spread = np.zeros((STATE_SIZE, *mean.shape))
    mean[OFFSET:], spread[OFFSET:, OFFSET:] = end
    soc, variance = np.empty((2, len(steps), mean.shape[1]))
    for place, step in reversed(list(enumerate(steps))):
        row = step.soc_covariance
        soc[place] = step.soc + kalman.dot(row, mean)
        variance[place] = row[SOC] - kalman.dot(row, kalman.times(spread, row))
        if step.correction is not None:
            jacobian, gain, innovation_v, weight = step.correction
            cross = kalman.times(spread, gain)
            spread = kalman.joseph_update(spread, jacobian, cross, kalman.dot(gain, cross) + weight)
            mean += jacobian * (innovation_v * weight - kalman.dot(gain, mean))
        if step.transition is None:
            continue
        diagonal, per_offset, per_fade = step.transition
        mean *= diagonal
        spread *= diagonal[:, None] * diagonal
        couplings = np.array([per_offset, per_fade])
        coupled = slice(OFFSET, FADE + 1)
        mean[coupled] += couplings * mean[SOC]
        spread[coupled] += couplings[:, None] * spread[SOC]
        spread[:, coupled] += couplings * spread[:, SOC, None]
    return Window(np.array(times_s), soc, variance)


class WindowedSmoother:
    """A window closes after its length in seconds, or early at `most_steps` to bound memory."""

    def __init__(self, first_s: float, later_s: float, most_steps: int) -> None:
        self._length_s, self._later_s = first_s, later_s
        self._most_steps = most_steps
        self._steps: list[Step] = []
        self._times_s: list[float] = []
        self._opened_s: float | None = None
        self._closed: list[tuple[list[Step], list[float], Adjoint]] = []

    def add(self, time_s: float, step: Step) -> bool:
        """True when the window is due to be closed."""
        if self._opened_s is None:
            self._opened_s = time_s
        self._steps.append(step)
        self._times_s.append(time_s)
        return time_s - self._opened_s >= self._length_s or len(self._steps) >= self._most_steps

    def close(self, end: Adjoint) -> None:
        if self._steps:
            self._closed.append((self._steps, self._times_s, end))
            self._opened_s, self._length_s = self._times_s[-1], self._later_s
            self._steps, self._times_s = [], []

    def work(self) -> list[Window]:
        """Smooths the windows that were closed since the last call."""
        closed, self._closed = self._closed, []
        return [backward_pass(*window) for window in closed]
