"""The mean filter: a Gaussian sum of EKFs for the mean cell's SoC, capacity and sensor offset.

`mean_states` has its states, `mean_model` its equations, and `hypotheses` its policy.
"""

import math
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.estimation import interval_terms, kalman, mean_states
from gateway.core.estimation.averaging import Count
from gateway.core.estimation.gaussian_sum import BIN_SOC, GaussianSum
from gateway.core.estimation.hypotheses import Gaps, Policy
from gateway.core.estimation.kalman import Gaussian, Transition
from gateway.core.estimation.mean_model import MeanModel
from gateway.core.estimation.mean_states import (
    HYSTERESIS,
    LOG_FADE,
    OFFSET,
    SOC,
    STATE_SIZE,
    SUMMARY,
)
from gateway.core.estimation.tuning import Tuning
from gateway.core.model import circuit
from gateway.core.model.full_charge import AFTER_CHARGE_S, INDEPENDENT_S, fullness, soc_when_full
from gateway.core.model.knees import KNEE_FOOT_SOC
from gateway.core.model.uncertain_model import UncertainModel
from gateway.core.values.interval import Interval, moved_soc
from gateway.core.values.sample import LOST_SIGMA_C

_VOLTAGE_ERRORS = np.r_[mean_states.BIAS, mean_states.COLD, mean_states.CURVE]
_RESIZE_EVERY_S = 3600.0
FORGIVEN_S = 3 * 86_400.0
"""A doubt about the sensor is forgotten over this time."""
_LEAST_DEPARTED = 0.05
_NOISE_STEP_V = 0.015  # one interval can raise the extra noise by no more than this
_CALM_SIGMAS = 2.5
_GAP_JUDGED_S = 7200.0
_SURE_SOC = 0.08  # sigma
_SURE_ODDS = 0.9
_CONTRADICTION_SIGMAS = 3.0
_LEAST_CONTRADICTION_SOC = 0.05
_MOST_NIS = 2.0
_MEAN_CLIPPED_NIS = 0.742  # of a perfect filter: the mean of a chi-square that is clipped there


class MeanState(NamedTuple):
    hypotheses: GaussianSum
    summary: Gaussian | None = None
    """The SoC, the fade and the offset at the last interval. None before the first."""
    temperature_c: float = math.nan
    extra_noise_v2: float = 0.0
    """Some buses are noisier than any model knows, as where current and voltage lag."""
    gaps: Gaps = Gaps()
    since_restart_s: float = 0.0
    since_thinned_s: float = 0.0
    since_resize_s: float = 0.0
    since_full_s: float = math.inf
    absorbed_soc: float = 0.0
    """The charge that has gone in since this end of a charge began."""
    departed_s: float = 0.0
    """How long the capacity or the offset has lately seemed to have stepped."""
    nis: float = 1.0
    """The recent size of the squared innovations, over what the filter expects."""

    @property
    def has_just_charged(self) -> bool:
        """The voltage is still the charger's."""
        return self.since_full_s <= AFTER_CHARGE_S

    @property
    def hysteresis(self) -> float:
        return float(self.hypotheses.mean[HYSTERESIS] @ self.hypotheses.weight)

    def believing(self, hypotheses: GaussianSum) -> "MeanState":
        return self._replace(hypotheses=hypotheses, summary=hypotheses.moments(SUMMARY))


class Top(NamedTuple):
    """How far the highest cell is above the median."""

    lead_v: float
    lead_soc: float


class MeanStep(NamedTuple):
    """What one interval did: for the smoother, and for the test of the model's fit."""

    interval: Interval[float]
    """With the filter's result."""
    transition: Transition
    predicted: Gaussian
    """The summary, by counting alone."""
    contradicted: bool
    """The voltage contradicted the SoC held, which was dropped."""
    misfit_sigmas: float
    """How far the innovation, or the furthest of the voltage's errors, lies from its prior."""
    clipped_soc: float
    """How far the count ran past empty or full."""


class _Update(NamedTuple):
    """Each hypothesis before and after its Kalman update by the voltage."""

    predicted: GaussianSum
    updated: GaussianSum
    innovation_v: Floats
    variance_v2: Floats
    drop_v: Floats

    @property
    def surprise_sigmas(self) -> float:
        return float(np.abs(self.innovation_v) / np.sqrt(self.variance_v2) @ self.predicted.weight)


