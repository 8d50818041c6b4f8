"""The mean filter's state-space model: f and its noise, h and its noise. docs/method.md has both.

An error in the voltage curve returns on every cycle. A filter that took it for noise would learn
it as capacity or offset, and grow surer of that each day. So the curve's error is among the states.
"""

import math
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats, Value
from gateway.core.estimation import kalman
from gateway.core.estimation.gaussian_sum import GaussianSum
from gateway.core.estimation.kalman import SOC, Transition
from gateway.core.estimation.tuning import Tuning
from gateway.core.model import chemistry, circuit
from gateway.core.model.chemistry import BRANCH_TAU_S
from gateway.core.model.tables import SOC_MAX, SOC_MIN, SOC_STEP, CellTables
from gateway.core.model.uncertain_model import MODE_COUNT, UncertainModel
from gateway.core.values.interval import Interval
from gateway.core.values.sample import LOST_SIGMA_C

LOG_FADE = 1  # log of the model's capacity over the true one
OFFSET = 2  # of the current sensor, as a C-rate
HYSTERESIS = 3  # from -1 to 1
MIDDLE_LAG, SLOW_LAG = 4, 5  # errors of the lagged currents after a gap, in their own sigmas
BIAS = 6  # the voltage's passing error, in its own sigmas
LOG_FAST_R, LOG_SLOW_R = 7, 8  # of R0 and the first branch, and of the others, over the model's
HYSTERESIS_SIZE = 9  # relative change from the model
LEVEL = 10  # a shift of the whole curve that comes with the temperature, in sigmas
CURVE = slice(11, 11 + MODE_COUNT)  # how much of each of the curve's likely errors is true
STATE_SIZE = CURVE.stop
SUMMARY = OFFSET + 1
"""So many of the first states are handed on, and smoothed."""
LOG_R = [LOG_FAST_R, LOG_SLOW_R]
PASSING = [SOC, HYSTERESIS, MIDDLE_LAG, SLOW_LAG, BIAS]
"""The states that a jump in SoC makes unknown."""

LOWEST, HIGHEST = np.full((STATE_SIZE, 1), -30.0), np.full((STATE_SIZE, 1), 30.0)
LOWEST[:4, 0], HIGHEST[:4, 0] = (-0.08, -1.6, -0.2, -1.2), (1.03, 1.6, 0.2, 1.2)
LOWEST[LOG_R], HIGHEST[LOG_R], LOWEST[HYSTERESIS_SIZE] = -2.5, 3.0, -0.9

BLIND_SHARE = 0.04
"""With more of an interval under an unknown current, its voltage says little."""

_ADDITIVE = [MIDDLE_LAG, SLOW_LAG, BIAS, LEVEL]
_SECANT = np.array([[0.0], [-1.5], [1.5]])
_LEAST_REACH_SOC = 0.005 / 1.5
_LEAST_SLOPE_V = 0.005
_BLIND_BIAS_S = 600.0  # an unmeasured load, and so the drop that it causes, is new after this
_NOISE_S = 30.0  # a shorter interval has more noise
_SATURATING_C = 0.1  # above this load, polarisation grows far more slowly than the current
_DAY_S = 86_400.0


class Observation(NamedTuple):
    """By hypothesis."""

    jacobian: Floats
    innovation_v: Floats
    noise_v2: Floats
    drop_v: Floats


def lags_c(interval: Interval[Value], capacity_ah: float) -> Floats:
    """The current and its three lags, by interval."""
    lags_a = interval.current_a, interval.fast_a, interval.middle_a, interval.slow_a
    return np.asarray(np.array(lags_a).reshape(4, -1) / capacity_ah)


def lag_sigmas_c(interval: Interval[Value], capacity_ah: float) -> Floats:
    """Of the three lags after a gap. A faster lag swings further, and ends sooner."""
    rates = 1 / BRANCH_TAU_S[-1] - 1 / np.array(BRANCH_TAU_S)[:, None]
    swings = np.array([[4], [2.5], [1]]) * np.exp(rates * interval.awake_s)
    return np.asarray(swings * (interval.slow_doubt_a / capacity_ah))


