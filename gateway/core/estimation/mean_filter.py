"""The mean filter: a Gaussian sum of EKFs for the mean cell's SoC, capacity and sensor offset.

No state is final. Hypotheses at every SoC join the sum after a gap and whenever the voltage is in
doubt, and some with another capacity join it every hour. Those that explain the voltage better win.
"""

import math
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.estimation import kalman
from gateway.core.estimation import mean_model as states
from gateway.core.estimation.averaging import Count
from gateway.core.estimation.gaussian_sum import BIN_SOC, GaussianSum
from gateway.core.estimation.kalman import SOC, Gaussian, Transition
from gateway.core.estimation.mean_model import (
    LOG_FADE,
    LOG_R,
    OFFSET,
    PASSING,
    STATE_SIZE,
    SUMMARY,
    MeanModel,
    Observation,
)
from gateway.core.estimation.tuning import Tuning
from gateway.core.model import circuit
from gateway.core.model.full_charge import AFTER_CHARGE_S, INDEPENDENT_S, fullness, soc_when_full
from gateway.core.model.uncertain_model import UncertainModel
from gateway.core.values.interval import Interval

_GRID = np.arange(0, 1 + BIN_SOC / 2, BIN_SOC)
_VOLTAGE_ERRORS = np.r_[states.BIAS, states.LEVEL, states.CURVE]
_RESIZE_EVERY_S = 3600.0
_NOISE_STEP_V = 0.015  # one interval can raise the extra noise by no more than this
_LEAST_OFFSET_SIGMA_C = 0.0007  # however well the last sensor was known
_CALM_SIGMAS = 2.5
_MOVED_SOC = 0.06  # a gap that changed the SoC by more was a charge or a trip
_GAP_JUDGED_S = 7200.0
_SURE_SOC = 0.08  # sigma
_SURE_ODDS = 0.9
_CONTRADICTION_SIGMAS = 3.0
_LEAST_CONTRADICTION_SOC = 0.05


class Gaps(NamedTuple):
    """What this pack's gaps have hidden so far, as fading counts."""

    seen: float = 0.0
    charged: float = 0.0
    used: float = 0.0
    counted_soc: float = math.nan
    """If the last gap hid nothing. NaN once that gap has been judged."""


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
    nis: float = 1.0
    """The recent mean of the squared innovation over its variance."""

    @property
    def has_just_charged(self) -> bool:
        """The voltage is still the charger's."""
        return self.since_full_s <= AFTER_CHARGE_S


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


