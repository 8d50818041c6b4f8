"""Heavy-tailed priors on the sensor's offset and the capacity, from one Gaussian filter.

Either is usually right and sometimes far off. The filter runs with the wide priors. Narrowing
one afterwards is a measurement "it is zero", so the four combinations, and how well each fits
the data, follow from the covariance without running four filters.
"""

from typing import NamedTuple

import numpy as np

from gateway.arrays import (
    HALF,
    ONE,
    Bools,
    Floats,
    clamp,
    constant,
    every,
    for_each_cell,
    some,
    sum_rows,
)
from gateway.estimation import tuning
from gateway.estimation.dynamics import FADE, OFFSET
from gateway.estimation.kalman import dot

# The four combinations.
_GOOD_SENSOR, _AS_MODELLED = np.array([[0.0, 1, 0, 1], [0, 0, 1, 1]])
_WORN_RESISTANCE_SHARE, _MOST_WORN = constant(tuning.WORN_RESISTANCE_SHARE), constant(10)
_OWN_MIND = constant(-4), constant(4)
"""Log-odds by which a cell's evidence must differ from the median cell's to count."""
_LOG_WEIGHT_LIMITS = constant(-200), constant(200)


class Adjoint(NamedTuple):
    """Knowledge beyond a filter's own: the state is x + P mean, its covariance P - P spread P."""

    mean: Floats
    spread: Floats


class Priors:
    def __init__(self, capacity_sigma: float, cell_count: int) -> None:
        self.offset_sigma_c = tuning.POOR_OFFSET_SIGMA_C
        self.fade_sigma = float(np.hypot(tuning.WORN_CAPACITY_SIGMA, 5 * capacity_sigma))
        good_c = tuning.GOOD_OFFSET_SIGMA_C
        offset_information = _GOOD_SENSOR * (good_c**-2 - self.offset_sigma_c**-2)
        fade_information = _AS_MODELLED * (capacity_sigma**-2 - self.fade_sigma**-2)
        log_prior = _GOOD_SENSOR * np.log(
            self.offset_sigma_c / good_c / tuning.POOR_OFFSET_ODDS
        ) + _AS_MODELLED * np.log(self.fade_sigma / capacity_sigma / tuning.WORN_CAPACITY_ODDS)
        self._offset_information, self._fade_information, self._log_prior, self._as_modelled = (
            for_each_cell(column, cell_count)
            for column in (offset_information, fade_information, log_prior, _AS_MODELLED)
        )

    def adjoint(
        self,
        state: Floats,
        covariance: Floats,
        resistance_change: Floats,
        string: Bools | None = None,
    ) -> Adjoint:
        """Over the offset and fade states alone. The cells of a `string` vote together."""
        worn = np.minimum((resistance_change / _WORN_RESISTANCE_SHARE) ** 2, _MOST_WORN)
        variances = covariance[OFFSET, OFFSET], covariance[FADE, FADE], covariance[OFFSET, FADE]
        by_cell = np.array([state[OFFSET], state[FADE], worn, *variances])
        # From here on, arrays are (combination, cell).
        offset, fade, worn, offset_variance, fade_variance, shared = by_cell[:, None].repeat(4, 1)
        a, b = self._offset_information, self._fade_information
        offset_ratio, fade_ratio = ONE + a * offset_variance, ONE + b * fade_variance
        coupling = a * b * shared
        determinant = offset_ratio * fade_ratio - coupling * shared
        offset_precision = a * fade_ratio / determinant
        fade_precision = b * offset_ratio / determinant
        coupling /= determinant
        offset_pull = coupling * fade - offset_precision * offset
        fade_pull = coupling * offset - fade_precision * fade
        fit = offset_pull * offset + fade_pull * fade - np.log(np.abs(determinant))
        weight = _weights(self._log_prior - self._as_modelled * worn + HALF * fit, string)
        offset_mean, fade_mean = dot(weight, offset_pull), dot(weight, fade_pull)
        between = offset_mean * fade_mean - dot(weight, coupling + offset_pull * fade_pull)
        spread = [
            [offset_mean**2 + dot(weight, offset_precision - offset_pull**2), between],
            [between, fade_mean**2 + dot(weight, fade_precision - fade_pull**2)],
        ]
        return Adjoint(np.array([offset_mean, fade_mean]), np.array(spread))


def _weights(log_weight: Floats, string: Bools | None) -> Floats:
    if string is not None and some(string):
        # Else cells near a tie would fall on different sides, and seem to be out of balance.
        votes = log_weight.copy() if every(string) else log_weight[:, string]
        votes.sort()
        log_weight -= clamp(log_weight - votes[:, votes.shape[1] // 2, None], *_OWN_MIND)
    weight: Floats = np.exp(clamp(log_weight, *_LOG_WEIGHT_LIMITS))
    return weight / sum_rows(weight)
