"""The tracker's state-space model: a bank and a row in, the next bank or its predictions out."""

import math

import numpy as np

from gateway.arrays import Floats, Value
from gateway.cell import chemistry
from gateway.cell.tables import SOC_MAX, SOC_MIN, SOC_STEP, CellTables
from gateway.cell.uncertain_model import MODE_COUNT, UncertainModel
from gateway.estimation import tuning
from gateway.estimation.tracking.bank import Bank
from gateway.estimation.tracking.rows import branch_currents_a, lag_doubts_a
from gateway.values.interval import Interval
from gateway.values.sample import LOST_CORRELATION_S, LOST_SIGMA_C

SOC, LOG_FADE, OFFSET = 0, 1, 2
"""LOG_FADE is the log of the model's capacity over the true one. OFFSET is a C-rate."""
HYSTERESIS, MIDDLE_LAG, SLOW_LAG, BIAS = 3, 4, 5, 6
"""The errors of the row's lagged currents, and that of the voltage, are in their own sigmas."""
FAST_R, SLOW_R, HYSTERESIS_SIZE = 7, 8, 9
"""Relative changes from the model."""
LEVEL = 10
"""A shift of the whole curve that comes with the temperature, in sigmas."""
CURVE = slice(11, 11 + MODE_COUNT)
"""How much of each mode is in the true curve."""
STATE_SIZE = CURVE.stop
LOWEST, HIGHEST = np.full(STATE_SIZE, -30.0), np.full(STATE_SIZE, 30.0)
LOWEST[: HYSTERESIS + 1], HIGHEST[: HYSTERESIS + 1] = (-0.08, -1, -0.2, -1.2), (1.03, 1.6, 0.2, 1.2)
LOWEST[[FAST_R, SLOW_R, HYSTERESIS_SIZE]] = -0.9
PASSING = [SOC, HYSTERESIS, MIDDLE_LAG, SLOW_LAG, BIAS]
"""The states that a jump in SoC makes unknown."""


def count_variance(row: Interval[Value], capacity_ah: float) -> Floats:
    """Of the SoC counted since the previous row."""
    return np.asarray(
        row.charge_variance_as2 / (3600 * capacity_ah) ** 2
        + tuning.COUNT_DRIFT_PER_ROOT_CYCLE**2 * np.abs(row.charge_as) / 3600 / capacity_ah
        + tuning.COUNT_DRIFT_PER_ROOT_HOUR**2 * row.elapsed_s / 3600
    )


def drift_variance(row: Interval[float], capacity_ah: float) -> list[float]:
    """What a row adds to the variances of the SoC, the fade and the offset."""
    return [
        min(float(count_variance(row, capacity_ah)), 0.05),
        tuning.FADE_PER_ROOT_CYCLE**2 * abs(row.charge_as) / 3600 / capacity_ah,
        tuning.OFFSET_DRIFT_C_PER_ROOT_HOUR**2 * row.measured_s / 3600,
    ]


def hysteresis_drive(row: Interval[Value], capacity_ah: float) -> Floats:
    """The SoC discharged, without short pulses, and without what may be a sensor's offset."""
    net_c = (row.middle_a + row.slow_a) / 2 / capacity_ah
    hours = np.minimum(row.elapsed_s, row.measured_s) / 3600
    return np.asarray(net_c**3 / (net_c**2 + tuning.HYSTERESIS_IDLE_C**2) * hours)


def bias_rate(row: Interval[Value], capacity_ah: float) -> Floats:
    """The passing error of the voltage is a new one after a rate of 1."""
    moved = np.abs(row.charge_as) / 3600 / capacity_ah
    per_s = 1 / tuning.TRACKER_BIAS_S + _blind_share(row, capacity_ah) / LOST_CORRELATION_S
    return np.asarray(moved / tuning.TRACKER_BIAS_SPAN + row.elapsed_s * per_s)


def _blind_share(row: Interval[Value], capacity_ah: float) -> Floats:
    """How much of the row had voltages, and no idea of the current."""
    unmeasured = np.maximum(1 - row.measured_s / np.maximum(row.elapsed_s, 1e-6), 0)
    doubt = np.minimum(row.current_variance_a2 / (LOST_SIGMA_C * capacity_ah) ** 2, 1)
    return np.asarray(unmeasured * doubt * (row.gap_s == 0))


