"""Kalman algebra for one scalar measurement a cell. Covariances are (state, state, cell)."""

from typing import NamedTuple

import numpy as np

from gateway.arrays import HALF, Floats, sum_rows
from gateway.estimation.dynamics import FADE, OFFSET, SOC, ProcessNoise, Transition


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
    return sum_rows(left * right)


def diagonal_of(matrix: Floats) -> Floats:
    """A writable view."""
    size = len(matrix)
    return matrix.reshape(size * size, -1)[:: size + 1]


def transform(covariance: Floats, transition: Transition) -> None:
    """P = F P F', in place."""
    diagonal, per_offset, per_fade = transition
    row = covariance[SOC] + per_offset * covariance[OFFSET] + per_fade * covariance[FADE]
    row[SOC] += per_offset * row[OFFSET] + per_fade * row[FADE]
    covariance[SOC] = covariance[:, SOC] = row
    covariance *= diagonal[:, None] * diagonal


def add_noise(covariance: Floats, noise: ProcessNoise) -> None:
    size = len(noise.current_effect)
    covariance[:size, :size] += noise.current_effect[:, None] * noise.current_effect
    diagonal = diagonal_of(covariance)
    diagonal += noise.variance


def joseph_update(matrix: Floats, gain: Floats, cross: Floats, variance: Floats) -> None:
    """P = (I - KH) P (I - KH)' + K R K', multiplied out, with cross = P H'.

    It holds for any gain, and the result is exactly symmetric.
    """
    half = gain[:, None] * (cross - HALF * variance * gain)
    whole = half.transpose(1, 0, 2).copy()
    whole += half
    matrix -= whole
