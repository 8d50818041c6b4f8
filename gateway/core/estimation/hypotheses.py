"""Which hypotheses the mean filter holds: when new ones join, what weighs them, and which go.

No state is final. Hypotheses at every SoC join the sum after a gap and whenever the voltage is in
doubt, and some with another capacity join it every hour. Those that explain the voltage better win.
"""

import math
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats, Ints
from gateway.core.estimation import mean_states
from gateway.core.estimation.gaussian_sum import BIN_SOC, GaussianSum
from gateway.core.estimation.kalman import Gaussian
from gateway.core.estimation.mean_states import HYSTERESIS, LOG_FADE, OFFSET, PASSING, SOC
from gateway.core.estimation.tuning import Tuning
from gateway.core.model import circuit
from gateway.core.model.uncertain_model import UncertainModel

_GRID = np.arange(0, 1 + BIN_SOC / 2, BIN_SOC)
_MOVED_SOC = 0.06  # a gap that changed the SoC by more was a charge or a trip
_DEPARTED_FADE = 0.08  # ageing and temperature do less within a day
_DEPARTED_OFFSET_C = 0.003
_KEPT = [SOC, HYSTERESIS]
_LIKELY = 3.0  # log odds below the likeliest


class Gaps(NamedTuple):
    """What this pack's gaps have hidden so far, as fading counts."""

    seen: float = 0.0
    charged: float = 0.0
    used: float = 0.0
    counted_soc: float = math.nan
    """If the last gap hid nothing. NaN once that gap has been judged."""

    def judged(self, soc: float, tuning: Tuning) -> "Gaps":
        """The trip after a gap shows what it hid."""
        moved = soc - self.counted_soc
        if math.isnan(moved) or not tuning.terms.gap_habits:
            return self
        kept = 1 - 1 / tuning.gap_memory_count
        return Gaps(
            kept * self.seen + 1,
            kept * self.charged + (moved > _MOVED_SOC),
            kept * self.used + (moved < -_MOVED_SOC),
        )


