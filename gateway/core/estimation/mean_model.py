"""The mean filter's equations: f, h, H and R. Arrays are by hypothesis, on their last axis."""

import math
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats, Ints
from gateway.core.estimation import interval_terms, kalman, mean_states
from gateway.core.estimation.gaussian_sum import GaussianSum
from gateway.core.estimation.kalman import Transition
from gateway.core.estimation.mean_states import (
    BIAS,
    COLD,
    CURVE,
    HYSTERESIS,
    HYSTERESIS_SIZE,
    LAGS,
    LOG_FADE,
    LOG_FAST_R,
    LOG_SLOW_R,
    MIDDLE_LAG,
    OFFSET,
    SLOW_LAG,
    SOC,
)
from gateway.core.estimation.tuning import Tuning
from gateway.core.model import chemistry, circuit
from gateway.core.model.circuit import Voltage
from gateway.core.model.knees import KNEE_FOOT_SOC
from gateway.core.model.tables import SOC_MAX, SOC_MIN, SOC_STEP, CellTables, Circuit
from gateway.core.model.uncertain_model import UncertainModel
from gateway.core.values.interval import Interval

_ADDITIVE = np.array([MIDDLE_LAG, SLOW_LAG, BIAS, COLD])
_BRANCH_LOG_R = np.array([LOG_FAST_R, LOG_SLOW_R, LOG_SLOW_R])
_SECANT = np.array([[0.0], [-1.5], [1.5]])
_LEAST_REACH_SOC = 0.005 / 1.5
_LEAST_SLOPE_V = 0.005
_SATURATING_C = 0.1  # above this load, polarisation grows far more slowly than the current


class Place(NamedTuple):
    """Each hypothesis's curve around its SoC."""

    tabled: Circuit
    """The model's circuit there, with this curve's voltage and hysteresis."""
    slope_v: Floats
    """A secant across the SoC's uncertainty: a tangent would miss a near knee."""
    bend_v: Floats
    """How far the curve lies from that secant."""
    modes_v: Floats
    knee_v: Floats
    """The part of a plateau's last knee that is left out, since it may have faded."""


class Observation(NamedTuple):
    jacobian: Floats
    innovation_v: Floats
    noise_v2: Floats
    drop_v: Floats


