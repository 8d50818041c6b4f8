"""Which way a current is signed, from what the voltage does."""

import numpy as np

from gateway.core.arrays import Bools, Floats

_SCALE_RATIO = 4
_FEWEST_DIFFERENCES = 2
_RESOLUTION_SHARE = 1e-4
# The differences at one scale are not independent, so no scale counts as more than so many.
_MOST_DIFFERENCES = 100
_DECISIVE_LOG_ODDS = 4.0
_MOST_DISSENT = 0.25


def discharge_is_positive(
    time_s: Floats, current_a: Floats, voltage_v: Floats, gap_after: Bools | None = None
) -> bool | None:
    """None if the data do not show it.

    Over any span, dV = -R dI - k dQ, where R and k are positive if discharge is. That is fitted
    under each sign, over spans of 1, 4, 16... rows, and the two likelihoods are compared.
    """
    known = np.isfinite(current_a + voltage_v)
    level_v = abs(np.median(voltage_v[known])) if known.any() else 0.0
    known &= np.abs(np.abs(voltage_v) - level_v) < 0.5 * level_v
    if known.sum() <= _FEWEST_DIFFERENCES:
        return None
    gaps = np.zeros(len(known), bool) if gap_after is None else gap_after
    stretch = (np.cumsum(gaps) - gaps)[known]
    time_s = time_s[known]
    current_a = _despiked(current_a[known])
    voltage_v = _despiked(voltage_v[known])
    moved_as = np.append(0, np.cumsum((current_a[1:] + current_a[:-1]) / 2 * np.diff(time_s)))
    table = np.array([current_a, moved_as, voltage_v / level_v])
    log_odds = []
    rows = 1
    while rows * _FEWEST_DIFFERENCES < len(time_s):
        changes = (table[:, rows:] - table[:, :-rows])[:, stretch[rows:] == stretch[:-rows]]
        if changes.size:
            count = min(changes.shape[1] / rows, _MOST_DIFFERENCES)
            moments = changes @ changes.T / changes.shape[1]
            log_odds.append(count / 2 * np.log(_misfit(moments, 1) / _misfit(moments, -1)))
        rows *= _SCALE_RATIO
    support = sum(max(x, 0) for x in log_odds)
    dissent = sum(max(-x, 0) for x in log_odds)
    most = max(support, dissent)
    least = min(support, dissent)
    if most - least < _DECISIVE_LOG_ODDS or least > _MOST_DISSENT * most:
        return None
    return bool(support > dissent)


def _misfit(moments: Floats, sign: int) -> float:
    """The least mean square of dV - a dI - b dQ, where neither a nor b is against that sign."""
    squares = moments.diagonal()[:2]
    products = sign * moments[2, :2]
    scaled = np.maximum(products, 0) / np.sqrt(np.maximum(squares, 1e-30))
    explained = float(scaled.max() ** 2)
    if squares.prod() - moments[0, 1] ** 2 > 1e-9 * squares.prod():
        both = np.linalg.solve(moments[:2, :2], products)
        explained = float(both @ products) if (both > 0).all() else explained
    return max(float(moments[2, 2]) - explained, 0) + _RESOLUTION_SHARE**2


def _despiked(values: Floats) -> Floats:
    """Held within the range of the medians of three, so that a few wild values cannot decide."""
    medians = np.median([values[:-2], values[1:-1], values[2:]], axis=0)
    margin = np.ptp(medians)
    return np.clip(values, medians.min() - margin, medians.max() + margin) if margin else values
