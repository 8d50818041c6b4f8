"""The Kalman filter's two steps, for a batch of filters with one scalar measurement each.

The batch is the last axis: cells, or hypotheses. The first state is always the SoC.
"""

from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats

SOC = 0


class Gaussian(NamedTuple):
    """x is (state, batch) and P is (state, state, batch). Neither is changed once made."""

    mean: Floats
    covariance: Floats

    @classmethod
    def independent(cls, mean: Floats, sigma: Floats) -> "Gaussian":
        return cls(mean, np.eye(len(mean))[..., None] * np.broadcast_to(sigma, mean.shape) ** 2)


class Transition(NamedTuple):
    """F = diag(decay), plus `coupling` in the SoC's row: each other state decays or holds."""

    decay: Floats
    coupling: Floats
    """How the SoC depends on each other state. Its own entry is 0."""


class Correction(NamedTuple):
    """One measurement update. `weight` is 1 / innovation variance, and 0 for no reading."""

    jacobian: Floats
    gain: Floats
    innovation: Floats
    weight: Floats


def times(matrix: Floats, vector: Floats) -> Floats:
    product: Floats = np.einsum("ijn,jn->in", matrix, vector)
    return product


def dot(left: Floats, right: Floats) -> Floats:
    product: Floats = np.einsum("in,in->n", left, right)
    return product


def diagonal_of(matrix: Floats) -> Floats:
    """A writable view."""
    view: Floats = np.einsum("iin->in", matrix)
    return view


def predict(covariance: Floats, transition: Transition, variance: Floats | float = 0.0) -> Floats:
    """F P F' + diag(variance)"""
    decay, coupling = transition
    row = covariance[SOC] * decay[SOC] + times(covariance, coupling)
    moved = covariance * (decay[:, None] * decay)
    moved[SOC] = moved[:, SOC] = row * decay
    moved[SOC, SOC] += dot(row, coupling)
    diagonal_of(moved)[:] += variance
    return moved


def joseph(covariance: Floats, gain: Floats, cross: Floats, variance: Floats) -> Floats:
    """(I - KH) P (I - KH)' + K R K', multiplied out, with cross = P H' and variance = H P H' + R.

    It holds for any gain, and the result is exactly symmetric.
    """
    half = gain[:, None] * (cross - 0.5 * variance * gain)
    return np.asarray(covariance - (half + half.transpose(1, 0, 2)))


def update(
    prior: Gaussian,
    jacobian: Floats,
    innovation: Floats,
    noise_variance: Floats | float,
    outlier_sigmas: float = np.inf,
    gain: Floats | None = None,
) -> tuple[Gaussian, Correction]:
    """S = H P H' + R, K = P H' / S, and x += K innovation. An infinite R is no reading.

    Beyond `outlier_sigmas`, R is raised until the innovation lies just that far out. The weight
    that is returned is 1 / S before that. A fixed `gain` takes the place of the optimal one.
    """
    cross = times(prior.covariance, jacobian)
    variance = np.minimum(dot(jacobian, cross) + noise_variance, 1e100)
    raised = np.maximum(variance, (innovation / outlier_sigmas) ** 2)
    gain = cross / raised if gain is None else gain
    posterior = prior.mean + gain * innovation, joseph(prior.covariance, gain, cross, raised)
    return Gaussian(*posterior), Correction(jacobian, gain, innovation, 1 / variance)


def widened(predicted: Gaussian, posterior: Gaussian) -> Gaussian:
    """With process noise under which a prediction is in no direction surer than its result.

    A smoother would else find a negative variance. It takes a batch of one.
    """
    sigma = np.sqrt(predicted.covariance[..., 0].diagonal())
    scale = np.outer(sigma, sigma)
    sizes, directions = np.linalg.eigh(
        (posterior.covariance - predicted.covariance)[..., 0] / scale
    )
    noise = (directions * np.maximum(sizes, 0)) @ directions.T * scale
    return Gaussian(predicted.mean, predicted.covariance + noise[..., None])