class MeanFilter:
    """It belongs to one model, and holds no state: each method takes one and returns the next."""

    def __init__(self, model: UncertainModel, resolution_v: float, tuning: Tuning) -> None:
        self.model = model
        self.tuning = tuning
        self.equations = MeanModel(model, resolution_v, tuning)
        self.policy = Policy(model, tuning)
        self._capacity_ah = model.cell.capacity_ah
        self._prior_mean = mean_states.prior_mean(model)[:, 0]
        self._prior_sigma = mean_states.prior_sigma(model)[:, 0]

    def first(self, told_soc: float | None = None) -> MeanState:
        """Before any voltage."""
        return MeanState(self.policy.first(told_soc))

    def starting_at(self, soc: float, sigma: float, hysteresis: float = 0.0) -> MeanState:
        """From a SoC that is known otherwise."""
        mean = self.policy.prior.mean.copy()
        mean[SOC] = soc
        mean[HYSTERESIS] = hysteresis
        covariance = self.policy.prior.covariance.copy()
        covariance[SOC, SOC] = sigma**2
        hypotheses = self.policy.prior.believing(mean, covariance)
        return MeanState(hypotheses).believing(hypotheses)

    def step(
        self, state: MeanState, interval: Interval[float], top: Top | None = None
    ) -> tuple[MeanState, MeanStep]:
        """Predict, update by the voltage, weigh, and take a full charge as a measurement.

        Without `top`, the interval's own `full` stands.
        """
        state, predicted = self._advanced(state, interval)
        update = self._updated(state, predicted, interval)
        state = self._with_noise_learned(state, update, interval)
        strain = max(self._strains(update.updated.normalised()).max(), update.surprise_sigmas)
        if odds := self._restart_odds(state, interval, update.surprise_sigmas, strain):
            state = state._replace(since_restart_s=0.0)
            update = self._updated(state, self.policy.with_restarts(predicted, odds), interval)
        state, hypotheses = self._weighed(state, update, interval)
        state, hypotheses = self._reduced(state, hypotheses, strain, interval)
        if top is not None:
            interval = interval._replace(full=self._fullness(hypotheses, update, interval, top))
        if interval.full:
            hypotheses = self._at_full(hypotheses, interval, state.since_full_s)
            state = state._replace(since_full_s=0.0)
        bounded = np.minimum(np.maximum(hypotheses.mean, mean_states.LOWEST), mean_states.HIGHEST)
        clipped_soc = float(np.abs(bounded[SOC] - hypotheses.mean[SOC]) @ hypotheses.weight)
        hypotheses = hypotheses.believing(bounded, hypotheses.covariance)
        misfit = max(self._strains(hypotheses)[_VOLTAGE_ERRORS].max(), update.surprise_sigmas)
        return self._summarised(state, hypotheses, interval, misfit, clipped_soc)

    def predict_voltage(
        self, state: MeanState, interval: Interval[float]
    ) -> tuple[MeanState, float]:
        """Counts through an interval without using its voltage, and returns the innovation."""
        predicted = self._predicted(state, interval)
        innovation_v = self.equations.observe(predicted, interval).innovation_v
        return state._replace(hypotheses=predicted), float(predicted.weight @ innovation_v)

    def counted_soc(self, summary: Gaussian, count: Count) -> tuple[float, Floats, float]:
        """The SoC after this charge, its gradient by the summary, and the count's own variance."""
        soc, fade, offset_c = summary.mean.ravel().tolist()
        gained, per_offset = circuit.soc_gained(
            self.model.cell, count.charge_as, count.measured_s, fade, offset_c
        )
        variance = count.charge_variance_as2 / (3600 * self._capacity_ah) ** 2
        return soc + gained, np.array([1, gained, per_offset]), max(variance, 0)

    def curve_odds(self, hypotheses: GaussianSum) -> Floats:
        """The probability of each of the model's curves."""
        return np.asarray(
            np.bincount(hypotheses.curve, hypotheses.weight, len(self.model.curves)), float
        )

    def departed_odds(self, hypotheses: GaussianSum) -> float:
        """That the capacity or the offset has stepped."""
        return float(hypotheses.weight @ self.policy.have_departed(hypotheses))

    def is_sure_of(self, curve: int, odds: Floats) -> bool:
        """Of that curve's chemistry and number of cells, given the `curve_odds`."""
        curves = self.model.curves
        return bool(odds @ [other.is_like(curves[curve]) for other in curves] > _SURE_ODDS)

    def resized(self, state: MeanState, share: float) -> MeanState:
        """The same belief, for a model that is scaled to this share of the present capacity."""
        scale = np.ones((STATE_SIZE, 1))
        scale[OFFSET] = 1 / share
        mean = state.hypotheses.mean * scale
        mean[LOG_FADE] += math.log(share)
        covariance = state.hypotheses.covariance * (scale * scale.T)[..., None]
        hypotheses = state.hypotheses.believing(mean, covariance)
        hypotheses = hypotheses._replace(is_far_off=np.zeros_like(hypotheses.is_far_off))
        return state.believing(hypotheses)

    def _predicted(self, state: MeanState, interval: Interval[float]) -> GaussianSum:
        if state.summary is None:
            return state.hypotheses
        warmed_c = interval.temperature_c - state.temperature_c
        warmed_c = 0.0 if math.isnan(warmed_c) else warmed_c
        predicted = self.equations.predict(state.hypotheses, interval, warmed_c).split()
        if not interval.gap_s:
            return predicted
        if moved_soc(interval, self._capacity_ah) > BIN_SOC:
            # The load that the gap is taken to hide may have stopped with the readings.
            stopped = interval._replace(charge_as=0.0, charge_variance_as2=0.0)
            stayed = self.equations.predict(state.hypotheses, stopped, warmed_c)
            predicted = predicted.joined(stayed.weighted(math.log(self.tuning.gap_stopped_odds)))
        return self.policy.after_gap(predicted.normalised(), interval.gap_s, state.gaps)

    def _advanced(
        self, state: MeanState, interval: Interval[float]
    ) -> tuple[MeanState, GaussianSum]:
        """The state's clocks at the interval's end, and the hypotheses before its voltage."""
        tuning = self.tuning
        predicted = self._predicted(state, interval)
        since_resize_s = state.since_resize_s + interval.elapsed_s
        if since_resize_s > _RESIZE_EVERY_S and self.model.source != "library":
            odds = min(tuning.resize_per_day * since_resize_s / 86_400, tuning.far_off_odds)
            state, predicted = self._healed(state, predicted, since_resize_s)
            predicted = self.policy.with_resized(predicted, odds)
            since_resize_s = 0.0
        absorbed_soc = 0.0
        if state.has_just_charged:
            # What flows after "full" says nothing of the offset, or of the capacity.
            more_soc = max(-interval.charge_as, 0) / 3600 / self._capacity_ah
            absorbed_soc = state.absorbed_soc + more_soc
            predicted = predicted.widened(absorbed_soc**2 - state.absorbed_soc**2)
        state = state._replace(
            absorbed_soc=absorbed_soc,
            temperature_c=interval.temperature_c,
            since_restart_s=state.since_restart_s + interval.elapsed_s,
            since_thinned_s=state.since_thinned_s + interval.elapsed_s - interval.gap_s,
            since_resize_s=since_resize_s,
            since_full_s=state.since_full_s + interval.elapsed_s,
        )
        return state, predicted

    def _healed(
        self, state: MeanState, predicted: GaussianSum, elapsed_s: float
    ) -> tuple[MeanState, GaussianSum]:
        """A fault of a sensor is over within hours. What lasts longer is a change of the pack."""
        tuning = self.tuning
        departed = self.departed_odds(predicted)
        departed_s = state.departed_s * math.exp(-elapsed_s / FORGIVEN_S)
        departed_s += departed * min(elapsed_s, 2 * _RESIZE_EVERY_S)
        if departed > _LEAST_DEPARTED and departed_s < tuning.longest_fault_s:
            predicted = self.policy.with_healed(predicted, tuning.healed_odds)
        return state._replace(departed_s=departed_s), predicted

    def _updated(
        self, state: MeanState, predicted: GaussianSum, interval: Interval[float]
    ) -> _Update:
        seen = self.equations.observe(predicted, interval)
        noise_v2 = seen.noise_v2 + state.extra_noise_v2
        updated, variance_v2 = predicted.updated(seen.jacobian, seen.innovation_v, noise_v2)
        return _Update(predicted, updated, seen.innovation_v, variance_v2, seen.drop_v)

    def _with_noise_learned(
        self, state: MeanState, update: _Update, interval: Interval[float]
    ) -> MeanState:
        tuning = self.tuning
        if interval.gap_s or not tuning.terms.extra_noise:
            return state
        best = update.updated.log_weight.argmax()
        excess_v2 = update.innovation_v.item(best) ** 2 - update.variance_v2.item(best)
        noise_v2 = state.extra_noise_v2
        noise_v2 += tuning.noise_memory * min(excess_v2, 8 * noise_v2 + _NOISE_STEP_V**2)
        return state._replace(extra_noise_v2=min(max(noise_v2, 0), tuning.most_noise_v**2))

    def _strains(self, hypotheses: GaussianSum) -> Floats:
        """How far each state lies from its prior, in sigmas."""
        apart = hypotheses.mean @ hypotheses.weight - self._prior_mean
        return np.asarray(np.abs(apart / self._prior_sigma))

    def _restart_odds(
        self, state: MeanState, interval: Interval[float], surprise: float, strain: float
    ) -> float:
        """That the SoC is wholly wrong; 0 while nothing puts it in doubt."""
        tuning = self.tuning
        is_strained = strain > tuning.strain_sigmas
        is_strained &= state.since_restart_s > tuning.restart_every_s
        if not (is_strained or surprise > tuning.surprise_sigmas):
            return 0.0
        if interval.awake_s <= tuning.boot_s:
            return tuning.boot_restart_odds
        return 0.0 if state.has_just_charged else tuning.restart_odds

    def _weighed(
        self, state: MeanState, update: _Update, interval: Interval[float]
    ) -> tuple[MeanState, GaussianSum]:
        """The likelihood's log-variance term counts only as far as the variances are borne out.

        They are cautious, so a rival would otherwise win just by sitting where the curve is flat.
        """
        tuning = self.tuning
        predicted, updated, innovation_v, variance_v2, _ = update
        rate = interval_terms.bias_rate(interval, self._capacity_ah, tuning)
        # A first look is a whole one.
        first = interval.elapsed_s / max(interval.awake_s, 1e-3)
        looks = min(tuning.looks_per_bias * rate + first, 1)
        best = updated.log_weight.argmax()
        nis = min(innovation_v.item(best) ** 2 / variance_v2.item(best), _MOST_NIS)
        nis = state.nis + tuning.nis_memory * (nis / _MEAN_CLIPPED_NIS - state.nis)
        log_likelihood = updated.log_weight - predicted.log_weight
        if tuning.terms.cautious_variances:
            log_likelihood += max(1 - max(looks, nis), 0) / 2 * np.log(variance_v2)
        hypotheses = self.policy.weighed(predicted, updated, log_likelihood, looks)
        return state._replace(nis=nis), hypotheses

    def _reduced(
        self, state: MeanState, hypotheses: GaussianSum, strain: float, interval: Interval[float]
    ) -> tuple[MeanState, GaussianSum]:
        if strain < _CALM_SIGMAS and not interval.gap_s:
            hypotheses = self.policy.pruned(hypotheses)
        if state.since_thinned_s > self.tuning.restart_every_s:
            hypotheses = hypotheses.thinned()
            state = state._replace(since_thinned_s=0.0)
        return state, self.policy.capped(hypotheses)

    def _fullness(
        self, hypotheses: GaussianSum, update: _Update, interval: Interval[float], top: Top
    ) -> float:
        """Only once the chemistry is sure. Without the current, only a plateau's knee shows it."""
        odds = self.curve_odds(hypotheses)
        likeliest = int(odds.argmax())
        curve = self.model.curves[likeliest]
        charging_c = -min(interval.current_a, interval.middle_a) / self._capacity_ah
        most = 1.0
        if interval_terms.is_blind(interval, self._capacity_ah):
            peak_c = interval_terms.unknown_load_c(interval, self._capacity_ah)
            charging_c = peak_c / 2
            most = KNEE_FOOT_SOC if curve.has_plateau and peak_c < LOST_SIGMA_C else 0.0
        full = fullness(
            interval.voltage_v,
            interval.voltage_v + top.lead_v,
            charging_c,
            -float(update.drop_v @ update.predicted.weight),
            interval.temperature_c,
            top.lead_soc,
            self.model.cell.voltage_max_v if math.isnan(curve.full_v) else curve.full_v,
            curve.has_plateau,
        )
        is_full = full and not curve.series and self.is_sure_of(likeliest, odds)
        return min(full, most) if is_full else 0.0

    def _at_full(
        self, hypotheses: GaussianSum, interval: Interval[float], since_full_s: float
    ) -> GaussianSum:
        """The end of a charge is a direct measurement of the SoC."""
        curve = self.model.curves[hypotheses.curve[hypotheses.log_weight.argmax()]]
        soc, variance = soc_when_full(
            interval.full, interval.current_a / self._capacity_ah, since_full_s, curve.has_plateau
        )
        jacobian = np.zeros_like(hypotheses.mean)
        jacobian[SOC] = 1
        updated, _ = hypotheses.updated(jacobian, soc - hypotheses.mean[SOC], variance)
        log_likelihood = updated.log_weight - hypotheses.log_weight
        looks = min(since_full_s / INDEPENDENT_S, 1)
        return self.policy.weighed(hypotheses, updated, log_likelihood, looks)

    def _summarised(
        self,
        state: MeanState,
        hypotheses: GaussianSum,
        interval: Interval[float],
        misfit_sigmas: float,
        clipped_soc: float,
    ) -> tuple[MeanState, MeanStep]:
        summary = hypotheses.moments(SUMMARY)
        soc = summary.mean.item(SOC)
        variance = summary.covariance.item(0)
        transition, predicted = self._counted(state.summary or summary, interval)
        moved = soc - predicted.mean.item(SOC)
        allowed = _CONTRADICTION_SIGMAS * math.sqrt(predicted.covariance.item(0) + variance)
        is_contradicted = abs(moved) > max(allowed, _LEAST_CONTRADICTION_SOC)
        gaps = self._gaps(state, interval, predicted)
        # New hypotheses are process noise to the smoother, which sees only the summary.
        if is_contradicted or interval.gap_s:
            predicted.covariance[SOC, SOC] += (_CONTRADICTION_SIGMAS * moved) ** 2
        predicted = kalman.widened(predicted, summary)
        return (
            state._replace(hypotheses=hypotheses, summary=summary, gaps=gaps),
            MeanStep(
                interval._replace(soc=soc, soc_sigma=math.sqrt(variance)),
                transition,
                predicted,
                is_contradicted and state.summary is not None,
                misfit_sigmas,
                clipped_soc,
            ),
        )

    def _counted(self, before: Gaussian, interval: Interval[float]) -> tuple[Transition, Gaussian]:
        """The summary over an interval, by counting alone."""
        count = Count(interval.elapsed_s, interval.charge_as, interval.measured_s)
        mean = before.mean.copy()
        mean[SOC], coupling, _ = self.counted_soc(before, count)
        coupling[SOC] = 0
        transition = Transition(np.ones((SUMMARY, 1)), coupling[:, None])
        drift = mean_states.drift_variance(interval, self._capacity_ah, self.tuning)
        covariance = kalman.predict(before.covariance, transition, np.array(drift)[:, None])
        return transition, Gaussian(mean, covariance)

    def _gaps(self, state: MeanState, interval: Interval[float], counted: Gaussian) -> Gaps:
        gaps = state.gaps
        if state.summary is None:
            return gaps
        before_soc = state.summary.mean.item(SOC)
        if interval.gap_s or interval.awake_s > _GAP_JUDGED_S:
            gaps = gaps.judged(before_soc, self.tuning)
        if interval.gap_s and counted.covariance.item(0) < _SURE_SOC**2:
            gaps = gaps._replace(counted_soc=before_soc)
        return gaps._replace(counted_soc=gaps.counted_soc + counted.mean.item(SOC) - before_soc)
