"""A vehicle's history in; its trips and charges out."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from gateway.core.arrays import Bools, Floats, Ints
from gateway.core.model.rest import IDLE_C
from gateway.outputs.web.chart_buffer import PackCharts
from gateway.outputs.web.hindsight import best_soc, counted_pct

# A shorter stop belongs to the trip.
_PARKED_S = 900.0
_LEAST_STOPS = 3
_LEAST_PARKED_SHARE = 1 / 3
_LEAST_TRACTION_C = 0.25
# Braking charges the pack too, but not for this long without a break.
_LEAST_CHARGE_S = 600.0
_LEAST_LONE_CHARGE_S = 120.0
_LEAST_MOVED_PCT = 0.5
_LEAST_UNSEEN_PCT = 5.0
_MOST_TRIPS = 3000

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
    gaps = charts.gaps()
    return bool(
        len(gaps) >= _LEAST_STOPS
        and np.diff(time_s)[gaps].sum() >= _LEAST_PARKED_SHARE * np.ptp(time_s)
        and (states["current_a"] > _LEAST_TRACTION_C * states["capacity_ah"]).any()
    )


def trips_of(charts: PackCharts) -> list[Trip]:
    """Newest first. A trip's end has the best estimate, so its start is counted back from it."""
    states = charts.states()
    soc_pct, _ = best_soc(charts)
    counted = counted_pct(states)
    time_s = states["times"]
    net_kwh = states["energy_out_kwh"] - states["energy_in_kwh"]
    gaps = charts.gaps()
    trips: list[Trip] = []
    ended = 0
    for is_charge, first, last in _stretches(
        time_s, states["current_a"] / states["capacity_ah"], gaps
    ):
        # The published totals lag by up to a minute, so the next row has the rest.
        closed = min(last + 1, len(time_s) - 1)
        gain_pct = float(counted[closed] - counted[first])
        energy_kwh = float(net_kwh[closed] - net_kwh[first])
        if abs(gain_pct) < _LEAST_MOVED_PCT or gain_pct * energy_kwh > 0:
            continue
        from_s, until_s = time_s[[first, last]].tolist()
        until_pct = soc_pct.item(last)
        from_pct = min(max(until_pct - gain_pct, 0.0), 100.0)
        if trips and gaps.searchsorted(first) > gaps.searchsorted(ended):
            trips += _unseen(trips[-1], from_s, from_pct)
        kind: Kind = "charge" if is_charge and gain_pct > 0 else "trip"
        trips.append(Trip(kind, from_s, until_s, from_pct, until_pct, energy_kwh))
        ended = last
    return trips[::-1][:_MOST_TRIPS]


def _unseen(before: Trip, until_s: float, until_pct: float) -> list[Trip]:
    gain_pct = until_pct - before.until_pct
    kind: Kind = "unseen_charge" if gain_pct > 0 else "unseen_use"
    found = Trip(kind, before.until_s, until_s, before.until_pct, until_pct, np.nan)
    return [found] if abs(gain_pct) > _LEAST_UNSEEN_PCT else []


def _stretches(time_s: Floats, current_c: Floats, gaps: Ints) -> Iterator[tuple[bool, int, int]]:
    """Whether it is a charge, its first row and its last. None spans time without readings."""
    busy = np.flatnonzero(np.abs(current_c) > IDLE_C)
    # Rows of a long charge may have been thinned to less than one in a stop's time.
    has_stopped = (np.diff(busy) > 1) & (np.diff(time_s[busy]) > _PARKED_S)
    has_stopped |= np.diff(gaps.searchsorted(busy)) > 0
    for rows in np.split(busy, np.flatnonzero(has_stopped) + 1) if len(busy) else []:
        is_charge = current_c[rows] < 0
        for first, end in _runs(is_charge):
            least_s = _LEAST_LONE_CHARGE_S if end - first == len(rows) else _LEAST_CHARGE_S
            if time_s[rows[end - 1]] - time_s[rows[first]] < least_s:
                is_charge[first:end] = False
        for first, end in _runs(is_charge):
            yield bool(is_charge[first]), rows.item(first), rows.item(end - 1)


def _runs(flags: Bools) -> list[tuple[int, int]]:
    return list(pairwise([0, *(np.flatnonzero(np.diff(flags)) + 1).tolist(), len(flags)]))