class Equations:
    def __init__(self, knowledge: UncertainModel, resolution_v: float) -> None:
        self._floor_v2 = tuning.BIAS_FLOOR_V**2 + resolution_v**2 / 12
        self._knowledge, self._model = knowledge, knowledge.model
        self._tables = CellTables(model := knowledge.model)
        grid = np.arange(SOC_MIN, SOC_MAX + SOC_STEP / 2, SOC_STEP)
        own_v = np.interp(chemistry.SOC, model.ocv_soc, model.at_25_c(model.ocv_v))
        self._departures_v = np.array(
            [
                [np.interp(grid, chemistry.SOC, v) for v in (curve.ocv_v - own_v, *curve.modes_v)]
                for curve in knowledge.curves
            ]
        ).transpose(0, 2, 1)
        """From the model's curve, by curve and SoC: that of the mean, then those of the modes."""
        self._hysteresis_share = np.array([curve.hysteresis_share for curve in knowledge.curves])

    def predict(self, bank: Bank, row: Interval[float], warmed_c: float) -> Bank:
        model, state = self._model, bank.state.copy()
        counted = -row.charge_as / 3600 / model.capacity_ah
        counted *= model.coulombic_efficiency if counted > 0 else 1
        scale = np.exp(state[:, LOG_FADE])
        per_offset = scale * row.measured_s / 3600
        gained = scale * counted + per_offset * state[:, OFFSET]
        turn = float(hysteresis_drive(row, model.capacity_ah))

        rates, variance = np.zeros(STATE_SIZE), np.zeros(STATE_SIZE)
        sigma = self._knowledge.resistance_sigma
        change = abs(counted) + abs(warmed_c) / 10 + row.elapsed_s / 86_400
        rates[[FAST_R, SLOW_R]] = change * (tuning.RESISTANCE_WANDER / sigma) ** 2
        rates[LEVEL] = abs(warmed_c) / 15 + row.elapsed_s / (7 * 86_400)
        rates[HYSTERESIS] = model.hysteresis_rate * abs(turn)
        rates[BIAS] = bias_rate(row, model.capacity_ah)
        rates[[MIDDLE_LAG, SLOW_LAG]] = 30 * (row.gap_s > 0)
        decay = np.exp(-rates)
        variance[[FAST_R, SLOW_R]] = sigma**2
        variance[HYSTERESIS] = tuning.TRACKER_HYSTERESIS_SIGMA**2
        variance[[MIDDLE_LAG, SLOW_LAG, BIAS, LEVEL]] = 1
        variance *= 1 - decay**2
        variance[: OFFSET + 1] = drift_variance(row, model.capacity_ah)

        state[:, SOC] += gained
        state *= decay
        state[:, HYSTERESIS] -= (1 - decay[HYSTERESIS]) * np.sign(turn)
        transition = np.tile(np.diag(decay), (len(state), 1, 1))
        transition[:, SOC, LOG_FADE], transition[:, SOC, OFFSET] = gained, per_offset
        covariance = transition @ bank.covariance @ transition.transpose(0, 2, 1)
        return bank._replace(state=state, covariance=covariance + np.diag(variance))

    def observe(self, bank: Bank, row: Interval[float]) -> tuple[Floats, Floats, Floats]:
        """For each hypothesis: H, the innovation and its noise variance."""
        state, model, curve = bank.state.T, self._model, bank.kind // 2
        reach = np.maximum(1.5 * np.sqrt(bank.covariance[:, SOC, SOC]), 0.005)
        soc = (state[SOC] + np.outer([0, -1, 1], reach)).clip(SOC_MIN, SOC_MAX - 1e-6)
        circuit, (ocv_v, *_) = self._tables.around(soc, np.array([row.temperature_c]))
        knot, share = np.divmod((soc - SOC_MIN) / SOC_STEP, 1)
        left_v, right_v = (self._departures_v[curve, knot.astype(np.intp) + n] for n in (0, 1))
        departures_v = left_v + share[..., None] * (right_v - left_v)
        modes_v = departures_v[..., 1:]
        at_v, below_v, above_v = ocv_v + departures_v[..., 0] + (modes_v * state[CURVE].T).sum(2)
        slope_v = np.maximum((above_v - below_v) / np.maximum(soc[2] - soc[1], 1e-3), 0.005)

        doubts_v = circuit.branch_r * lag_doubts_a(row)[:, None] / model.capacity_ah
        branch_v = circuit.branch_r * branch_currents_a(row, circuit.branch_tau_s)
        fast_v = (circuit.r0 * row.current_a + branch_v[0]) / model.capacity_ah
        slow_v = (branch_v[1] + branch_v[2]) / model.capacity_ah
        drop_v = (1 + state[FAST_R]) * fast_v + (1 + state[SLOW_R]) * slow_v
        hysteresis_v = circuit.hysteresis_v * self._hysteresis_share[curve]

        unfamiliar_c = self._knowledge.unfamiliar_c(row.temperature_c)
        # A load that nobody measures lasts for a while, and so does the drop that it causes.
        blind_a2 = _blind_share(row, model.capacity_ah) * row.current_variance_a2
        whole_ohm = (circuit.r0 + circuit.branch_r.sum(axis=0)) / model.capacity_ah
        jacobian = np.zeros_like(state)
        jacobian[SOC], jacobian[CURVE] = slope_v, modes_v[0].T
        jacobian[FAST_R], jacobian[SLOW_R] = -fast_v, -slow_v
        jacobian[HYSTERESIS] = hysteresis_v * (1 + state[HYSTERESIS_SIZE])
        jacobian[HYSTERESIS_SIZE] = hysteresis_v * state[HYSTERESIS]
        jacobian[[MIDDLE_LAG, SLOW_LAG]] = -doubts_v[1:]
        jacobian[BIAS] = np.sqrt(
            circuit.bias_sigma_v**2
            + (tuning.TRACKER_DROP_SHARE * (1 + unfamiliar_c / tuning.UNFAMILIAR_C) * drop_v) ** 2
            + (tuning.TRACKER_SOC_BLUR * slope_v) ** 2
            + whole_ohm**2 * blind_a2
            + self._floor_v2
        )
        jacobian[LEVEL] = (tuning.LEVEL_V_PER_C + tuning.LEVEL_SOC_PER_C * slope_v) * unfamiliar_c
        unknown_v = self._unknown_drop_v(row, branch_v[2] / model.capacity_ah)
        jacobian[LEVEL], drop_v = np.hypot(jacobian[LEVEL], unknown_v), drop_v + unknown_v
        linear = [HYSTERESIS, MIDDLE_LAG, SLOW_LAG, BIAS, LEVEL]
        predicted_v = at_v - drop_v + (jacobian[linear] * state[linear]).sum(axis=0)
        noise_v2 = (
            (tuning.TRACKER_NOISE_SHARE * jacobian[BIAS]) ** 2
            * max(1, 30 / max(row.elapsed_s - row.gap_s, 1))
            + (circuit.r0 / model.capacity_ah) ** 2 * row.current_variance_a2
            + doubts_v[0] ** 2
            + (doubts_v[1] / 5) ** 2
            + ((above_v + below_v) / 2 - at_v) ** 2
        )
        return jacobian.T, row.voltage_v - predicted_v, noise_v2

    def _unknown_drop_v(self, row: Interval[float], slowest_v: Floats) -> Floats:
        """What is not known of the polarisation adds to it, since it cannot be less than nil."""
        known = self._knowledge
        colder_c = max(min(known.seen_c[0], tuning.MILD_C) - row.temperature_c, 0)
        load = math.tanh(row.slow_a / self._model.capacity_ah / tuning.UNKNOWN_LOAD_C)
        cold_v = tuning.UNKNOWN_COLD_V_PER_C * known.resistance_sigma * colder_c * load
        return cold_v + tuning.UNKNOWN_CREEP * (known.source == "library") * slowest_v