def count_variance(interval: Interval[Value], capacity_ah: float, tuning: Tuning) -> Value:
    """Of the SoC counted over an interval."""
    return (
        interval.charge_variance_as2 / (3600 * capacity_ah) ** 2
        + tuning.count_per_root_cycle**2 * abs(interval.charge_as) / 3600 / capacity_ah
        + tuning.count_per_root_hour**2 * interval.elapsed_s / 3600
    )


def hysteresis_turn(interval: Interval[Value], capacity_ah: float, tuning: Tuning) -> Value:
    """Short pulses barely turn it in real cells, so it follows the slow lags."""
    net_c = (interval.middle_a + interval.slow_a) / 2 / capacity_ah
    return circuit.hysteresis_turn(net_c, interval.measured_s, tuning.hysteresis_idle_c)


def bias_rate(interval: Interval[Value], capacity_ah: float, tuning: Tuning) -> Floats:
    """Elapsed correlation times of the voltage's passing error, which decays as exp(-rate)."""
    moved = abs(interval.charge_as) / 3600 / capacity_ah
    per_s = 1 / tuning.bias_s + blind_share(interval, capacity_ah) / _BLIND_BIAS_S
    return np.asarray(moved / tuning.bias_span_soc + interval.elapsed_s * per_s)


def blind_share(interval: Interval[Value], capacity_ah: float) -> Floats:
    """How much of the interval had voltages, and no idea of the current."""
    unmeasured = np.maximum(1 - interval.measured_s / (interval.elapsed_s + 1e-6), 0)
    unknown = np.minimum(interval.current_variance_a2 / (LOST_SIGMA_C * capacity_ah) ** 2, 1)
    return np.asarray(unmeasured * unknown * (interval.gap_s == 0))


def noise_share2(interval: Interval[Value], tuning: Tuning) -> Floats:
    """The variance of the noise between intervals, over that of the lasting error."""
    seen_s = np.maximum(interval.elapsed_s - interval.gap_s, 1)
    return np.asarray(tuning.noise_share**2 * np.maximum(1, _NOISE_S / seen_s))


def knee_may_fade(interval: Interval[Value], capacity_ah: float, tuning: Tuning) -> Floats:
    """1 unless a charge is driving the surface of the particles."""
    return np.asarray(interval.middle_a > -tuning.hysteresis_idle_c * capacity_ah, float)


