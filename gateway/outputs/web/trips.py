"""A vehicle's history in; its trips and charges out."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.model.rest import IDLE_C
from gateway.outputs.web.chart_buffer import PackCharts
from gateway.outputs.web.hindsight import best_soc
from gateway.outputs.web.trace import gaps_of
from gateway.outputs.web.wording import BAND_SIGMAS

# A shorter stop belongs to the trip.
_PARKED_S = 900.0
_LEAST_STOPS = 3
_LEAST_PARKED_SHARE = 1 / 3
_LEAST_TRACTION_C = 0.25
# Braking charges the pack too, but not for this long without a break.
_LEAST_CHARGE_S = 600.0
_LEAST_MOVED_PCT = 0.5
_LEAST_UNSEEN_PCT = 5.0
_MOST_TRIPS = 500

Kind = Literal["trip", "charge", "unseen_use", "unseen_charge"]


@dataclass(frozen=True)
class Trip:
    """Or a charge. An unseen one is a change of the SoC between two that were seen."""

    kind: Kind
    from_s: float
    until_s: float
    from_pct: float
    until_pct: float
    energy_kwh: float
    """Out of the pack, less what went in."""


def is_vehicle(charts: PackCharts) -> bool:
    """It is often out of sight, for a third of the time or more, and draws a motor's current."""
    states = charts.states()
    time_s = states["times"]
    gaps = gaps_of(states["times"])
    return bool(
        len(gaps) >= _LEAST_STOPS
        and np.diff(time_s)[gaps].sum() >= _LEAST_PARKED_SHARE * np.ptp(time_s)
        and (states["current_a"] > _LEAST_TRACTION_C * states["capacity_ah"]).any()
    )


def trips_of(charts: PackCharts) -> list[Trip]:
    """Newest first. The SoC is with hindsight, where there is any."""
    states = charts.states()
    soc_pct, sigma_pct = best_soc(charts)
    time_s = states["times"]
    net_kwh = states["energy_out_kwh"] - states["energy_in_kwh"]
    gaps = set(gaps_of(time_s).tolist())
    trips = []
    ended = None

    def between(kind: Kind, first: int, last: int, energy_kwh: float) -> Trip:
        times_s = time_s[[first, last]].tolist()
        levels_pct = soc_pct[[first, last]].tolist()
        return Trip(kind, times_s[0], times_s[1], levels_pct[0], levels_pct[1], energy_kwh)

    current_c = states["current_a"] / states["capacity_ah"]
    for is_charge, first, last in _stretches(time_s, current_c):
        moved_pct = (
            np.nanmean(np.abs(current_c[first : last + 1])) * np.ptp(time_s[[first, last]]) / 36
        )
        if moved_pct < _LEAST_MOVED_PCT:
            continue
        if ended is not None and not gaps.isdisjoint(range(ended, first)):
            gain_pct = soc_pct[first] - soc_pct[ended]
            if abs(gain_pct) > max(_LEAST_UNSEEN_PCT, BAND_SIGMAS * sigma_pct[first]):
                kind: Kind = "unseen_charge" if gain_pct > 0 else "unseen_use"
                trips.append(between(kind, ended, first, np.nan))
        # The published totals lag by up to a minute, so the next row has the rest.
        energy_kwh = float(net_kwh[min(last + 1, len(time_s) - 1)] - net_kwh[first])
        trips.append(between("charge" if is_charge else "trip", first, last, energy_kwh))
        ended = last
    return trips[::-1][:_MOST_TRIPS]


def _stretches(time_s: Floats, current_c: Floats) -> Iterator[tuple[bool, int, int]]:
    """Whether it is a charge, its first row and its last."""
    busy = np.flatnonzero(np.abs(current_c) > IDLE_C)
    # Rows of a long charge may have been thinned to less than one in a stop's time.
    has_paused = (np.diff(busy) > 1) | np.isin(busy[:-1], gaps_of(time_s))
    stops = np.flatnonzero(has_paused & (np.diff(time_s[busy]) > _PARKED_S)) + 1
    for rows in np.split(busy, stops) if len(busy) else []:
        is_charge = current_c[rows] < 0
        for first, end in _runs(is_charge):
            is_whole = end - first == len(rows)
            if time_s[rows[end - 1]] - time_s[rows[first]] < _LEAST_CHARGE_S and not is_whole:
                is_charge[first:end] = False
        for first, end in _runs(is_charge):
            yield bool(is_charge[first]), rows.item(first), rows.item(end - 1)


def _runs(flags: Bools) -> list[tuple[int, int]]:
    return list(pairwise([0, *(np.flatnonzero(np.diff(flags)) + 1).tolist(), len(flags)]))
