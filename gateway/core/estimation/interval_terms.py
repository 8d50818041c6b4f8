"""What the mean filter and the learner both take from an interval, or from columns of many."""

import numpy as np

from gateway.core.arrays import Floats, Value
from gateway.core.estimation.tuning import Tuning
from gateway.core.model import circuit
from gateway.core.model.chemistry import BRANCH_TAU_S
from gateway.core.values.interval import Interval, moved_soc
from gateway.core.values.sample import LOST_SIGMA_C

BLIND_SHARE = 0.04
"""With more of an interval under an unknown current, its voltage says little."""
_BLIND_BIAS_S = 600.0  # an unmeasured load, and so the drop that it causes, is new after this
_LEAST_UNKNOWN_C = 0.1
_NOISE_S = 30.0  # a shorter interval has more noise
_LAG_SWINGS = np.array([[4], [2.5], [1]])
_LAG_RATES_HZ = 1 / BRANCH_TAU_S[-1] - 1 / np.array(BRANCH_TAU_S)[:, None]


def lags_c(interval: Interval[Value], capacity_ah: float) -> Floats:
    """The current and its three lags, by interval."""
    lags_a = interval.current_a, interval.fast_a, interval.middle_a, interval.slow_a
    return np.asarray(np.array(lags_a).reshape(4, -1) / capacity_ah)


def lag_sigmas_c(interval: Interval[Value], capacity_ah: float) -> Floats:
    """Of the three lags after a gap. A faster lag swings further, and ends sooner."""
    swings = _LAG_SWINGS * np.exp(_LAG_RATES_HZ * interval.awake_s)
    return np.asarray(swings * (interval.slow_doubt_a / capacity_ah))


def count_variance(interval: Interval[Value], capacity_ah: float, tuning: Tuning) -> Value:
    """Of the SoC counted over an interval."""
    return (
        interval.charge_variance_as2 / (3600 * capacity_ah) ** 2
        + tuning.count_per_root_cycle**2 * moved_soc(interval, capacity_ah)
        + tuning.count_per_root_hour**2 * interval.elapsed_s / 3600
    )


def hysteresis_turn(interval: Interval[Value], capacity_ah: float, tuning: Tuning) -> Value:
    """Short pulses barely turn it in real cells, so it follows the slow lags."""
    net_c = (interval.middle_a + interval.slow_a) / 2 / capacity_ah
    return circuit.hysteresis_turn(net_c, interval.measured_s, tuning.hysteresis_idle_c)


def bias_rate(interval: Interval[Value], capacity_ah: float, tuning: Tuning) -> Value:
    """Elapsed correlation times of the voltage's passing error, which decays as exp(-rate)."""
    per_s = 1 / tuning.bias_s + blind_share(interval, capacity_ah) / _BLIND_BIAS_S
    return moved_soc(interval, capacity_ah) / tuning.bias_span_soc + interval.elapsed_s * per_s


def blind_share(interval: Interval[Value], capacity_ah: float) -> Value:
    """How much of the interval had voltages, and no idea of the current."""
    unmeasured = np.maximum(1 - interval.measured_s / (interval.elapsed_s + 1e-6), 0)
    unknown = np.minimum(interval.current_variance_a2 / (LOST_SIGMA_C * capacity_ah) ** 2, 1)
    share: Value = unmeasured * unknown * (interval.gap_s == 0)
    return share


def unknown_load_c(interval: Interval[float], capacity_ah: float) -> float:
    """Sigma of a current that is not known. A peak is some three times the pack's usual load."""
    peak_a = 3 * interval.slow_doubt_a + 2 * abs(interval.slow_a)
    return min(max(peak_a / capacity_ah, _LEAST_UNKNOWN_C), LOST_SIGMA_C)


def is_blind(interval: Interval[float], capacity_ah: float) -> bool:
    return bool(blind_share(interval, capacity_ah) > BLIND_SHARE)


def noise_share2(interval: Interval[Value], tuning: Tuning) -> Value:
    """The variance of the noise between intervals, over that of the lasting error."""
    seen_s = np.maximum(interval.elapsed_s - interval.gap_s, 1)
    share2: Value = tuning.noise_share**2 * np.maximum(1, _NOISE_S / seen_s)
    return share2


def knee_may_fade(interval: Interval[Value], capacity_ah: float, tuning: Tuning) -> Value:
    """1 unless a charge is driving the surface of the particles."""
    is_off_charge = interval.middle_a > -tuning.hysteresis_idle_c * capacity_ah
    may_fade: Value = np.multiply(is_off_charge, float(tuning.terms.faded_knee))
    return may_fade
