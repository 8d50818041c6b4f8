"""Each cell's capacity and resistance against the model's, once they have been measured."""

from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats
from gateway.estimation.dynamics import FADE, capacity_share
from gateway.estimation.estimate import Estimate

_KNOWN_CAPACITY_SIGMA, _KNOWN_RESISTANCE_SIGMA = 0.05, 0.1


class Wear(NamedTuple):
    """By cell, relative to the cell file at the same SoC and temperature."""

    capacity: Floats
    capacity_sigma: Floats
    resistance: Floats
    resistance_sigma: Floats


def wear(estimate: Estimate) -> Wear:
    """The capacity is the filter's own, without the expectation that a cell is as modelled."""
    state, covariance = estimate.belief
    capacity, sigma = capacity_share(state[FADE], covariance[FADE, FADE])
    learned = min(_KNOWN_CAPACITY_SIGMA, 0.6 * estimate.capacity_prior_sigma)
    has_capacity = estimate.known & (sigma / capacity < learned)
    if estimate.lead is not None:
        # A string's filters know only how its cells differ; the rest is the tracker's.
        has_capacity = estimate.known & (estimate.lead.capacity_sigma < _KNOWN_CAPACITY_SIGMA)
        sigma = capacity * np.hypot(
            estimate.lead.capacity_sigma, sigma / capacity * (len(sigma) > 1)
        )
        has_capacity &= sigma / capacity < _KNOWN_CAPACITY_SIGMA
    resistance = 1 + estimate.resistance_change
    has_resistance = estimate.known & (
        estimate.resistance_sigma < _KNOWN_RESISTANCE_SIGMA * resistance
    )
    of_rated = estimate.model.capacity_ah / estimate.rated_ah
    return Wear(
        np.where(has_capacity, capacity * of_rated, np.nan),
        np.where(has_capacity, sigma * of_rated, np.nan),
        np.where(has_resistance, resistance, np.nan),
        np.where(has_resistance, estimate.resistance_sigma, np.nan),
    )
