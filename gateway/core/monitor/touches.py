"""The error of the energy's forecast, learned each time that a cell touches its lower limit.

    error = a + b · (share of a full pack that is left) + c · strain + d · (sigma of the last SoC)

It is a share of a full pack. Strain is the load's C-rate times how much slower than at 25 degC
the lithium diffuses: a circuit that is fitted on mid-range voltages strands too little under it.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.values.part import Part

_FIRST_MEAN = 0.0, 0.0, 0.02, 0.0
_FIRST_SIGMA = 0.02, 0.02, 0.025, 1.0
_SIGMA_PER_ROOT_CYCLE = 0.012, 0.006, 0.002, 0.1  # ageing, and each new model
_DIFFUSION_C = 21.0  # it slows by a factor of e over this, for 35 kJ/mol
_DISCHARGE_SIGMA = 0.01  # which peak ends a discharge is chance
_MARK_SIGMA = 0.007
_MARK_SOC = 0.1
_OUTLIER_SIGMAS = 3.0
_SPREAD_MEMORY = 0.25  # each touch's share
_LEAST_SPREAD = 0.3


def strain_of(load_c: float, temperature_c: float) -> float:
    return max(load_c, 0) * math.exp((25 - temperature_c) / _DIFFUSION_C)


class Forecast(NamedTuple):
    """By the circuit alone."""

    left_kwh: float
    full_kwh: float
    strain: float
    last_soc_sigma: float
    variance: float
    """Of the share that is left, from the doubt about the SoC and the capacity."""

    @property
    def terms(self) -> Floats:
        return np.array([1, self.left_kwh / self.full_kwh, self.strain, self.last_soc_sigma])


class Mark(NamedTuple):
    """A forecast along the present discharge."""

    forecast: Forecast
    soc: float
    given_kwh: float


@dataclass
class Touches(Part):
    mean: Floats = field(default_factory=lambda: np.array(_FIRST_MEAN))
    covariance: Floats = field(default_factory=lambda: np.diag(np.square(_FIRST_SIGMA)))
    spread: float = 1.0
    """The errors' mean square, over the variance that was expected of them."""
    given_kwh: float = 0.0
    """A running total of the net energy."""
    marks: tuple[Mark, ...] = ()

    def corrected(self, forecast: Forecast) -> tuple[float, float]:
        """The energy and its sigma, in kWh."""
        terms = forecast.terms
        variance = forecast.variance + float(terms @ self.covariance @ terms)
        variance += _DISCHARGE_SIGMA**2 + _MARK_SIGMA**2
        left_kwh = forecast.left_kwh - forecast.full_kwh * float(terms @ self.mean)
        return max(left_kwh, 0.0), forecast.full_kwh * math.sqrt(self.spread * variance)

    def note_charge(self, soc: float) -> None:
        """More than braking gives ends the discharge that the marks were of."""
        if self.marks and soc > self.marks[-1].soc + _MARK_SOC / 2:
            self.marks = ()

    def is_mark_due(self, soc: float) -> bool:
        return not self.marks or soc < self.marks[-1].soc - _MARK_SOC

    def mark(self, forecast: Forecast, soc: float) -> None:
        if self.marks:
            self._age(self.marks[-1].soc - soc)
        self.marks += (Mark(forecast, soc, self.given_kwh),)

    def touch(self, last: Forecast) -> None:
        """One Kalman update by all the marks, which share their discharge's end and its error."""
        marks = self.marks
        self.marks = ()
        if len(marks) < 2:
            return  # It has only been lingering at the limit.
        at_end = {"strain": last.strain, "last_soc_sigma": last.last_soc_sigma}
        forecasts = [mark.forecast._replace(**at_end) for mark in marks]
        terms = np.array([each.terms for each in forecasts])
        given_kwh = self.given_kwh - np.array([mark.given_kwh for mark in marks])
        left_kwh, full_kwh, *_, variance = np.array(forecasts).T
        innovation = (left_kwh - given_kwh) / full_kwh - terms @ self.mean
        expected = terms @ self.covariance @ terms.T + _DISCHARGE_SIGMA**2
        expected += np.diag(_MARK_SIGMA**2 + variance)
        spread = float(np.mean(innovation**2 / expected.diagonal()))
        expected *= max(spread / _OUTLIER_SIGMAS**2, 1)
        gain = np.linalg.solve(expected, terms @ self.covariance).T
        self.mean = self.mean + gain @ innovation
        self.covariance = self.covariance - gain @ terms @ self.covariance
        self.spread += _SPREAD_MEMORY * (min(spread, _OUTLIER_SIGMAS**2) - self.spread)
        self.spread = max(self.spread, _LEAST_SPREAD)

    def _age(self, cycles: float) -> None:
        """The doubt grows back towards the prior's."""
        kept = np.exp(-cycles * np.square(np.divide(_SIGMA_PER_ROOT_CYCLE, _FIRST_SIGMA)) / 2)
        more = (1 - kept**2) * np.square(_FIRST_SIGMA)
        self.covariance = self.covariance * np.outer(kept, kept) + np.diag(more)
