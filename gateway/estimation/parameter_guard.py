"""The bounds and backtracking that Ge, Zheng and Yu put around FFRLS."""

from collections.abc import Callable

import numpy as np

from gateway.arrays import Bools, Floats, Ints

WINDOW = 100
BACKTRACK_STEPS = 40
BACKTRACK_ERROR_V = 0.05
_SIGMAS = 3

ErrorWith = Callable[[Floats, Ints], Floats]
"""The voltage error of (candidate, parameter, cell) sets, for the given cells."""


class ParameterGuard:
    """Parameters are (parameter, cell). Their statistics fade over `WINDOW` results."""

    def __init__(self, first: Floats, least_sigma: Floats | float) -> None:
        # Without a least width the bounds close in on a steady value and never open again.
        self._least_sigma = least_sigma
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
        bounded = parameters.clip(self._mean - reach, self._mean + reach)
        return np.where(self._settled, bounded, parameters)

    def backtrack(self, parameters: Floats, error_v: Floats, error_with: ErrorWith) -> None:
        """Where the voltage error is large, take the recent set that makes it least."""
        if (poor := (np.abs(error_v) >= BACKTRACK_ERROR_V) & self._settled).any():
            cells = poor.nonzero()[0]
            candidates = np.concatenate([parameters[None, :, cells], self._history[..., cells]])
            best = np.abs(error_with(candidates, cells)).argmin(axis=0)
            parameters[:, cells] = candidates[best, :, np.arange(len(cells))].T

    def record(self, parameters: Floats, updated: Bools) -> None:
        cells = updated.nonzero()[0]
        self._history[self._count[cells] % BACKTRACK_STEPS, :, cells] = parameters[:, cells].T
        self._count += updated
        self._settled = self._count >= WINDOW
        share = updated / np.minimum(np.maximum(self._count, 1), WINDOW)
        deviation = parameters - self._mean
        self._mean += share * deviation
        self._variance = (1 - share) * (self._variance + share * deviation**2)
