"""Series that each have their own times, brought onto common rows."""

from collections.abc import Sequence

import numpy as np

from gateway.arrays import Floats
from gateway.sources.history.series import Series

_SHORTEST_PERIOD_S = 1.0
# The values of one poll are stored a little apart.
_POLL_SHARE = 0.1


def row_times(current: Series, voltages: Sequence[Series]) -> tuple[Floats, float]:
    """A row for each poll in which anything was recorded, and how long after it values still count.

    Home Assistant records a value only when it changes, so the poll's period shows in the shortest
    intervals. The voltages set the pace, since each must be paired with the current of its moment.
    """
    period_s = max(_SHORTEST_PERIOD_S, _period_s(voltages))
    margin_s = min(_POLL_SHARE * period_s, 2.0)
    voltage_s = np.unique(np.concatenate([series.time_s for series in voltages]))
    rows_s = _thinned(voltage_s, period_s)
    # Where only the current changed, the voltages were polled too, and had not moved.
    edges_s = np.concatenate([[-np.inf], rows_s, [np.inf]])
    after = edges_s.searchsorted(current.time_s)
    apart_s = np.minimum(current.time_s - edges_s[after - 1], edges_s[after] - current.time_s)
    alone_s = _thinned(current.time_s[apart_s > 0.75 * period_s], period_s)
    return np.sort(np.concatenate([rows_s, alone_s])), margin_s


def held(series: Series, time_s: Floats) -> Floats:
    """The value in force at each time; NaN before the first."""
    return np.append(np.nan, series.values)[series.time_s.searchsorted(time_s, "right")]


def means_ahead(series: Series, time_s: Floats) -> Floats:
    """The mean from each time to the next, so that no change between rows is lost."""
    knots_s = np.append(series.time_s, max(series.time_s[-1], time_s[-1]) + 1)
    known = np.isfinite(series.values)

    def between_rows(values: Floats) -> Floats:
        areas = np.append(0, np.cumsum(values * np.diff(knots_s)))
        return np.asarray(np.diff(np.interp(time_s, knots_s, areas)))

    known_s = between_rows(known.astype(float))
    means = between_rows(np.where(known, series.values, 0)) / np.maximum(known_s, 1e-9)
    return np.append(np.where(known_s > 1e-6, means, np.nan), np.nan)


def _period_s(group: Sequence[Series]) -> float:
    intervals_s = np.concatenate([np.diff(series.time_s) for series in group])
    intervals_s = intervals_s[intervals_s > 0]
    return float(np.percentile(intervals_s, 10)) if len(intervals_s) else 0.0


def _thinned(time_s: Floats, period_s: float) -> Floats:
    """The last time of each burst. A burst lasts at most three quarters of a period."""
    kept, start = [], 0
    ends = time_s.searchsorted(time_s + 0.75 * period_s)
    while start < len(time_s):
        start = max(ends.item(start), start + 1)
        kept.append(start - 1)
    return time_s[kept]