class MeanFilter:
    """It belongs to one model, and holds no state: each method takes one and returns the next."""

    def __init__(self, model: UncertainModel, resolution_v: float, tuning: Tuning) -> None:
        self.model, self.tuning = model, tuning
        self.equations = MeanModel(model, resolution_v, tuning)
        self._capacity_ah = model.cell.capacity_ah
        self._prior = _prior(model, tuning)
        self._is_rival = np.array([curve.is_rival for curve in model.curves])
        self._prior_sigma = np.sqrt(self._prior.covariance[..., 0].diagonal())

    def first(self, told_soc: float | None = None) -> MeanState:
        """Before any voltage."""
        apart = 0 * _GRID if told_soc is None else (_GRID - told_soc) / self.tuning.told_soc_sigma
        return MeanState(_at_every_soc(self._prior, -(apart**2) / 2).normalised())

    def starting_at(self, soc: float, sigma: float, hysteresis: float = 0.0) -> MeanState:
        """From a SoC that is known otherwise."""
        mean, covariance = self._prior.mean.copy(), self._prior.covariance.copy()
        mean[SOC], mean[states.HYSTERESIS], covariance[SOC, SOC] = soc, hysteresis, sigma**2
        hypotheses = self._prior._replace(mean=mean, covariance=covariance)
        return MeanState(hypotheses, hypotheses.moments(SUMMARY))

    def counted_soc(self, summary: Gaussian, count: Count) -> tuple[float, Floats, float]:
        """The SoC after this charge, its gradient by the summary, and the count's own variance."""
        soc, fade, offset_c = summary.mean[:, 0].tolist()
        gained, per_offset = circuit.soc_gained(
            self.model.cell, count.charge_as, count.measured_s, fade, offset_c
        )
        variance = count.charge_variance_as2 / (3600 * self._capacity_ah) ** 2
        return soc + gained, np.array([1, gained, per_offset]), max(variance, 0)

    def step(
        self, state: MeanState, interval: Interval[float], top: tuple[float, float] | None = None
    ) -> tuple[MeanState, MeanStep]:
        """`top` is how far the highest cell is above the median: in volts, and in SoC.

        Without it, the interval's own `full` stands.
        """
        tuning, predicted = self.tuning, self._predicted(state, interval)
        state = state._replace(
            temperature_c=interval.temperature_c,
            since_restart_s=state.since_restart_s + interval.elapsed_s,
            since_thinned_s=state.since_thinned_s + interval.elapsed_s - interval.gap_s,
            since_resize_s=state.since_resize_s + interval.elapsed_s,
            since_full_s=state.since_full_s + interval.elapsed_s,
        )
        if state.since_resize_s > _RESIZE_EVERY_S and self.model.source != "library":
            predicted = self._with_resized(predicted, state.since_resize_s)
            state = state._replace(since_resize_s=0.0)
        hypotheses, seen, variance_v2 = self._corrected(state, predicted, interval)
        surprise = float(np.sqrt(seen.innovation_v**2 / variance_v2) @ predicted.weight)
        if not interval.gap_s:
            best = hypotheses.log_weight.argmax()
            excess_v2 = seen.innovation_v[best] ** 2 - variance_v2[best]
            state = state._replace(extra_noise_v2=self._noise_v2(state.extra_noise_v2, excess_v2))
        strain = max(self._strains(hypotheses.normalised()).max(), surprise)
        is_doubted = surprise > tuning.surprise_sigmas or (
            strain > tuning.strain_sigmas and state.since_restart_s > tuning.restart_every_s
        )
        is_booting = interval.awake_s <= tuning.boot_s
        if is_doubted and (is_booting or not state.has_just_charged):
            # These start from the model, so one that wins takes back what was learned meanwhile.
            odds = tuning.boot_restart_odds if is_booting else tuning.restart_odds
            restarts = _at_every_soc(self._prior, math.log(odds / len(_GRID)))
            predicted, state = (
                predicted.joined(restarts).thinned(),
                state._replace(since_restart_s=0.0),
            )
            hypotheses, seen, variance_v2 = self._corrected(state, predicted, interval)
        hypotheses, state = self._weighed_by_voltage(
            state, predicted, hypotheses, interval, seen.innovation_v, variance_v2
        )
        if strain < _CALM_SIGMAS and not interval.gap_s:
            hypotheses = self._pruned(hypotheses)
        if state.since_thinned_s > tuning.restart_every_s:
            hypotheses, state = hypotheses.thinned(), state._replace(since_thinned_s=0.0)
        if top is not None:
            rise_v = -float(seen.drop_v @ predicted.weight)
            interval = interval._replace(full=self._fullness(hypotheses, interval, rise_v, *top))
        if interval.full:
            hypotheses = self._at_full(hypotheses, interval, state.since_full_s)
            state = state._replace(since_full_s=0.0)
        bounded = hypotheses.mean.clip(states.LOWEST, states.HIGHEST)
        clipped_soc = float(np.abs(bounded[SOC] - hypotheses.mean[SOC]) @ hypotheses.weight)
        hypotheses = hypotheses._replace(mean=bounded)
        surprise = float(np.abs(seen.innovation_v) / np.sqrt(variance_v2) @ predicted.weight)
        misfit = max(self._strains(hypotheses)[_VOLTAGE_ERRORS].max(), surprise)
        return self._summarised(state, hypotheses, interval, misfit, clipped_soc)

    def predict_voltage(
        self, state: MeanState, interval: Interval[float]
    ) -> tuple[MeanState, float]:
        """Counts through an interval without using its voltage, and returns the innovation."""
        predicted = self._predicted(state, interval)
        innovation_v = self.equations.observe(predicted, interval).innovation_v
        return state._replace(hypotheses=predicted), float(predicted.weight @ innovation_v)

    def curve_odds(self, hypotheses: GaussianSum) -> Floats:
        """The probability of each of the model's curves."""
        curves = hypotheses.model_index // 2
        return np.bincount(curves, hypotheses.weight, len(self.model.curves)).astype(float)

    def resized(self, state: MeanState, share: float) -> MeanState:
        """The same belief, for a model that is scaled to this share of the present capacity."""
        scale, shift = np.ones((STATE_SIZE, 1)), np.zeros((STATE_SIZE, 1))
        scale[OFFSET], shift[LOG_FADE] = 1 / share, math.log(share)
        index, log_weight, mean, covariance = state.hypotheses
        covariance = covariance * (scale * scale.T)[..., None]
        hypotheses = GaussianSum(index // 2 * 2, log_weight, mean * scale + shift, covariance)
        return state._replace(hypotheses=hypotheses, summary=hypotheses.moments(SUMMARY))

    def _predicted(self, state: MeanState, interval: Interval[float]) -> GaussianSum:
        if state.summary is None:
            return state.hypotheses
        warmed_c = interval.temperature_c - state.temperature_c
        warmed_c = 0.0 if math.isnan(warmed_c) else warmed_c
        predicted = self.equations.predict(state.hypotheses, interval, warmed_c).split()
        return (
            self._after_gap(predicted, interval.gap_s, state.gaps) if interval.gap_s else predicted
        )

    def _after_gap(self, rested: GaussianSum, gap_s: float, gaps: Gaps) -> GaussianSum:
        """The pack rested, or it was charged or used: by little in a short gap, by much in a long.

        The odds of each are those of this pack's earlier gaps, from a Beta prior.
        """
        tuning, reach = self.tuning, self.tuning.gap_load_c * gap_s / 3600
        if reach < BIN_SOC / 10:
            return rested
        apart = (_GRID - rested.weight @ rested.mean[SOC]) / max(reach, BIN_SOC / 2)
        shape = (1 + apart**2 / 3) ** -2
        # A charge, once begun, usually runs until the pack is nearly full.
        ends = shape * np.where(apart > 0, _GRID**2 + BIN_SOC**2, 1)
        odds, worth = np.zeros_like(shape), tuning.gap_prior_count
        for side, seen, first in (
            (apart > 0, gaps.charged, tuning.gap_charged_odds),
            (apart <= 0, gaps.used, tuning.gap_used_odds),
        ):
            share = (seen + worth * first) / (gaps.seen + worth) * min(reach / BIN_SOC, 1)
            odds[side] = share * min(shape[side].sum(), 1) * ends[side] / ends[side].sum()
        # A fitted model knows more of the next trip than the end of the last one does.
        parents = (
            rested.merged(rested.model_index) if self.model.source == "library" else self._prior
        )
        return rested.joined(_at_every_soc(parents, np.log(odds))).normalised()

    def _with_resized(self, hypotheses: GaussianSum, elapsed_s: float) -> GaussianSum:
        """Strings may have been added or lost. Capacity and conductance then change alike."""
        index, log_weight, _, covariance = hypotheses
        # One that has found a capacity is now the usual case, and open to the next change.
        is_found = covariance[LOG_FADE, LOG_FADE] < (self.tuning.far_off_fade / 5) ** 2
        index = np.where(is_found & (log_weight > -1), index // 2 * 2, index)
        hypotheses = hypotheses._replace(model_index=index)
        likely = hypotheses.select(log_weight > log_weight.max() - 3)
        resized = likely._replace(
            model_index=likely.model_index | 1,
            covariance=likely.covariance + _far_off_covariance(self.model, self.tuning)[..., None],
        )
        odds = min(self.tuning.resize_per_day * elapsed_s / 86_400, self.tuning.far_off_odds)
        return hypotheses.joined(resized.weighted(math.log(odds))).thinned()

    def _corrected(
        self, state: MeanState, predicted: GaussianSum, interval: Interval[float]
    ) -> tuple[GaussianSum, Observation, Floats]:
        seen = self.equations.observe(predicted, interval)
        seen = seen._replace(noise_v2=seen.noise_v2 + state.extra_noise_v2)
        hypotheses, variance_v2 = predicted.updated(seen.jacobian, seen.innovation_v, seen.noise_v2)
        return hypotheses, seen, variance_v2

    def _noise_v2(self, noise_v2: float, excess_v2: float) -> float:
        noise_v2 += self.tuning.noise_memory * min(excess_v2, 8 * noise_v2 + _NOISE_STEP_V**2)
        return min(max(noise_v2, 0), self.tuning.most_noise_v**2)

    def _strains(self, hypotheses: GaussianSum) -> Floats:
        """How far each state lies from its prior, in sigmas."""
        apart = hypotheses.mean @ hypotheses.weight - self._prior.mean[:, 0]
        return np.asarray(np.abs(apart / self._prior_sigma))

    def _weighed_by_voltage(
        self,
        state: MeanState,
        predicted: GaussianSum,
        updated: GaussianSum,
        interval: Interval[float],
        innovation_v: Floats,
        variance_v2: Floats,
    ) -> tuple[GaussianSum, MeanState]:
        """The likelihood's log-variance term counts only as far as the variances are borne out.

        They are cautious, so a rival would otherwise win just by sitting where the curve is flat.
        """
        tuning, log_likelihood = self.tuning, updated.log_weight - predicted.log_weight
        rate = float(states.bias_rate(interval, self._capacity_ah, tuning))
        # A first look is a whole one.
        first = interval.elapsed_s / max(interval.awake_s, 1e-3)
        looks = min(tuning.looks_per_bias * rate + first, 1)
        nis = min((innovation_v**2 / variance_v2).item(updated.log_weight.argmax()), 2)
        state = state._replace(nis=state.nis + tuning.nis_memory * (nis - state.nis))
        log_likelihood += max(1 - max(looks, state.nis), 0) * np.log(variance_v2) / 2
        log_weight = self._log_weights(predicted, log_likelihood, looks)
        return updated._replace(log_weight=log_weight).normalised(), state

    def _log_weights(self, prior: GaussianSum, log_likelihood: Floats, looks: float) -> Floats:
        """Given a reading that is so many independent `looks` at the model.

        A curve's errors persist, so the evidence between curves counts once a look. Any look may
        meet a flaw that a free capacity can mimic, so it can say only so much for another capacity.
        """
        index, count = prior.model_index, len(self.model.curves)
        log_weight = prior.log_weight + log_likelihood - log_likelihood.max()
        before, after = (
            np.bincount(index, np.exp(each), 2 * count).reshape(count, 2) + 1e-300
            for each in (prior.log_weight, log_weight)
        )
        usual, far_off = np.log(after / before).T
        excess = np.maximum(far_off - usual - self.tuning.far_off_evidence * looks, 0)
        of_curve = np.log(after.sum(axis=1) / before.sum(axis=1))
        uncounted = (1 - looks) * of_curve[:, None] + np.outer(excess, [0, 1])
        return np.asarray(log_weight - uncounted.ravel()[index])

    def _pruned(self, hypotheses: GaussianSum) -> GaussianSum:
        """Once they agree, an unlikely rival at another SoC is dropped."""
        tuning, weight = self.tuning, hypotheses.weight
        apart = hypotheses.mean[SOC] - weight @ hypotheses.mean[SOC]
        is_lost = (np.abs(apart) > BIN_SOC) & (hypotheses.log_weight < tuning.long_odds)
        is_lost &= hypotheses.covariance[LOG_FADE, LOG_FADE] < (tuning.far_off_fade / 5) ** 2
        is_lost &= ~self._is_rival[hypotheses.model_index // 2]
        is_settled = weight @ apart**2 < tuning.settled_soc**2
        return hypotheses.select(~is_lost) if is_settled and is_lost.any() else hypotheses

    def _fullness(
        self,
        hypotheses: GaussianSum,
        interval: Interval[float],
        rise_v: float,
        lead_v: float,
        lead_soc: float,
    ) -> float:
        """Only once the chemistry is sure, and under a current that is known."""
        odds, curves = self.curve_odds(hypotheses), self.model.curves
        curve = curves[int(odds.argmax())]
        is_sure = odds @ [other.is_like(curve) for other in curves] > _SURE_ODDS
        if (
            not is_sure
            or curve.series
            or states.blind_share(interval, self._capacity_ah) > states.BLIND_SHARE
        ):
            return 0.0
        return fullness(
            interval.voltage_v,
            interval.voltage_v + lead_v,
            -min(interval.current_a, interval.middle_a) / self._capacity_ah,
            rise_v,
            interval.temperature_c,
            lead_soc,
            self.model.cell.voltage_max_v if math.isnan(curve.full_v) else curve.full_v,
            curve.has_plateau,
        )

    def _at_full(
        self, hypotheses: GaussianSum, interval: Interval[float], since_full_s: float
    ) -> GaussianSum:
        """The end of a charge is a direct measurement of the SoC."""
        curve = self.model.curves[hypotheses.model_index[hypotheses.log_weight.argmax()] // 2]
        soc, variance = soc_when_full(
            interval.full, interval.current_a / self._capacity_ah, since_full_s, curve.has_plateau
        )
        jacobian = np.zeros_like(hypotheses.mean)
        jacobian[SOC] = 1
        updated, _ = hypotheses.updated(jacobian, soc - hypotheses.mean[SOC], variance)
        looks = min(since_full_s / INDEPENDENT_S, 1)
        log_weight = self._log_weights(
            hypotheses, updated.log_weight - hypotheses.log_weight, looks
        )
        return updated._replace(log_weight=log_weight).normalised()

    def _summarised(
        self,
        state: MeanState,
        hypotheses: GaussianSum,
        interval: Interval[float],
        misfit_sigmas: float,
        clipped_soc: float,
    ) -> tuple[MeanState, MeanStep]:
        summary = hypotheses.moments(SUMMARY)
        soc, variance = summary.mean.item(SOC), summary.covariance.item(0)
        count = Count(interval.elapsed_s, interval.charge_as, interval.measured_s)
        before = state.summary or summary
        counted_soc, gradient, _ = self.counted_soc(before, count)
        transition = Transition(np.ones((SUMMARY, 1)), gradient[:, None] - np.eye(SUMMARY, 1))
        predicted = Gaussian(before.mean.copy(), kalman.predict(before.covariance, transition))
        predicted.mean[SOC] = counted_soc
        spread = kalman.diagonal_of(predicted.covariance)
        spread[:, 0] += self.equations.drift_variance(interval)
        counted_variance = spread.item(SOC)
        allowed = _CONTRADICTION_SIGMAS * math.sqrt(counted_variance + variance)
        contradicted = abs(soc - counted_soc) > max(allowed, _LEAST_CONTRADICTION_SOC)
        # New hypotheses are process noise to the smoother, which sees only the summary.
        if contradicted or interval.gap_s:
            spread[SOC] += (_CONTRADICTION_SIGMAS * (soc - counted_soc)) ** 2
        np.maximum(spread, kalman.diagonal_of(summary.covariance), out=spread)

        gaps = state.gaps
        if state.summary is not None:
            before_soc = state.summary.mean.item(SOC)
            if interval.gap_s or interval.awake_s > _GAP_JUDGED_S:
                gaps = self._judged(gaps, before_soc)
            if interval.gap_s and counted_variance < _SURE_SOC**2:
                gaps = gaps._replace(counted_soc=before_soc)
            gaps = gaps._replace(counted_soc=gaps.counted_soc + counted_soc - before_soc)
        interval = interval._replace(soc=soc, soc_sigma=math.sqrt(variance))
        contradicted &= state.summary is not None
        return (
            state._replace(hypotheses=hypotheses, summary=summary, gaps=gaps),
            MeanStep(interval, transition, predicted, contradicted, misfit_sigmas, clipped_soc),
        )

    def _judged(self, gaps: Gaps, soc: float) -> Gaps:
        """The trip after a gap shows what it hid."""
        if math.isnan(moved := soc - gaps.counted_soc):
            return gaps
        kept = 1 - 1 / self.tuning.gap_memory_count
        return Gaps(
            kept * gaps.seen + 1,
            kept * gaps.charged + (moved > _MOVED_SOC),
            kept * gaps.used + (moved < -_MOVED_SOC),
        )


def _prior(model: UncertainModel, tuning: Tuning) -> GaussianSum:
    """For each curve, one hypothesis that is as expected and one that may be far off."""
    rival = np.array([curve.is_rival for curve in model.curves])
    odds = np.where(rival, tuning.other_setting_odds, 1) * [curve.odds for curve in model.curves]
    far_off = tuning.resize_per_day if model.source == "learned" else tuning.far_off_odds
    odds = np.outer(odds, [1, far_off]).ravel()
    mean, sigma = np.zeros((STATE_SIZE, len(odds))), np.ones((STATE_SIZE, 1))
    mean[OFFSET] = model.offset_a / model.cell.capacity_ah
    sigma[LOG_FADE], sigma[OFFSET] = model.capacity_sigma, model.offset_sigma_c
    sigma[LOG_R], sigma[states.HYSTERESIS_SIZE] = model.resistance_sigma, model.resistance_sigma / 2
    _, covariance = Gaussian.independent(mean, sigma)
    covariance[..., 1::2] += _far_off_covariance(model, tuning)[..., None]
    return GaussianSum(np.arange(len(odds)), np.log(odds / odds.sum()), mean, covariance)


def _far_off_covariance(model: UncertainModel, tuning: Tuning) -> Floats:
    """The resistances may also change alone, so they alone never show another capacity."""
    size, resistance, offset = np.zeros((3, STATE_SIZE))
    size[LOG_FADE], resistance[LOG_R] = tuning.far_off_fade, tuning.far_off_resistance
    offset[OFFSET] = tuning.far_off_offset * max(model.offset_sigma_c, _LEAST_OFFSET_SIGMA_C)
    return np.asarray(sum(np.outer(way, way) for way in (size, resistance, offset)))


def _at_every_soc(parents: GaussianSum, log_odds: Floats | float) -> GaussianSum:
    """Each parent again at every point of the grid, with its passing states unknown."""
    count = len(parents.model_index)
    index, log_weight, mean, covariance = parents.select(np.arange(count).repeat(len(_GRID)))
    mean[PASSING] = covariance[PASSING] = covariance[:, PASSING] = 0
    mean[SOC] = np.tile(_GRID, count)
    mean[states.HYSTERESIS] = circuit.unknown_hysteresis(mean[SOC])
    covariance[PASSING, PASSING] = np.array([[BIN_SOC / 2.5, 0.6, 1, 1, 1]]).T ** 2
    return GaussianSum(index, log_weight + np.tile(log_odds + 0 * _GRID, count), mean, covariance)
