"""Least squares over a chain of rows, each with two states, and parameters that all rows share.

The states couple only neighbouring rows, so they are eliminated by a banded Cholesky factor. That
is the extended RTS smoother in matrix form, and its cost is linear in the rows.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from gateway.core.arrays import Floats


class Terms(NamedTuple):
    """A residual for each row, in sigmas: own · x[k] + previous · x[k-1] + shared · p ≈ error."""

    error: Floats
    own: Floats
    """(row, state)"""
    previous: Floats | None = None
    """Couples each state to itself alone, so a row of it has one entry that is not zero."""
    shared: Floats | None = None
    """(row, parameter)"""


class Chain:
    """The normal equations of some terms, with the states eliminated."""

    def __init__(self, terms: list[Terms], size: int) -> None:
        count = len(terms[0].error)
        bands = np.zeros((3, count, 2))
        right = np.zeros((count, 2, size + 1))
        self.information = np.zeros((size, size))
        self.pull = np.zeros(size)
        """The best parameters solve information · p = pull, once a prior is added to both."""
        for error, own, previous, shared in terms:
            bands[0] += own**2
            bands[1, :, 0] += own[:, 0] * own[:, 1]
            right[..., -1] += own * error[:, None]
            if previous is not None:
                bands[0, :-1] += previous[1:] ** 2
                bands[2, :-1] += previous[1:] * own[1:]
                right[:-1, :, -1] += previous[1:] * error[1:, None]
            if shared is not None:
                self.information += shared.T @ shared
                self.pull += error @ shared
                right[..., :-1] += own[..., None] * shared[:, None]
                if previous is not None:
                    right[:-1, :, :-1] += previous[1:, :, None] * shared[1:, None]
        columns = right.reshape(2 * count, -1)
        solved = linalg.solveh_banded(bands.reshape(3, -1), columns, lower=True)
        reduced = columns[:, :-1].T @ solved
        self.information -= reduced[:, :-1]
        self.pull -= reduced[:, -1]
        self._states = solved[:, -1].reshape(count, 2)
        self.states_per_parameter = -solved[:, :-1].reshape(count, 2, size)

    def states(self, parameters: Floats) -> Floats:
        """(row, state): the best, given the parameters."""
        return np.asarray(self._states + self.states_per_parameter @ parameters)
