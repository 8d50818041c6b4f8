"""One robust least-squares problem over a pack's intervals: the cell, and each one's SoC."""

from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.estimation import interval_terms
from gateway.core.estimation.tuning import Tuning
from gateway.core.learning.banded import Chain, Terms
from gateway.core.learning.parameters import (
    GAIN_SIGMA,
    KNOTS,
    LOG_FADE,
    LOG_GAIN,
    LOG_HYSTERESIS,
    LOG_R,
    LOG_R_PER_C,
    OCV,
    OCV_PER_C,
    OFFSET,
    SIZE,
    hats,
    rising,
)
from gateway.core.model import circuit
from gateway.core.model.chemistry import BRANCH_TAU_S, SOC
from gateway.core.model.full_charge import AFTER_CHARGE_S, soc_when_full
from gateway.core.model.knees import KNEE_FOOT_SOC
from gateway.core.model.recurrence import lag
from gateway.core.model.tables import CellTables
from gateway.core.values.interval import Interval

_MOST_ITERATIONS = 14
_SETTLED_SOC = 0.001
_LEAST_STEEPNESS = 0.25  # of the prior's; else a flat stretch could open, and strand a trip
_FIRST_BIAS_V = 0.008
_LEAST_BIAS_V = 0.002
_OUTLIER_SIGMAS = 2.5
_STAYED_SOC = 0.01  # sigma of the change over a gap that hid nothing
_UNSEEN_LOAD_C = 0.9
_FAR_GAIN_SIGMA = 0.2
_JUMP_SOC = 0.05  # a gap that moved it more has turned the hysteresis
_NEW_BIAS_GAP_S = 600.0
_SECANT_SOC = 0.006
_OF_COUNT = [LOG_FADE, OFFSET, LOG_GAIN]
_OF_SOC, _OF_BIAS = np.eye(2)


class Solution(NamedTuple):
    values: Floats
    """As laid out in `parameters`."""
    soc: Floats
    bias: Floats
    """Each row's passing error of the voltage, in its own sigmas."""
    bias_v: Floats
    """That sigma, at `chemistry.SOC`."""
    noise_v: float
    """The sigma of what differs from row to row."""
    covariance: Floats
    """Of the values."""
    soc_per_value: Floats
    """(row, value)"""
    error_v: Floats
    uncounted_at_start: Floats
    """Each row's rise of SoC beyond the count, when the fit began."""


