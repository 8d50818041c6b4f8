"""The smoother's estimates at a few times in each window, worked out as the filter runs.

A backward pass must store every step. This form stores, for each chosen time, only how that
time's SoC covaries with the present state, and lets each later reading correct it. The
estimates are the same, and the memory does not grow with the window.
"""

import math

import numpy as np

from gateway.estimation.dynamics import FADE, OFFSET, SOC, STATE_SIZE
from gateway.estimation.priors import Adjoint
from gateway.estimation.smoother import Step, Window


class FixedPointSmoother:
    """Filter steps in; windows out, each of up to `most_points` evenly spaced times."""

    def __init__(
        self, first_s: float, later_s: float, step_s: float, most_points: int, cell_count: int
    ) -> None:
        self._first_s, self._later_s, self._step_s = first_s, later_s, step_s
        self._most_points = most_points
        self._times_s: list[float] = []
        self._soc, self._variance = np.zeros((2, most_points, cell_count))
        self._cross = np.zeros((most_points, STATE_SIZE, cell_count))
        """Each point's SoC against the present state: (point, state, cell)."""
        self._newest: tuple[float, Step] | None = None
        self._closes_s = self._spacing_s = math.nan
        self._points_to_come = 0

    def add(self, time_s: float, step: Step) -> bool:
        """True when the window is due to be closed."""
        if math.isnan(self._closes_s):
            self._open(time_s - self._step_s, self._first_s + self._step_s)
        self._carry_forward(step)
        self._newest = time_s, step
        if (to_come := self._points_after(time_s)) < self._points_to_come:
            self._points_to_come = to_come
            self._keep(time_s, step)
        return to_come == 0

    def close(self, end: Adjoint) -> Window | None:
        """The window up to the newest step; None if it has had none."""
        if self._newest is None:
            return None
        time_s, step = self._newest
        if self._times_s[-1:] != [time_s]:
            self._keep(time_s, step)
        count = len(self._times_s)
        cross = self._cross[:count, OFFSET:]
        window = Window(
            np.array(self._times_s),
            self._soc[:count] + np.einsum("pin,in->pn", cross, end.mean),
            self._variance[:count] - np.einsum("pin,ijn,pjn->pn", cross, end.spread, cross),
        )
        self._times_s, self._newest = [], None
        self._open(time_s, self._later_s)
        return window

    def _open(self, after_s: float, length_s: float) -> None:
        steps = max(math.ceil(round(length_s / self._step_s, 6)), 1)
        self._closes_s = after_s + steps * self._step_s
        self._spacing_s = math.ceil(steps / self._most_points) * self._step_s
        self._points_to_come = self._points_after(after_s)

    def _points_after(self, time_s: float) -> int:
        """They are spaced back from the window's end, and each falls to the nearest step."""
        return max(math.ceil((self._closes_s - time_s - self._step_s / 2) / self._spacing_s), 0)

    def _keep(self, time_s: float, step: Step) -> None:
        place = len(self._times_s)
        self._times_s.append(time_s)
        self._soc[place], self._variance[place] = step.soc, step.soc_covariance[SOC]
        self._cross[place] = step.soc_covariance

    def _carry_forward(self, step: Step) -> None:
        if step.transition is None:
            return
        count = len(self._times_s)
        cross = self._cross[:count]
        diagonal, per_offset, per_fade = step.transition
        cross[:, SOC] += per_offset * cross[:, OFFSET] + per_fade * cross[:, FADE]
        cross *= diagonal
        if step.correction is not None:
            jacobian, gain, innovation_v, weight = step.correction
            with_voltage = np.einsum("pin,in->pn", cross, jacobian)
            self._soc[:count] += with_voltage * (innovation_v * weight)
            self._variance[:count] -= with_voltage**2 * weight
            cross -= with_voltage[:, None] * gain
