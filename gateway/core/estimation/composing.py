"""From the filters' state to what is published: each cell is the mean plus its difference."""

import math

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.checks.model_fit import POOR_FIT_SIGMA
from gateway.core.estimation import cell_filter
from gateway.core.estimation.mean_filter import MeanFilter
from gateway.core.estimation.mean_states import LOG_FADE, LOG_SLOW_R, OFFSET, SOC
from gateway.core.estimation.state import FilterState
from gateway.core.model.prior import Prior
from gateway.core.model.tables import CellTables
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import (
    NO_DRIFT,
    WIDEST_SOC_VARIANCE,
    Drift,
    Estimate,
    MeanEstimate,
)

_ESTABLISHED_S = 2 * 86_400.0
_ASLEEP_SOC_PER_ROOT_HOUR = 0.01  # shown until the next voltage says what the gap hid
_BAND_SIGMAS = 1.96


class Composer:
    def __init__(self, pack: PackDescription, prior: Prior, mean_filter: MeanFilter) -> None:
        self.pack = pack
        self.mean_filter = mean_filter
        self._prior = prior
        self._model = mean_filter.model
        is_untold = pack.cell_is_guessed and not prior.setup.chemistry
        self.is_guessing = is_untold and self._model.source == "library"
        """No setting, no reading and no learned model has told the chemistry."""

    def is_established(self, state: FilterState) -> bool:
        """A learned capacity that is corrected sooner was wrong from the start."""
        return self._model.source == "learned" and state.averager.total.elapsed_s > _ESTABLISHED_S

    def estimate(self, state: FilterState, tables: CellTables) -> Estimate:
        mean = self._mean(state)
        apart, covariance = state.cells.difference
        unbounded, sigma = self.cells(
            state, mean.soc, mean.soc_variance, apart[SOC], covariance[SOC, SOC]
        )
        soc = np.minimum(np.maximum(unbounded, 0), 1)
        capacity_ah = mean.capacity_ah * np.exp(-apart[cell_filter.FADE])
        offset_c = state.mean.summary.mean.item(OFFSET) if state.mean.summary else 0.0
        return Estimate(
            tables=tables,
            known=state.cells.known,
            soc=soc,
            soc_sigma=sigma,
            capacity_ah=capacity_ah,
            capacity_sigma_ah=capacity_ah * mean.capacity_sigma,
            offset_a=offset_c * self._model.cell.capacity_ah,
            properties=state.cells.properties,
            lags_c=np.array(state.averager.lags_a) / tables.model.capacity_ah,
            hysteresis=state.mean.hysteresis,
            mean=mean,
            overshoot_soc=unbounded - soc,
        )

    def drift(self, state: FilterState, composed: Estimate, unread_as: float) -> Drift:
        """`unread_as` is the charge since the count's last reading, which on a slow bus is old."""
        mean = composed.mean
        if mean is None or state.mean.summary is None:
            return NO_DRIFT
        soc, variance = self._counted(state)
        gained_ah = (soc - mean.soc) * mean.capacity_ah - unread_as / 3600
        return Drift(gained_ah, variance - mean.soc_variance, state.averager.lags_a)

    def cells(
        self,
        state: FilterState,
        mean_soc: Floats | float,
        mean_variance: Floats | float,
        apart: Floats,
        apart_variance: Floats,
    ) -> tuple[Floats, Floats]:
        """Each cell's SoC, which may lie beyond empty or full, and its sigma. The variances add.

        The mean filter follows the median cell, so its variance has that cell's own in it already.
        """
        known = state.cells.known
        soc = np.where(known, mean_soc + apart, np.nan)
        variance = mean_variance + self._model.hidden_variance(np.minimum(np.maximum(soc, 0), 1))
        if count := np.count_nonzero(known):
            usual = np.sort(apart_variance[..., known])[..., count // 2, None]
            variance += np.maximum(apart_variance - usual, 0)
        if state.fit.cause:
            variance += POOR_FIT_SIGMA**2
        if reach := state.separation.reach_soc:
            variance = np.maximum(variance, (reach / _BAND_SIGMAS) ** 2)
        if self.is_guessing and state.mean.summary is not None:
            has_plateau = self._model.curves[state.likeliest_curve].has_plateau
            reach = state.choice.reach_soc(state.mean.summary.mean.item(SOC), has_plateau)
            variance = np.maximum(variance, (reach / _BAND_SIGMAS) ** 2)
        return soc, np.sqrt(np.minimum(variance, WIDEST_SOC_VARIANCE))

    def _counted(self, state: FilterState) -> tuple[float, float]:
        """The mean cell's SoC and its variance: the last interval's, and the count since."""
        summary = state.mean.summary
        if summary is None:
            return math.nan, math.nan
        soc, gain, variance = self.mean_filter.counted_soc(summary, state.averager.pending)
        variance += float(gain.dot(summary.covariance[..., 0].dot(gain)))
        capacity_ah = self._model.cell.capacity_ah
        variance += state.averager.open_gap_as2(capacity_ah) / (3600 * capacity_ah) ** 2
        return soc, variance + _ASLEEP_SOC_PER_ROOT_HOUR**2 * state.averager.asleep_s / 3600

    def _mean(self, state: FilterState) -> MeanEstimate:
        model = self._model
        fade = 0.0
        fade_sigma = model.capacity_sigma
        if summary := state.mean.summary:
            fade = summary.mean.item(LOG_FADE)
            fade_sigma = math.sqrt(summary.covariance.item(LOG_FADE, LOG_FADE, 0))
        if model.source == "learned":  # Partial cycles make a filter surer than they should.
            fade_sigma = max(fade_sigma, model.capacity_sigma)
        hypotheses = state.mean.hypotheses
        return MeanEstimate(
            self._prior,
            model,
            model.curves[state.likeliest_curve],
            *self._counted(state),
            capacity_ah=model.cell.capacity_ah / math.exp(fade),
            capacity_sigma=math.hypot(fade_sigma, *model.axis_sigma),
            may_have_resized=bool(state.fit.stepped_soc) and self.is_established(state),
            chemistry_is_open=self.is_guessing and state.choice.is_open,
            polarisation=math.exp(hypotheses.mean[LOG_SLOW_R] @ hypotheses.weight + fade),
        )
