"""The bounds and backtracking that Ge, Zheng and Yu put around FFRLS."""

from collections.abc import Callable

import numpy as np

from gateway.arrays import ONE, Bools, Floats, Ints, clamp, constant, every, some

WINDOW = 100
BACKTRACK_STEPS = 40
BACKTRACK_ERROR_V = constant(0.05)
_SIGMAS, _STEADY_SHARE = constant(3), constant(1 / WINDOW)

ErrorWith = Callable[[Floats, Ints], Floats]
"""The voltage error of (candidate, parameter, cell) sets, for the given cells."""


class ParameterGuard:
    """Parameters are (parameter, cell). Their statistics fade over `WINDOW` results."""

    def __init__(self, first: Floats, least_sigma: Floats | float) -> None:
        # Without a least width the bounds close in on a steady value and never open again.
        self._least_sigma = np.full_like(first, least_sigma)
        self._mean = first.copy()
        self._variance = np.zeros_like(first)
        self._count = np.zeros(first.shape[1], dtype=np.intp)
        self._settled = np.zeros(first.shape[1], dtype=bool)
        self._history = np.repeat(first[None], BACKTRACK_STEPS, axis=0)

    def restart(self, cells: Bools, parameters: Floats) -> None:
        self._mean[:, cells] = self._history[..., cells] = parameters[:, cells]
        self._variance[:, cells] = self._count[cells] = 0
        self._settled[cells] = False

    def bound(self, parameters: Floats) -> Floats:
        """Within three sigmas of the recent results, once there are enough of them."""
        reach = _SIGMAS * np.maximum(np.sqrt(self._variance), self._least_sigma)
        bounded = clamp(parameters, self._mean - reach, self._mean + reach)
        return bounded if every(self._settled) else np.where(self._settled, bounded, parameters)

    def backtrack(self, parameters: Floats, error_v: Floats, error_with: ErrorWith) -> None:
        """Where the voltage error is large, take the recent set that makes it least."""
        if some(poor := (np.abs(error_v) >= BACKTRACK_ERROR_V) & self._settled):
            cells = poor.nonzero()[0]
            candidates = np.concatenate([parameters[None, :, cells], self._history[..., cells]])
            best = np.abs(error_with(candidates, cells)).argmin(axis=0)
            parameters[:, cells] = candidates[best, :, np.arange(len(cells))].T

    def record(self, parameters: Floats, updated: Bools) -> None:
        cells = updated.nonzero()[0]
        self._history[self._count.take(cells) % BACKTRACK_STEPS, :, cells] = parameters.take(
            cells, 1
        ).T
        self._count += updated
        if every(updated & self._settled):
            share = _STEADY_SHARE
        else:
            share = updated / np.minimum(np.maximum(self._count, 1), WINDOW)
            self._settled = self._count >= WINDOW
        deviation = parameters - self._mean
        self._mean += share * deviation
        self._variance = (ONE - share) * (self._variance + share * deviation**2)
