"""Kalman algebra for one scalar measurement a cell. Covariances are (state, state, cell)."""

from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats
from gateway.estimation.dynamics import FADE, OFFSET, SOC, ProcessNoise, Transition


class Belief(NamedTuple):
    """x and P of every cell. A step makes a new belief, and leaves the old one as it was."""

    state: Floats
    covariance: Floats

    def copy(self) -> "Belief":
        return Belief(self.state.copy(), self.covariance.copy())


class Correction(NamedTuple):
    """One measurement update. `weight` is 1 / innovation variance, and 0 for no reading."""

    jacobian: Floats
    gain: Floats
    innovation_v: Floats
    weight: Floats


def times(matrix: Floats, vector: Floats) -> Floats:
    product: Floats = np.einsum("ijn,jn->in", matrix, vector)
    return product


def dot(left: Floats, right: Floats) -> Floats:
    product: Floats = np.einsum("in,in->n", left, right)
    return product


def diagonal_of(matrix: Floats) -> Floats:
    """A writable view."""
    size = len(matrix)
    return matrix.reshape(size * size, -1)[:: size + 1]


def transform(covariance: Floats, transition: Transition) -> Floats:
    """F P F'"""
    diagonal, per_offset, per_fade = transition
    row = covariance[SOC] + per_offset * covariance[OFFSET] + per_fade * covariance[FADE]
    row[SOC] += per_offset * row[OFFSET] + per_fade * row[FADE]
    moved = covariance * (diagonal[:, None] * diagonal)
    moved[SOC] = moved[:, SOC] = row * diagonal
    return moved


def add_noise(covariance: Floats, noise: ProcessNoise) -> None:
    """P += Q"""
    size = len(noise.current_effect)
    covariance[:size, :size] += noise.current_effect[:, None] * noise.current_effect
    diagonal_of(covariance)[:] += noise.variance


def joseph_update(covariance: Floats, gain: Floats, cross: Floats, variance: Floats) -> Floats:
    """(I - KH) P (I - KH)' + K R K', multiplied out, with cross = P H' and variance = H P H' + R.

    It holds for any gain, and the result is exactly symmetric.
    """
    half = gain[:, None] * (cross - 0.5 * variance * gain)
    return np.asarray(covariance - (half + half.transpose(1, 0, 2)))