class MeanModel:
    def __init__(self, model: UncertainModel, resolution_v: float, tuning: Tuning) -> None:
        self.model = model
        self.tuning = tuning
        self.tables = CellTables(model.cell)
        self._capacity_ah = model.cell.capacity_ah
        self._floor_v2 = tuning.bias_floor_v**2 + resolution_v**2 / 12
        self._departures_v = _departures_v(model)
        self._hysteresis_share = np.array([curve.hysteresis_share for curve in model.curves])
        self._has_plateau = np.array([curve.has_plateau for curve in model.curves])

    def predict(
        self, before: GaussianSum, interval: Interval[float], warmed_c: float
    ) -> GaussianSum:
        """x = f(x) and P = F P F' + Q. The SoC is counted, and hysteresis turns with the load."""
        decay, variance = mean_states.wander(self.model, interval, warmed_c, self.tuning)
        gained, per_offset = circuit.soc_gained(
            self.model.cell,
            interval.charge_as,
            interval.measured_s,
            before.mean[LOG_FADE],
            before.mean[OFFSET],
        )
        turn = interval_terms.hysteresis_turn(interval, self._capacity_ah, self.tuning)
        mean = before.mean * decay
        mean[SOC] += gained
        _, target = circuit.hysteresis_step(self.model.cell.hysteresis_rate, turn)
        mean[HYSTERESIS] += (1 - decay.item(HYSTERESIS)) * target
        coupling = np.zeros(mean.shape)
        coupling[LOG_FADE] = gained
        coupling[OFFSET] = per_offset
        covariance = kalman.predict(before.covariance, Transition(decay, coupling), variance)
        return before.believing(mean, covariance)

    def observe(self, hypotheses: GaussianSum, interval: Interval[float]) -> Observation:
        """h(x) = the circuit's voltage - the cold's drop + the four errors that add to it."""
        state = hypotheses.mean
        place = self._place(hypotheses, interval)
        scaled = _scaled(place.tabled, state)
        lags_c = interval_terms.lags_c(interval, self._capacity_ah)
        voltage = circuit.lagged_voltage(scaled, lags_c, state[HYSTERESIS])
        lag_sigmas_c = interval_terms.lag_sigmas_c(interval, self._capacity_ah)
        lag_sigmas_v = place.tabled.branch_r * lag_sigmas_c
        cold_v = self._cold_drop_v(interval)

        jacobian = _jacobian(state, place, scaled, voltage)
        drop_v = -jacobian[LOG_FADE]
        jacobian[LAGS] = -lag_sigmas_v[1:]
        jacobian[BIAS] = self._passing_sigma_v(interval, place, scaled, drop_v)
        jacobian[COLD] = abs(cold_v)
        errors_v = kalman.dot(jacobian[_ADDITIVE], state[_ADDITIVE])
        innovation_v = interval.voltage_v + cold_v - voltage.total_v - errors_v
        if place.knee_v.any():
            innovation_v = circuit.beyond_faded_knee(innovation_v, place.knee_v)
        noise_v2 = self._noise_v2(interval, place, jacobian[BIAS], lag_sigmas_v)
        return Observation(jacobian, innovation_v, noise_v2, drop_v + cold_v)

    def _place(self, hypotheses: GaussianSum, interval: Interval[float]) -> Place:
        curve = hypotheses.curve
        reach = np.maximum(np.sqrt(hypotheses.covariance[SOC, SOC]), _LEAST_REACH_SOC)
        soc = np.minimum(
            np.maximum(hypotheses.mean[SOC] + _SECANT * reach, SOC_MIN), SOC_MAX - 1e-6
        )
        may_fade = interval_terms.knee_may_fade(interval, self._capacity_ah, self.tuning)
        fades = self._has_plateau[curve] * may_fade
        places = np.empty((4, len(curve)))
        places[:3] = np.minimum(soc, np.where(fades, KNEE_FOOT_SOC, SOC_MAX))
        places[3] = np.minimum(soc[2], 1)
        tabled, own_v = self.tables.around(places, np.array([interval.temperature_c]))
        departures_v = self._departures_at(curve, places)
        modes_v = departures_v[..., 1:]
        errors_v = np.einsum("pnm,mn->pn", modes_v, hypotheses.mean[CURVE])
        at_v, below_v, above_v, on_knee_v = own_v[0] + departures_v[..., 0] + errors_v
        slope_v = (above_v - below_v) / np.maximum(soc[2] - soc[1], 1e-3)
        hysteresis_v = tabled.hysteresis_v * self._hysteresis_share[curve]
        return Place(
            tabled._replace(ocv_v=at_v, hysteresis_v=hysteresis_v),
            np.maximum(slope_v, _LEAST_SLOPE_V),
            (above_v + below_v) / 2 - at_v,
            modes_v[0].T,
            fades * (on_knee_v - above_v),
        )

    def _departures_at(self, curve: Ints, soc: Floats) -> Floats:
        position = (soc - SOC_MIN) / SOC_STEP
        knot = position.astype(np.intp)
        left_v = self._departures_v[curve, knot]
        right_v = self._departures_v[curve, knot + 1]
        return np.asarray(left_v + (position - knot)[..., None] * (right_v - left_v))

    def _passing_sigma_v(
        self, interval: Interval[float], place: Place, scaled: Circuit, drop_v: Floats
    ) -> Floats:
        """Of the voltage's error that lasts for some charge or some hours, and then passes."""
        tuning = self.tuning
        unfamiliar = self.model.unfamiliar_c(interval.temperature_c) / tuning.unfamiliar_c
        variance_v2 = (
            place.tabled.bias_sigma_v**2
            + (tuning.drop_share * (1 + unfamiliar) * drop_v) ** 2
            + (tuning.soc_blur * place.slope_v) ** 2
            + self._floor_v2
        )
        if blind := interval_terms.blind_share(interval, self._capacity_ah):
            unknown_c2 = blind * interval_terms.unknown_load_c(interval, self._capacity_ah) ** 2
            variance_v2 += (scaled.r0 + scaled.branch_r.sum(axis=0)) ** 2 * unknown_c2
        return np.asarray(np.sqrt(variance_v2))

    def _noise_v2(
        self, interval: Interval[float], place: Place, passing_v: Floats, lag_sigmas_v: Floats
    ) -> Floats:
        """R: what differs from one interval to the next."""
        current_c2 = interval.current_variance_a2 / self._capacity_ah**2
        return np.asarray(
            passing_v**2 * interval_terms.noise_share2(interval, self.tuning)
            + place.tabled.r0**2 * current_c2
            + lag_sigmas_v[0] ** 2
            + (lag_sigmas_v[1] / 5) ** 2
            + place.bend_v**2
        )

    def _cold_drop_v(self, interval: Interval[float]) -> float:
        """The mean, and also the sigma, of a cold cell's polarisation beyond the library's.

        It builds up as slowly as the charge is drawn, so a filter would else take it for SoC.
        """
        if self.model.source != "library" or not self.tuning.terms.cold_drop:
            return 0.0
        colder_c = max(self.tuning.mild_c - interval.temperature_c, 0)
        load = math.tanh(interval.slow_a / self._capacity_ah / _SATURATING_C)
        return self.tuning.cold_v_per_c * colder_c * load


def _scaled(tabled: Circuit, state: Floats) -> Circuit:
    """With fewer strings in parallel, each carries more of the current."""
    scale = np.exp(state[_BRANCH_LOG_R] + state[LOG_FADE])
    return tabled._replace(
        r0=tabled.r0 * scale[0],
        branch_r=tabled.branch_r * scale,
        hysteresis_v=tabled.hysteresis_v * (1 + state[HYSTERESIS_SIZE]),
    )


def _jacobian(state: Floats, place: Place, scaled: Circuit, voltage: Voltage) -> Floats:
    """H of the circuit's voltage. That of an error that adds to it is the error's sigma."""
    jacobian = np.zeros(state.shape)
    jacobian[SOC] = place.slope_v
    jacobian[LOG_FAST_R] = -voltage.drops_v[0] - voltage.drops_v[1]
    jacobian[LOG_SLOW_R] = -voltage.drops_v[2] - voltage.drops_v[3]
    jacobian[LOG_FADE] = jacobian[LOG_FAST_R] + jacobian[LOG_SLOW_R]
    jacobian[HYSTERESIS] = scaled.hysteresis_v
    jacobian[HYSTERESIS_SIZE] = place.tabled.hysteresis_v * state[HYSTERESIS]
    jacobian[CURVE] = place.modes_v
    return jacobian


def _departures_v(model: UncertainModel) -> Floats:
    """From the cell's own curve, by curve and SoC: the curve's, and then each of its modes."""
    cell = model.cell
    grid = np.arange(SOC_MIN, SOC_MAX + SOC_STEP / 2, SOC_STEP)
    own_v = np.interp(chemistry.SOC, cell.ocv_soc, cell.at_25_c(cell.ocv_v))
    by_curve = [
        [np.interp(grid, chemistry.SOC, each_v) for each_v in (curve.ocv_v - own_v, *curve.modes_v)]
        for curve in model.curves
    ]
    return np.array(by_curve).transpose(0, 2, 1).copy()
