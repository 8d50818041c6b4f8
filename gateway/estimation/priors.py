"""Heavy-tailed priors on the sensor's offset and the capacity, from one Gaussian filter.

Either is usually right and sometimes far off. The filter runs with the wide priors. Narrowing
one afterwards is a measurement "it is zero", so the four combinations, and how well each fits
the data, follow from the covariance without running four filters.
"""

from typing import NamedTuple

import numpy as np

from gateway.arrays import Bools, Floats
from gateway.cell.model import Uncertainty
from gateway.estimation import tuning
from gateway.estimation.dynamics import FADE, OFFSET, SOC, STATE_SIZE
from gateway.estimation.kalman import Belief, dot, times

# The four combinations. Arrays over them are (combination, cell).
_GOOD_SENSOR, _AS_MODELLED = np.array([[0.0, 1, 0, 1], [0, 0, 1, 1]])[..., None]
_MOST_WORN = 10
_OWN_MIND = 4
"""Log-odds by which a cell's evidence must differ from the median cell's to count."""


class Adjoint(NamedTuple):
    """Knowledge beyond a filter's own: the state is x + P mean, its covariance P - P spread P."""

    mean: Floats
    spread: Floats


class Priors:
    """A method that `learns` neither offset nor capacity gets the narrow priors alone."""

    def __init__(self, uncertainty: Uncertainty, series: bool, learns: bool) -> None:
        capacity_sigma = max(uncertainty.capacity, tuning.PACK_CAPACITY_SIGMA * series)
        self._capacity_sigma, self._series, self._learns = capacity_sigma, series, learns
        self.offset_sigma_c = tuning.POOR_OFFSET_SIGMA_C
        self.fade_sigma = float(np.hypot(tuning.WORN_CAPACITY_SIGMA, 5 * capacity_sigma))
        good_c = tuning.GOOD_OFFSET_SIGMA_C
        self._offset_information = _GOOD_SENSOR * (good_c**-2 - self.offset_sigma_c**-2)
        self._fade_information = _AS_MODELLED * (capacity_sigma**-2 - self.fade_sigma**-2)
        self._log_prior = _GOOD_SENSOR * np.log(
            self.offset_sigma_c / good_c / tuning.POOR_OFFSET_ODDS
        ) + _AS_MODELLED * np.log(self.fade_sigma / capacity_sigma / tuning.WORN_CAPACITY_ODDS)

    def belief(self, cell_count: int) -> Belief:
        """Before any reading."""
        state, variance = np.zeros((STATE_SIZE, cell_count)), np.ones(STATE_SIZE)
        state[SOC], variance[SOC] = 0.5, tuning.TOLD_SOC_SIGMA**2
        variance[OFFSET] = (self.offset_sigma_c / (1 if self._learns else 10)) ** 2
        variance[FADE] = (self.fade_sigma if self._learns else self._capacity_sigma) ** 2
        return Belief(state, np.repeat(np.diag(variance)[..., None], cell_count, axis=2))

    def adjoint(self, belief: Belief, resistance_change: Floats, known: Bools) -> Adjoint:
        """Over the offset and fade states alone. The cells of a string vote together."""
        if not self._learns:
            return Adjoint(np.zeros((2, len(known))), np.zeros((2, 2, len(known))))
        worn = np.minimum((resistance_change / tuning.WORN_RESISTANCE_SHARE) ** 2, _MOST_WORN)
        offset, fade = belief.state[OFFSET:]
        (offset_variance, shared), (_, fade_variance) = belief.covariance[OFFSET:, OFFSET:]
        a, b = self._offset_information, self._fade_information
        offset_ratio, fade_ratio = 1 + a * offset_variance, 1 + b * fade_variance
        coupling = a * b * shared
        determinant = offset_ratio * fade_ratio - coupling * shared
        offset_precision = a * fade_ratio / determinant
        fade_precision = b * offset_ratio / determinant
        coupling /= determinant
        offset_pull = coupling * fade - offset_precision * offset
        fade_pull = coupling * offset - fade_precision * fade
        fit = offset_pull * offset + fade_pull * fade - np.log(np.abs(determinant))
        weight = _weights(self._log_prior - _AS_MODELLED * worn + 0.5 * fit, known & self._series)
        offset_mean, fade_mean = dot(weight, offset_pull), dot(weight, fade_pull)
        between = offset_mean * fade_mean - dot(weight, coupling + offset_pull * fade_pull)
        spread = [
            [offset_mean**2 + dot(weight, offset_precision - offset_pull**2), between],
            [between, fade_mean**2 + dot(weight, fade_precision - fade_pull**2)],
        ]
        return Adjoint(np.array([offset_mean, fade_mean]), np.array(spread))


def _weights(log_weight: Floats, string: Bools) -> Floats:
    if string.any():
        # Else cells near a tie would fall on different sides, and seem to be out of balance.
        votes = np.sort(log_weight[:, string])
        median = votes[:, votes.shape[1] // 2, None]
        log_weight = log_weight - (log_weight - median).clip(-_OWN_MIND, _OWN_MIND)
    weight = np.exp(log_weight.clip(-200, 200))
    return np.asarray(weight / weight.sum(axis=0))


def soc_and_fade(belief: Belief, adjoint: Adjoint) -> tuple[Floats, Floats]:
    """Their means and variances, with what the adjoint adds to the belief."""
    both = [SOC, FADE]
    coupling = belief.covariance[both, OFFSET:]
    narrowed = np.einsum("ijn,jkn,ikn->in", coupling, adjoint.spread, coupling)
    mean = belief.state[both] + times(coupling, adjoint.mean)
    return mean, belief.covariance[both, both] - narrowed
