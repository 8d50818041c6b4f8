"""The mean filter's states: what each is, where it starts, and how it wanders.

An error in the voltage curve returns on every cycle. A filter that took it for noise would learn
it as capacity or offset, and grow surer of that each day. So the curve's error is among the states.
"""

from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.estimation import interval_terms
from gateway.core.estimation.gaussian_sum import BIN_SOC
from gateway.core.estimation.tuning import Tuning
from gateway.core.model import circuit
from gateway.core.model.uncertain_model import MODE_COUNT, UncertainModel
from gateway.core.values.interval import Interval, moved_soc


class State(NamedTuple):
    meaning: str
    lowest: float = -30.0
    highest: float = 30.0
    sigma_after_jump: float | None = None
    """For a state that a jump in the SoC makes unknown."""


STATES = (
    State("SoC", -0.08, 1.03, BIN_SOC / 2.5),
    State("log of the model's capacity over the true one", -1.6, 1.6),
    State("the current sensor's offset, as a C-rate", -0.2, 0.2),
    State("hysteresis, from -1 to 1", -1.2, 1.2, 0.6),
    State("error of the middle lag after a gap, in its own sigmas", sigma_after_jump=1.0),
    State("error of the slow lag, likewise", sigma_after_jump=1.0),
    State("the voltage's passing error, in its own sigmas", sigma_after_jump=1.0),
    State("log of R0 and the first branch, over the model's", -2.5, 3.0),
    State("log of the other branches, over the model's", -2.5, 3.0),
    State("the hysteresis's size, as a relative change from the model", lowest=-0.9),
    State("error of a library cell's drop in the cold, in its own sigmas"),
    *[State("how much of one of the curve's likely errors is true, in sigmas")] * MODE_COUNT,
)
(
    SOC,
    LOG_FADE,
    OFFSET,
    HYSTERESIS,
    MIDDLE_LAG,
    SLOW_LAG,
    BIAS,
    LOG_FAST_R,
    LOG_SLOW_R,
    HYSTERESIS_SIZE,
    COLD,
) = range(len(STATES) - MODE_COUNT)
CURVE = slice(COLD + 1, len(STATES))
LAGS = slice(MIDDLE_LAG, SLOW_LAG + 1)
LOG_R = slice(LOG_FAST_R, LOG_SLOW_R + 1)
STATE_SIZE = len(STATES)
SUMMARY = OFFSET + 1
"""So many of the first states are handed on, and smoothed."""
LOWEST = np.array([[state.lowest] for state in STATES])
HIGHEST = np.array([[state.highest] for state in STATES])
PASSING = [index for index, state in enumerate(STATES) if state.sigma_after_jump]
SIGMA_AFTER_JUMP = np.array([[STATES[index].sigma_after_jump] for index in PASSING])

_DAY_S = 86_400.0
_FORGOTTEN = 30.0  # correlation times
_WIDEST_COUNT_VARIANCE = 0.05
_LEAST_OFFSET_SIGMA_C = 0.0007  # however well the last sensor was known


def prior_mean(model: UncertainModel) -> Floats:
    mean = np.zeros((STATE_SIZE, 1))
    mean[OFFSET] = model.offset_a / model.cell.capacity_ah
    return mean


def prior_sigma(model: UncertainModel) -> Floats:
    sigma = np.ones((STATE_SIZE, 1))
    sigma[LOG_FADE] = model.capacity_sigma
    sigma[OFFSET] = model.offset_sigma_c
    sigma[LOG_R] = model.resistance_sigma
    sigma[HYSTERESIS_SIZE] = model.resistance_sigma / 2
    return sigma


def far_off_covariance(model: UncertainModel, tuning: Tuning) -> Floats:
    """What a hypothesis gains that holds the pack to be not nearly as the model says.

    The resistances may also change alone, so they alone never show another capacity.
    """
    size, resistance, offset = np.zeros((3, STATE_SIZE))
    size[LOG_FADE] = tuning.far_off_fade
    resistance[LOG_R] = tuning.far_off_resistance
    offset[OFFSET] = tuning.far_off_offset * max(model.offset_sigma_c, _LEAST_OFFSET_SIGMA_C)
    return np.asarray(sum(np.outer(way, way) for way in (size, resistance, offset)))[..., None]


def drift_variance(interval: Interval[float], capacity_ah: float, tuning: Tuning) -> list[float]:
    """What an interval adds to the variances of the summary's states, which are random walks."""
    return [
        min(interval_terms.count_variance(interval, capacity_ah, tuning), _WIDEST_COUNT_VARIANCE),
        tuning.fade_per_root_cycle**2 * moved_soc(interval, capacity_ah),
        tuning.offset_c_per_root_hour**2 * interval.measured_s / 3600,
    ]


def wander(
    model: UncertainModel, interval: Interval[float], warmed_c: float, tuning: Tuning
) -> tuple[Floats, Floats]:
    """The diagonals of F and Q.

    Beyond the summary, a state holds or is a Gauss-Markov process: over so many correlation times
    it decays by exp(-times), and keeps its stationary sigma.
    """
    cell = model.cell
    turn = interval_terms.hysteresis_turn(interval, cell.capacity_ah, tuning)
    change = (
        moved_soc(interval, cell.capacity_ah) + abs(warmed_c) / 10 + interval.elapsed_s / _DAY_S
    )
    times = np.zeros((STATE_SIZE, 1))
    times[HYSTERESIS], _ = circuit.hysteresis_step(cell.hysteresis_rate, turn)
    times[LAGS] = _FORGOTTEN if interval.gap_s else 0.0
    times[BIAS] = interval_terms.bias_rate(interval, cell.capacity_ah, tuning)
    times[LOG_R] = change * (tuning.resistance_wander / model.resistance_sigma) ** 2
    times[COLD] = abs(warmed_c) / tuning.cold_memory_c + interval.elapsed_s / (7 * _DAY_S)
    sigma = np.ones((STATE_SIZE, 1))
    sigma[HYSTERESIS] = tuning.hysteresis_sigma
    sigma[LOG_R] = model.resistance_sigma
    decay = np.exp(-times)
    variance = sigma**2 * (1 - decay**2)
    variance[:SUMMARY, 0] = drift_variance(interval, cell.capacity_ah, tuning)
    return decay, variance
