"""A pack's revised SoC in; the same at the times of its states out."""

import numpy as np

from gateway.core.arrays import Floats, Ints
from gateway.outputs.web.chart_buffer import HINDSIGHT_COLUMNS, PackCharts
from gateway.outputs.web.trace import gaps_of

_HELD_S = 300.0


def revised_soc(charts: PackCharts) -> Floats:
    """Two rows: the SoC and its sigma, in %. They are NaN where no revision reaches.

    Nothing is carried across a gap, in which the pack may have been charged. A point at the very
    end of a gap closes an interval without readings, so it counts as part of the gap.
    """
    time_s = charts.states()["times"]
    later = charts.hindsight()
    gaps = charts.gaps()
    edges_s = np.column_stack([time_s[gaps], time_s[gaps + 1]]).ravel()
    is_seen = edges_s.searchsorted(later["times"]) % 2 == 0
    known_s = later["times"][is_seen]
    if not len(known_s):
        return np.full((len(HINDSIGHT_COLUMNS), len(time_s)), np.nan)
    after = known_s.searchsorted(time_s)
    around = np.clip([after - 1, after], 0, len(known_s) - 1)
    wakings_s = edges_s[1::2]
    is_joined = wakings_s.searchsorted(known_s[around]) == wakings_s.searchsorted(time_s, "right")
    away_s = np.where(is_joined, np.abs(known_s[around] - time_s), np.inf)
    is_between = is_joined.all(0) & (around[0] < around[1]) & ~np.isin(around[0], gaps_of(known_s))
    nearest_s = known_s[np.choose(away_s.argmin(0), around)]
    at_s = np.where(is_between, time_s, np.where(away_s.min(0) <= _HELD_S, nearest_s, np.nan))
    found = np.array([np.interp(at_s, known_s, later[key][is_seen]) for key in HINDSIGHT_COLUMNS])
    found = np.where(np.isnan(at_s), np.nan, found)
    return _reaching_back(found, counted_pct(charts.states()), gaps).round(2)


def best_soc(charts: PackCharts) -> Floats:
    """The same, with the live estimate where there is no other."""
    revised = revised_soc(charts)
    states = charts.states()
    return np.where(np.isnan(revised), [states[key] for key in HINDSIGHT_COLUMNS], revised)


def counted_pct(states: dict[str, Floats]) -> Floats:
    """How far the counted charge has moved the SoC since the first row. NaN is no move."""
    gained_ah = np.diff(states["charge_in_ah"] - states["charge_out_ah"], prepend=np.nan)
    return np.asarray(np.nancumsum(100 * gained_ah / states["capacity_ah"], dtype=float))


def _reaching_back(found: Floats, counted: Floats, gaps: Ints) -> Floats:
    """The rows between a gap and the first revised one are counted back from that."""
    for rows in np.split(np.arange(len(counted)), gaps + 1):
        if len(known := rows[np.isfinite(found[0, rows])]) and known[0] > rows[0]:
            early = slice(rows[0], known[0])
            found[:, early] = found[:, known[:1]]
            found[0, early] = (found[0, early] + counted[early] - counted[known[0]]).clip(0, 100)
    return found
