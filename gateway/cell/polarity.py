"""Which way a current is signed, from what the voltage does."""

import numpy as np

from gateway.arrays import Floats

_LEAST_RESPONSE_SHARE, _LEAST_TREND_SHARE = 1e-4, 3e-3


def discharge_is_positive(time_s: Floats, current_a: Floats, voltage_v: Floats) -> bool | None:
    """None if the data do not show it. Steps vote, so that a few wild values cannot decide."""
    known = np.isfinite(current_a + voltage_v)
    time_s, current_a, voltage_v = time_s[known], current_a[known], voltage_v[known]
    if len(time_s) < 2 or not current_a.any():
        return None
    level_v = abs(np.median(voltage_v))
    step_a, step_v = np.diff(current_a), np.diff(voltage_v)
    usual_a = np.percentile(np.abs(current_a[current_a != 0]), 75)
    # A current that never comes near zero is judged by its swing.
    swing_a = np.ptp(np.percentile(current_a, [5, 95]))
    usual_a = swing_a if 0.1 * usual_a < swing_a < usual_a else usual_a
    telling = (np.abs(step_a) > 0.2 * usual_a) & (np.abs(step_v) > _LEAST_RESPONSE_SHARE * level_v)
    votes = np.sign(step_a * step_v)[telling]
    if len(votes) and abs(votes.mean()) > 0.4:
        return bool(votes.mean() < 0)
    moved_as = current_a[1:] * np.diff(time_s)
    trend_v = voltage_v[-1] - voltage_v[0]
    if (
        abs(trend_v) > _LEAST_TREND_SHARE * level_v
        and abs(moved_as.sum()) > 0.5 * np.abs(moved_as).sum()
    ):
        return bool(moved_as.sum() * trend_v < 0)
    return None