class Policy:
    def __init__(self, model: UncertainModel, tuning: Tuning) -> None:
        self._model = model
        self._tuning = tuning
        self._is_rival = np.array([curve.is_rival for curve in model.curves])
        self._far_off_covariance = mean_states.far_off_covariance(model, tuning)
        self.prior = self._prior()
        """For each curve, one hypothesis that is as expected and one that may be far off."""

    def _prior(self) -> GaussianSum:
        model = self._model
        tuning = self._tuning
        curve = np.arange(len(model.curves)).repeat(2)
        is_far_off = np.tile([False, True], len(model.curves))
        far_off_odds = tuning.resize_per_day if model.source == "learned" else tuning.far_off_odds
        odds = np.array([each.odds for each in model.curves])
        odds[self._is_rival] *= tuning.other_setting_odds
        odds = odds[curve] * np.where(is_far_off, far_off_odds, 1)
        mean = mean_states.prior_mean(model).repeat(len(curve), axis=1)
        _, covariance = Gaussian.independent(mean, mean_states.prior_sigma(model))
        covariance[..., is_far_off] += self._far_off_covariance
        return GaussianSum(curve, is_far_off, np.log(odds / odds.sum()), mean, covariance)

    def first(self, told_soc: float | None) -> GaussianSum:
        sigmas = 0 * _GRID if told_soc is None else (_GRID - told_soc) / self._tuning.told_soc_sigma
        return _at_every_soc(self.prior, -(sigmas**2) / 2).normalised()

    def after_gap(self, rested: GaussianSum, gap_s: float, gaps: Gaps) -> GaussianSum:
        """The pack rested, or it was charged or used: by little in a short gap, by much in a long.

        The odds of each are those of this pack's earlier gaps, from a Beta prior.
        """
        tuning = self._tuning
        reach = tuning.gap_load_c * gap_s / 3600
        if reach < BIN_SOC / 10:
            return rested
        apart = (_GRID - rested.weight @ rested.mean[SOC]) / max(reach, BIN_SOC / 2)
        shape = (1 + apart**2 / 3) ** -2
        # A charge, once begun, usually runs until the pack is nearly full.
        ends = shape * np.where(apart > 0, _GRID**2 + BIN_SOC**2, 1)
        odds = np.zeros_like(shape)
        worth = tuning.gap_prior_count
        for side, seen, first in (
            (apart > 0, gaps.charged, tuning.gap_charged_odds),
            (apart <= 0, gaps.used, tuning.gap_used_odds),
        ):
            share = (seen + worth * first) / (gaps.seen + worth) * min(reach / BIN_SOC, 1)
            odds[side] = share * min(shape[side].sum(), 1) * ends[side] / ends[side].sum()
        # A fitted model knows more of the next trip than the end of the last one does.
        parents = rested.merged(rested.kind) if self._model.source == "library" else self.prior
        return rested.joined(_at_every_soc(parents, np.log(odds))).normalised()

    def with_restarts(self, hypotheses: GaussianSum, odds: float) -> GaussianSum:
        """These start from the model, so one that wins takes back what was learned meanwhile."""
        return hypotheses.joined(_at_every_soc(self.prior, math.log(odds / len(_GRID)))).thinned()

    def with_resized(self, hypotheses: GaussianSum, odds: float) -> GaussianSum:
        """Strings may have been added or lost. Capacity and conductance then change alike."""
        # One that has found a capacity is now the usual case, and open to the next change.
        is_usual = self._knows_capacity(hypotheses) & (hypotheses.log_weight > -1)
        hypotheses = hypotheses._replace(is_far_off=hypotheses.is_far_off & ~is_usual)
        likely = hypotheses.select(hypotheses.log_weight > hypotheses.log_weight.max() - _LIKELY)
        resized = likely._replace(
            is_far_off=np.ones_like(likely.is_far_off),
            covariance=likely.covariance + self._far_off_covariance,
        )
        return hypotheses.joined(resized.weighted(math.log(odds))).thinned()

    def have_departed(self, hypotheses: GaussianSum) -> Bools:
        """Those that hold the capacity or the offset to have stepped from the model's."""
        apart = np.abs(hypotheses.mean - self.prior.mean[:, :1])
        return np.asarray((apart[LOG_FADE] > _DEPARTED_FADE) | (apart[OFFSET] > _DEPARTED_OFFSET_C))

    def with_healed(self, hypotheses: GaussianSum, odds: float) -> GaussianSum:
        """What looks like another capacity or offset may be a fault of the sensor, which passes.

        The SoC then stays where it is, and all that was learned meanwhile is taken back.
        """
        departed = hypotheses.select(self.have_departed(hypotheses))
        healed = self.prior.select(2 * departed.curve)
        healed.mean[_KEPT] = departed.mean[_KEPT]
        healed.covariance[_KEPT, _KEPT] = departed.covariance[_KEPT, _KEPT]
        healed = healed._replace(log_weight=departed.log_weight + math.log(odds))
        return hypotheses.joined(healed).thinned().normalised()

    def weighed(
        self, prior: GaussianSum, updated: GaussianSum, log_likelihood: Floats, looks: float
    ) -> GaussianSum:
        """Given a reading that is so many independent `looks` at the model.

        A curve's errors persist, so the evidence between curves counts once a look. Any look may
        meet a flaw that a free capacity can mimic, so it can say only so much for another capacity.
        """
        kind = prior.kind
        log_weight = prior.log_weight + log_likelihood - log_likelihood.max()
        before = self._by_kind(kind, prior.weight)
        after = self._by_kind(kind, np.exp(log_weight))
        usual, far_off = np.log(after / before).T
        uncounted = np.empty_like(before)
        uncounted.T[:] = (1 - looks) * np.log(after.sum(axis=1) / before.sum(axis=1))
        uncounted[:, 1] += np.maximum(far_off - usual - self._tuning.far_off_evidence * looks, 0)
        return updated._replace(log_weight=log_weight - uncounted.ravel()[kind]).normalised()

    def pruned(self, hypotheses: GaussianSum) -> GaussianSum:
        """Once they agree, an unlikely one at another SoC is dropped."""
        is_lost = hypotheses.log_weight < self._tuning.long_odds
        if not is_lost.any():
            return hypotheses
        weight = hypotheses.weight
        apart = hypotheses.mean[SOC] - weight @ hypotheses.mean[SOC]
        is_lost &= np.abs(apart) > BIN_SOC
        is_lost &= self._knows_capacity(hypotheses)
        is_lost &= ~self._is_rival[hypotheses.curve]
        is_settled = weight @ apart**2 < self._tuning.settled_soc**2
        return hypotheses.select(~is_lost) if is_settled and is_lost.any() else hypotheses

    def capped(self, hypotheses: GaussianSum) -> GaussianSum:
        """Those that are least likely within their kind go, and each kind keeps its weight."""
        most = self._tuning.most_hypotheses
        if len(hypotheses.curve) <= most:
            return hypotheses
        kind = hypotheses.kind
        whole = self._by_kind(kind, hypotheses.weight).ravel()
        kept = hypotheses.select(np.sort(np.argsort(hypotheses.weight / whole[kind])[-most:]))
        left = self._by_kind(kept.kind, kept.weight).ravel()
        return kept.weighted(np.log(whole / left)[kept.kind]).normalised()

    def _by_kind(self, kind: Ints, weight: Floats) -> Floats:
        """The sums by curve, of the usual hypotheses and of those that may be far off."""
        sums = np.bincount(kind, weight, 2 * len(self._model.curves))
        return np.asarray(sums.reshape(-1, 2) + 1e-300, float)

    def _knows_capacity(self, hypotheses: GaussianSum) -> Bools:
        variance = hypotheses.covariance[LOG_FADE, LOG_FADE]
        return np.asarray(variance < (self._tuning.far_off_fade / 5) ** 2)


def _at_every_soc(parents: GaussianSum, log_odds: Floats | float) -> GaussianSum:
    """Each parent again at every point of the grid, with its passing states unknown."""
    count = len(parents.curve)
    spread = parents.select(np.arange(count).repeat(len(_GRID)))
    mean = spread.mean
    mean[PASSING] = 0
    mean[SOC] = np.tile(_GRID, count)
    mean[HYSTERESIS] = circuit.unknown_hysteresis(mean[SOC])
    covariance = spread.covariance
    covariance[PASSING] = 0
    covariance[:, PASSING] = 0
    covariance[PASSING, PASSING] = mean_states.SIGMA_AFTER_JUMP**2
    return spread.weighted(np.tile(log_odds + 0 * _GRID, count))