class MeanModel:
    """A hypothesis's `model_index` is twice that of its curve, plus one if it may be far off."""

    def __init__(self, model: UncertainModel, resolution_v: float, tuning: Tuning) -> None:
        self.model, self.tables, self.tuning = model, CellTables(model.cell), tuning
        self._floor_v2 = tuning.bias_floor_v**2 + resolution_v**2 / 12
        cell, grid = model.cell, np.arange(SOC_MIN, SOC_MAX + SOC_STEP / 2, SOC_STEP)
        own_v = np.interp(chemistry.SOC, cell.ocv_soc, cell.at_25_c(cell.ocv_v))
        self._departures_v = (
            np.array(
                [
                    [
                        np.interp(grid, chemistry.SOC, v)
                        for v in (curve.ocv_v - own_v, *curve.modes_v)
                    ]
                    for curve in model.curves
                ]
            )
            .transpose(0, 2, 1)
            .copy()
        )
        """From the cell's own curve, by curve and SoC: the curve's, and then each of its modes."""
        self._hysteresis_share = np.array([curve.hysteresis_share for curve in model.curves])
        self._has_plateau = np.array([curve.has_plateau for curve in model.curves])

    def drift_variance(self, interval: Interval[float]) -> list[float]:
        """What an interval adds to the variances of the SoC, the fade and the offset."""
        capacity_ah, tuning = self.model.cell.capacity_ah, self.tuning
        return [
            min(count_variance(interval, capacity_ah, tuning), 0.05),
            tuning.fade_per_root_cycle**2 * abs(interval.charge_as) / 3600 / capacity_ah,
            tuning.offset_c_per_root_hour**2 * interval.measured_s / 3600,
        ]

    def predict(
        self, before: GaussianSum, interval: Interval[float], warmed_c: float
    ) -> GaussianSum:
        """The SoC is counted. Each other state holds, or is a Gauss-Markov process."""
        cell, tuning, (_, _, mean, covariance) = self.model.cell, self.tuning, before
        turn = hysteresis_turn(interval, cell.capacity_ah, tuning)
        rates, sigma = np.zeros((STATE_SIZE, 1)), np.ones((STATE_SIZE, 1))
        sigma[LOG_R], sigma[HYSTERESIS] = self.model.resistance_sigma, tuning.hysteresis_sigma
        moved = abs(interval.charge_as) / 3600 / cell.capacity_ah
        change = moved + abs(warmed_c) / 10 + interval.elapsed_s / _DAY_S
        rates[LOG_R] = change * (tuning.resistance_wander / self.model.resistance_sigma) ** 2
        rates[LEVEL] = abs(warmed_c) / tuning.level_memory_c + interval.elapsed_s / (7 * _DAY_S)
        rates[HYSTERESIS] = cell.hysteresis_rate * abs(turn)
        rates[BIAS] = bias_rate(interval, cell.capacity_ah, tuning)
        rates[MIDDLE_LAG : SLOW_LAG + 1] = 30 * (interval.gap_s > 0)
        decay = np.exp(-rates)
        variance = sigma**2 * (1 - decay**2)
        variance[:SUMMARY, 0] = self.drift_variance(interval)

        coupling = np.zeros_like(mean)
        coupling[LOG_FADE], coupling[OFFSET] = circuit.soc_gained(
            cell, interval.charge_as, interval.measured_s, mean[LOG_FADE], mean[OFFSET]
        )
        mean = mean * decay
        mean[SOC] += coupling[LOG_FADE]
        mean[HYSTERESIS] -= math.copysign(1 - decay.item(HYSTERESIS), turn)
        covariance = kalman.predict(covariance, Transition(decay, coupling), variance)
        return GaussianSum(before.model_index, before.log_weight, mean, covariance)

    def observe(self, hypotheses: GaussianSum, interval: Interval[float]) -> Observation:
        """The slope is a secant across each SoC's uncertainty: a tangent would miss a near knee."""
        state, curve, tuning = hypotheses.mean, hypotheses.model_index // 2, self.tuning
        capacity_ah = self.model.cell.capacity_ah
        reach = np.maximum(np.sqrt(hypotheses.covariance[SOC, SOC]), _LEAST_REACH_SOC)
        soc = (state[SOC] + _SECANT * reach).clip(SOC_MIN, SOC_MAX - 1e-6)
        # Off the charger, a plateau's last knee may be there or not, so it is left out at first.
        fades = self._has_plateau[curve] * knee_may_fade(interval, capacity_ah, tuning)
        lowered = np.minimum(soc, np.where(fades, circuit.KNEE_FOOT_SOC, SOC_MAX))
        places = np.vstack([lowered, np.minimum(soc[2], 1)])
        tabled, (ocv_v, *_) = self.tables.around(places, np.array([interval.temperature_c]))
        knot, share = np.divmod((places - SOC_MIN) / SOC_STEP, 1)
        left_v, right_v = (self._departures_v[curve, knot.astype(np.intp) + n] for n in (0, 1))
        departures_v = left_v + share[..., None] * (right_v - left_v)
        modes_v = departures_v[..., 1:]
        ocv_v = ocv_v + departures_v[..., 0] + (modes_v * state[CURVE].T).sum(axis=2)
        at_v, below_v, above_v, on_knee_v = ocv_v
        slope_v = np.maximum(
            (above_v - below_v) / np.maximum(soc[2] - soc[1], 1e-3), _LEAST_SLOPE_V
        )

        # With fewer strings in parallel, each carries more of the current.
        scale = np.exp(state[[LOG_FAST_R, LOG_SLOW_R, LOG_SLOW_R]] + state[LOG_FADE])
        size_v = tabled.hysteresis_v * self._hysteresis_share[curve]
        scaled = tabled._replace(
            ocv_v=at_v,
            r0=tabled.r0 * scale[0],
            branch_r=tabled.branch_r * scale,
            hysteresis_v=size_v * (1 + state[HYSTERESIS_SIZE]),
        )
        voltage = circuit.terminal_voltage(scaled, lags_c(interval, capacity_ah), state[HYSTERESIS])
        drops_v, drop_v = voltage.drops_v, voltage.drops_v.sum(axis=0)
        lag_sigmas_v = tabled.branch_r * lag_sigmas_c(interval, capacity_ah)

        unfamiliar_c = self.model.unfamiliar_c(interval.temperature_c)
        current_c2 = interval.current_variance_a2 / capacity_ah**2
        blind_c2 = float(blind_share(interval, capacity_ah)) * current_c2
        jacobian = np.zeros_like(state)
        jacobian[SOC], jacobian[CURVE] = slope_v, modes_v[0].T
        jacobian[LOG_FADE] = -drop_v
        jacobian[LOG_FAST_R] = -drops_v[0] - drops_v[1]
        jacobian[LOG_SLOW_R] = -drops_v[2] - drops_v[3]
        jacobian[HYSTERESIS] = scaled.hysteresis_v
        jacobian[HYSTERESIS_SIZE] = size_v * state[HYSTERESIS]
        jacobian[MIDDLE_LAG : SLOW_LAG + 1] = -lag_sigmas_v[1:]
        jacobian[BIAS] = np.sqrt(
            tabled.bias_sigma_v**2
            + (tuning.drop_share * (1 + unfamiliar_c / tuning.unfamiliar_c) * drop_v) ** 2
            + (tuning.soc_blur * slope_v) ** 2
            + (scaled.r0 + scaled.branch_r.sum(axis=0)) ** 2 * blind_c2
            + self._floor_v2
        )
        jacobian[LEVEL] = (tuning.level_v_per_c + tuning.level_soc_per_c * slope_v) * unfamiliar_c
        cold_v = self._cold_drop_v(interval)
        jacobian[LEVEL] = np.hypot(jacobian[LEVEL], cold_v)
        predicted_v = voltage.total_v - cold_v + kalman.dot(jacobian[_ADDITIVE], state[_ADDITIVE])
        noise_v2 = (
            jacobian[BIAS] ** 2 * noise_share2(interval, tuning)
            + tabled.r0**2 * current_c2
            + lag_sigmas_v[0] ** 2
            + (lag_sigmas_v[1] / 5) ** 2
            + ((above_v + below_v) / 2 - at_v) ** 2
        )
        innovation_v = interval.voltage_v - predicted_v
        if (knee_v := fades * (on_knee_v - above_v)).any():
            innovation_v = circuit.beyond_faded_knee(innovation_v, knee_v)
        return Observation(jacobian, innovation_v, noise_v2, drop_v + cold_v)

    def _cold_drop_v(self, interval: Interval[float]) -> float:
        """The mean, and also the sigma, of a cold cell's polarisation beyond the library's.

        It builds up as slowly as the charge is drawn, so a filter would else take it for SoC.
        """
        if self.model.source != "library":
            return 0.0
        colder_c = max(self.tuning.mild_c - interval.temperature_c, 0)
        load = math.tanh(interval.slow_a / self.model.cell.capacity_ah / _SATURATING_C)
        return self.tuning.cold_v_per_c * colder_c * load