class BatchFit:
    """The voltages of the rows that are `hidden` are not used, so that they can test the result.

    Nor are those that were read under an unknown current.
    """

    def __init__(
        self,
        rows: Interval[Floats],
        base: CellTables,
        hidden: Bools,
        has_plateau: bool,
        tuning: Tuning,
    ) -> None:
        is_blind = (
            interval_terms.blind_share(rows, base.model.capacity_ah) > interval_terms.BLIND_SHARE
        )
        self.rows = rows
        self._base = base
        self.shown = ~hidden & ~is_blind
        self._has_plateau = has_plateau
        self._tuning = tuning
        self._capacity_ah = capacity_ah = base.model.capacity_ah
        self._counted, _ = circuit.soc_gained(
            base.model, rows.charge_as, rows.measured_s, 0 * rows.soc, 0 * rows.soc
        )
        self._lags_c = interval_terms.lags_c(rows, capacity_ah)
        self._bias_rate = interval_terms.bias_rate(rows, capacity_ah, tuning)
        self._kept = np.exp(-self._bias_rate).clip(max=0.9999) * (rows.gap_s < _NEW_BIAS_GAP_S)
        self._kept[0] = 0
        self._is_fullest = fullest_rows(rows, self.shown)
        self._base_ocv_v = base.at(SOC, np.array([25.0])).ocv_v

    def start(self, values: Floats, soc: Floats) -> Solution:
        bias_v = np.full(len(SOC), _FIRST_BIAS_V)
        unknown = np.empty(0)
        uncounted = np.diff(soc, prepend=soc[0]) - self._counted * np.exp(values[LOG_FADE])
        return Solution(
            values, soc, 0 * soc, bias_v, _FIRST_BIAS_V, unknown, unknown, unknown, uncounted
        )

    def solve(
        self, found: Solution, prior: tuple[Floats, Floats], pinned_row: int | None = None
    ) -> Solution:
        """Gauss-Newton from `found`. A `pinned_row` fixes its SoC, the capacity and the offset."""
        mean = prior[0]
        information = prior[1].copy()
        pinned = np.zeros_like(found.soc)
        if self._tuning.terms.trips_hold_capacity:
            # Each trip that starts at an unknown SoC pulls on the capacity, though it says nothing.
            trips = np.count_nonzero(self.rows.gap_s)
            information[LOG_FADE, LOG_FADE] *= 1 + trips**2 / self._tuning.fit_trips_for_capacity
        if abs(found.values[LOG_GAIN]) > 3 * GAIN_SIGMA:
            information[LOG_GAIN, LOG_GAIN] = _FAR_GAIN_SIGMA**-2
        offset_variance = 1 / information[OFFSET, OFFSET]
        mean = np.where(np.arange(SIZE) == LOG_FADE, found.values, mean)
        if pinned_row is not None:
            pinned[pinned_row] = 1e4
            mean[_OF_COUNT] = found.values[_OF_COUNT]
            information[_OF_COUNT, _OF_COUNT] = 1e11
        target = found.soc
        for iteration in range(_MOST_ITERATIONS):
            voltage, error_v = self._voltage(found, robust=iteration > 1)
            terms = [
                voltage,
                self._counting(found),
                self._passing(found),
                self._full_charges(found),
                Terms(pinned * (target - found.soc), np.outer(pinned, _OF_SOC)),
            ]
            # A sensor is usually good and sometimes far off: its prior has heavy tails.
            if pinned_row is None:
                information[OFFSET, OFFSET] = 1 / (offset_variance + found.values[OFFSET] ** 2 / 6)
            chain = Chain(terms, SIZE)
            covariance = np.asarray(np.linalg.inv(information + chain.information))
            step = covariance @ (chain.pull + information @ (mean - found.values))
            moves = chain.states(step)
            # Resistances are fitted as logarithms, whose large steps overshoot.
            largest = np.abs(step[LOG_HYSTERESIS.start :]).max()
            share = min(1.0 if iteration < 6 else 0.6, 1 / largest)
            values = found.values + share * step
            values[OCV] = rising(values[OCV], _LEAST_STEEPNESS * mean[OCV])
            found = Solution(
                values,
                (found.soc + share * moves[:, 0]).clip(-0.1, 1.04),
                found.bias + share * moves[:, 1],
                *(
                    self._spread_v(found.soc, error_v)
                    if iteration
                    else (found.bias_v, found.noise_v)
                ),
                covariance,
                chain.states_per_parameter[:, 0],
                error_v,
                found.uncounted_at_start,
            )
            if iteration > 3 and np.abs(moves[:, 0]).mean() < _SETTLED_SOC:
                break
        return found

    def hysteresis(self, soc: Floats) -> tuple[Floats, Floats]:
        """Its state at each row, and how much of that still rests on a guess."""
        turn = interval_terms.hysteresis_turn(self.rows, self._capacity_ah, self._tuning)
        jumped = np.abs(np.diff(soc, prepend=np.inf) - self._counted) > _JUMP_SOC
        jumped &= (self.rows.gap_s > 0) | (np.arange(len(soc)) == 0)
        times, target = circuit.hysteresis_step(self._base.model.hysteresis_rate, turn)
        kept = np.exp(-times) * ~jumped
        waking = circuit.unknown_hysteresis(soc)
        return lag(kept, np.where(jumped, waking, target)), lag(kept, jumped.astype(float))

    def _voltage(self, found: Solution, robust: bool) -> tuple[Terms, Floats]:
        """The terms, and each voltage less the model's."""
        rows = self.rows
        values = found.values
        soc = found.soc
        tuning = self._tuning
        at_knots = hats(soc, KNOTS)
        warmer_c = rows.temperature_c - 25
        # The base model gives what the fit does not: how the OCV goes on beyond 0 and 1.
        reach = soc + np.array([[0], [-_SECANT_SOC], [_SECANT_SOC]])
        tabled, (base_v, *_) = self._base.around(reach, rows.temperature_c)
        at_v, below_v, above_v = base_v + np.interp(reach, SOC, values[OCV] - self._base_ocv_v)
        slope_v = (above_v - below_v) / (2 * _SECANT_SOC)
        scale = np.exp(
            values[LOG_R].reshape(4, -1) @ at_knots.T + np.outer(values[LOG_R_PER_C], warmer_c)
        )
        fitted = tabled._replace(
            ocv_v=at_v + at_knots @ values[OCV_PER_C] * warmer_c,
            r0=tabled.r0 * scale[0],
            branch_r=tabled.branch_r * scale[1:],
            hysteresis_v=tabled.hysteresis_v * np.exp(at_knots @ values[LOG_HYSTERESIS]),
        )
        hysteresis, guessed = self.hysteresis(soc)
        total_v, drops_v, hysteresis_v = circuit.lagged_voltage(fitted, self._lags_c, hysteresis)
        error_v = rows.voltage_v - total_v
        used = self.shown
        on_curve = soc
        if self._has_plateau:
            knee_v = np.maximum(at_v - np.interp(KNEE_FOOT_SOC, SOC, values[OCV]), 0)
            knee_v *= interval_terms.knee_may_fade(rows, self._capacity_ah, tuning) * (
                soc > KNEE_FOOT_SOC
            )
            is_faded = (knee_v > 0) & (error_v < 0)
            error_v = circuit.beyond_faded_knee(error_v + knee_v, knee_v)
            used = used & (error_v != 0)
            on_curve = np.where(is_faded, KNEE_FOOT_SOC, soc)
            slope_v[is_faded] = 0

        shared = np.zeros((len(soc), SIZE))
        shared[:, OCV] = hats(on_curve, SOC)
        shared[:, OCV_PER_C] = at_knots * warmer_c[:, None]
        shared[:, LOG_HYSTERESIS] = at_knots * hysteresis_v[:, None]
        shared[:, LOG_R] = -(drops_v.T[..., None] * at_knots[:, None]).reshape(len(soc), -1)
        shared[:, LOG_R_PER_C] = -(drops_v * warmer_c).T

        passing_v = np.hypot(
            np.interp(on_curve, SOC, found.bias_v), tuning.drop_share * drops_v.sum(axis=0)
        )
        lag_sigmas_v = fitted.branch_r * interval_terms.lag_sigmas_c(rows, self._capacity_ah)
        lasting_v = np.hypot(passing_v, np.hypot(lag_sigmas_v[2], fitted.hysteresis_v * guessed))
        noise_v2 = (
            lasting_v**2 * interval_terms.noise_share2(rows, tuning)
            + found.noise_v**2
            + (fitted.r0 / self._capacity_ah) ** 2 * rows.current_variance_a2
            + ((above_v + below_v) / 2 - at_v) ** 2
            + 4 * (lag_sigmas_v[:2] ** 2).sum(axis=0)
        )
        left_v = error_v - lasting_v * found.bias
        if robust:
            noise_v2 = np.maximum(noise_v2, (left_v / _OUTLIER_SIGMAS) ** 2)
        weight = (used / np.sqrt(noise_v2))[:, None]
        own = np.column_stack([slope_v, lasting_v])
        return Terms(left_v * weight[:, 0], own * weight, None, shared * weight), error_v

    def _counting(self, found: Solution) -> Terms:
        rows = self.rows
        fade, offset_c = found.values[[LOG_FADE, OFFSET], None]
        is_charge = rows.charge_as < 0
        charge_as = rows.charge_as / np.exp(found.values[LOG_GAIN] * is_charge)
        gained, per_offset = circuit.soc_gained(
            self._base.model, charge_as, rows.measured_s, fade, offset_c
        )
        error = gained - np.diff(found.soc, prepend=found.soc[0])
        unseen = _unseen_sigma(rows.gap_s, -error, found.uncounted_at_start)
        sampling_as2 = self._tuning.fit_sampling_share * rows.charge_variance_as2
        stiffer = rows._replace(charge_variance_as2=sampling_as2)
        counted = interval_terms.count_variance(stiffer, self._capacity_ah, self._tuning)
        weight = (counted + unseen**2 + 1e-10) ** -0.5
        weight[0] = 0
        shared = np.zeros((len(error), SIZE))
        shared[:, LOG_FADE] = -gained * weight
        shared[:, OFFSET] = -per_offset * weight
        shared[:, LOG_GAIN] = (gained - per_offset * offset_c) * is_charge * weight
        own = np.outer(weight, _OF_SOC)
        return Terms(error * weight, own, -own, shared)

    def _passing(self, found: Solution) -> Terms:
        weight = (1 - self._kept**2) ** -0.5
        error = self._kept * np.roll(found.bias, 1) - found.bias
        own = np.outer(weight, _OF_BIAS)
        return Terms(error * weight, own, -own * self._kept[:, None])

    def _full_charges(self, found: Solution) -> Terms:
        """Every other row gets a weak pull to the middle, so that none is left undetermined."""
        rows = self.rows
        long_ago_s = np.full(len(rows.full), np.inf)
        soc, variance = soc_when_full(rows.full, self._lags_c[0], long_ago_s, self._has_plateau)
        full = self._is_fullest
        weight = np.where(full, variance, len(soc)) ** -0.5
        return Terms((np.where(full, soc, 0.5) - found.soc) * weight, np.outer(weight, _OF_SOC))

    def _spread_v(self, soc: Floats, error_v: Floats) -> tuple[Floats, float]:
        """The sigma of the passing errors, by SoC, and of the noise. Few passes show too little."""
        follows = self.shown[1:] & self.shown[:-1]
        noise_v = float(np.quantile(np.abs(np.diff(error_v))[follows], 0.68) / np.sqrt(2))
        width = np.asarray(np.interp(SOC, [0, 0.15, 0.9, 1], [0.02, 0.08, 0.08, 0.015]))
        near = np.exp(-0.5 * ((soc - SOC[:, None]) / width[:, None]) ** 2)
        settled = self.shown & (self.rows.awake_s > 3 * BRANCH_TAU_S[1])
        near *= settled * self._bias_rate.clip(0, 0.5)
        near *= 0.08 / width[:, None]
        squares = near @ (np.minimum(error_v**2, 0.1**2) - noise_v**2)
        variance_v2 = (squares.clip(0) + 2 * _FIRST_BIAS_V**2) / (near.sum(axis=1) + 2)
        return np.sqrt(variance_v2 + _LEAST_BIAS_V**2 + noise_v**2 / 4), noise_v


def fullest_rows(rows: Interval[Floats], shown: Bools) -> Bools:
    """The end of a charge is a stretch of time, and one measurement: where the count peaks."""
    full = np.flatnonzero((rows.full > 0) & shown)
    level_as = -rows.charge_as.cumsum()
    breaks = np.flatnonzero(np.diff(rows.elapsed_s.cumsum()[full]) > AFTER_CHARGE_S) + 1
    is_fullest = np.zeros(len(shown), bool)
    for stretch in filter(len, np.split(full, breaks)):
        is_fullest[stretch[level_as[stretch].argmax()]] = True
    return is_fullest


def _unseen_sigma(gap_s: Floats, uncounted: Floats, uncounted_at_start: Floats) -> Floats:
    """Of the change of SoC in each gap. It stayed, if the fit or the filter finds so."""
    free = np.minimum(_UNSEEN_LOAD_C * gap_s / 3600, 1.5)
    has_stayed = np.minimum(np.abs(uncounted), np.abs(uncounted_at_start)) < 2 * _STAYED_SOC
    return np.where(has_stayed, np.minimum(free / 3, _STAYED_SOC), free)
