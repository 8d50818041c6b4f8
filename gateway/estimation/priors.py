"""Heavy-tailed priors on the sensor's offset and the capacity, from one Gaussian filter.

Either is usually right and sometimes far off. The filter runs with the wide priors. Narrowing
one afterwards is a measurement "it is zero", so the four combinations, and how well each fits
the data, follow from the covariance without running four filters.
"""

from typing import NamedTuple

import numpy as np

from gateway.arrays import Bools, Floats, clamp
from gateway.estimation import tuning
from gateway.estimation.dynamics import FADE, OFFSET

_GOOD_SENSOR = np.array([[0.0], [1.0], [0.0], [1.0]])
_AS_MODELLED = np.array([[0.0], [0.0], [1.0], [1.0]])


_OWN_MIND = 4.0
"""Log-odds by which a cell's evidence must differ from the median cell's to count."""


class Adjoint(NamedTuple):
    """Knowledge beyond a filter's own: the state is x + P mean, its covariance P - P spread P."""

    mean: Floats
    spread: Floats


class Priors:
    def __init__(self, capacity_sigma: float) -> None:
        self.offset_sigma_c = tuning.POOR_OFFSET_SIGMA_C
        self.fade_sigma = float(np.hypot(tuning.WORN_CAPACITY_SIGMA, 5 * capacity_sigma))
        good_c = tuning.GOOD_OFFSET_SIGMA_C
        self._offset_information = _GOOD_SENSOR * (good_c**-2 - self.offset_sigma_c**-2)
        self._fade_information = _AS_MODELLED * (capacity_sigma**-2 - self.fade_sigma**-2)
        self._log_prior = _GOOD_SENSOR * np.log(
            self.offset_sigma_c / good_c / tuning.POOR_OFFSET_ODDS
        ) + _AS_MODELLED * np.log(self.fade_sigma / capacity_sigma / tuning.WORN_CAPACITY_ODDS)

    def adjoint(
        self,
        state: Floats,
        covariance: Floats,
        resistance_change: Floats,
        string: Bools | None = None,
    ) -> Adjoint:
        """Over the offset and fade states alone. The cells of a `string` vote together."""
        offset, fade = state[OFFSET], state[FADE]
        a, b = self._offset_information, self._fade_information
        offset_ratio = 1 + a * covariance[OFFSET, OFFSET]
        fade_ratio = 1 + b * covariance[FADE, FADE]
        coupling = a * b * covariance[OFFSET, FADE]
        inverse = 1 / (offset_ratio * fade_ratio - coupling * covariance[OFFSET, FADE])
        precision = np.array([[a * fade_ratio, -coupling], [-coupling, b * offset_ratio]]) * inverse
        pull = precision[0] * offset + precision[1] * fade
        worn = np.minimum((resistance_change / tuning.WORN_RESISTANCE_SHARE) ** 2, 10)
        log_weight = (
            self._log_prior - _AS_MODELLED * worn - 0.5 * (pull[0] * offset + pull[1] * fade)
        )
        log_weight += 0.5 * np.log(np.abs(inverse))
        if string is not None and len(votes := np.sort(log_weight[:, string]).T):
            # Else cells near a tie would fall on different sides, and seem to be out of balance.
            log_weight -= clamp(log_weight - votes[len(votes) // 2, :, None], -_OWN_MIND, _OWN_MIND)
        weight = np.exp(clamp(log_weight, -200, 200))
        weight /= weight.sum(axis=0)
        mean = np.einsum("ihn,hn->in", pull, weight)
        apart = pull - mean[:, None]
        return Adjoint(-mean, np.einsum("ijhn,hn->ijn", precision - apart[:, None] * apart, weight))
