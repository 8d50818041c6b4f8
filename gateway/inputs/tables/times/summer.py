"""Summer time in stamps that have no zone: as stated or found from the rows, and taken out."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from gateway.core.arrays import Bools, Floats, Ints
from gateway.inputs.tables.times.stamps import DAY_S

HOUR_S = 3600.0
NIGHT_S = 3 * HOUR_S
"""The rows within this time of a change show it."""

_SHORTEST_SEASON_S = 20 * 86_400
_LONGEST_S = 30 * 365 * DAY_S
_LATEST_S = 7e9


class Change(NamedTuple):
    start_s: float
    """The local time at which the skipped or the repeated hour begins."""
    repeats: bool
    mixed: bool = False
    """The order of the rows does not show to which pass through the hour each belongs."""

    def __str__(self) -> str:
        when = datetime.fromtimestamp(self.start_s, UTC).strftime("%Y-%m-%d %H:%M")
        if not self.repeats:
            return f"skips the hour from {when}, which is taken as the start of summer time."
        mixed = " Its rows are mixed, and are told apart by their values." * self.mixed
        return f"repeats the hour from {when}, which is taken as the end of summer time.{mixed}"


def find_changes(
    first_s: float,
    last_s: float,
    tracks: Callable[[float, float], list[Floats]],
    zone: ZoneInfo | None = None,
) -> list[Change]:
    """Those of the zone; with none, those of any zone that the rows show.

    `tracks` gives each series' stamps between two times, in the order of the file.
    """
    zones = [zone] if zone else _all_zones()
    possible = Counter(change for each in zones for change in _of_zone(each, first_s, last_s))
    changes: list[Change] = []
    for change, _ in possible.most_common():
        start_s = change.start_s
        if all(abs(start_s - other.start_s) > DAY_S for other in changes):
            night = [t for t in tracks(start_s - NIGHT_S, start_s + NIGHT_S) if len(t)]
            seen = (_repeated if change.repeats else _skipped)(night, start_s) if night else None
            if seen or zone:
                changes.append(seen or change)
    return sorted(changes)


def offset_s(zone: ZoneInfo, local_s: float) -> float:
    """How far that zone's clock was ahead of UTC, when it first showed this time."""
    local = datetime(1970, 1, 1, tzinfo=zone) + timedelta(seconds=min(max(local_s, 0), _LATEST_S))
    return (local.utcoffset() or timedelta()).total_seconds()


def without_changes(local_s: Floats, changes: Sequence[Change], values: Floats) -> Floats:
    """One series' stamps, in the order of the file, on a clock that runs on evenly.

    `values` has a row of one or more for each stamp.
    """
    time_s = local_s.copy()
    for change in changes:
        later = local_s >= change.start_s + HOUR_S
        if change.repeats:
            later |= _second_pass(local_s, change, values)
        time_s[later] += HOUR_S if change.repeats else -HOUR_S
    return time_s


@cache
def _all_zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in sorted(available_timezones())]


def _of_zone(zone: ZoneInfo, first_s: float, last_s: float) -> Iterator[Change]:
    end_s = int(min(last_s + HOUR_S, first_s + _LONGEST_S))
    for from_s in range(int(first_s // HOUR_S * HOUR_S), end_s, _SHORTEST_SEASON_S):
        hours_s = range(from_s, min(from_s + _SHORTEST_SEASON_S, end_s) + 1, 3600)
        before_s = offset_s(zone, from_s)
        moved_s = offset_s(zone, hours_s[-1]) - before_s
        if abs(moved_s) == HOUR_S:
            after = bisect_left(hours_s, True, key=lambda at: offset_s(zone, at) != before_s)
            yield Change(hours_s[after] - HOUR_S, moved_s < 0)


def _skipped(night: list[Floats], start_s: float) -> Change | None:
    """No row lies in the hour, and without it the hole is an ordinary interval."""
    time_s = np.unique(np.concatenate(night))
    after = int(time_s.searchsorted(start_s))
    steps_s = np.diff(time_s)
    if not 0 < after < len(time_s) or time_s[after] < start_s + HOUR_S or len(steps_s) < 2:
        return None
    hole_s = steps_s[after - 1]
    usual_s = np.percentile(np.delete(steps_s, after - 1), 95)
    return Change(start_s, False) if 1.5 * usual_s < hole_s <= HOUR_S + 3 * usual_s else None


def _repeated(night: list[Floats], start_s: float) -> Change | None:
    """The stamps turn back within the hour, or it alone has twice the rows."""
    if any(_turn(local_s, start_s) is not None for local_s in night):
        return Change(start_s, True)
    local_s = np.sort(max(night, key=len))
    inside = _in_hour(local_s, start_s)
    steps_s = np.diff(local_s)
    outside_s = steps_s[~inside[1:] & ~inside[:-1]]
    inside_s = steps_s[inside[1:] & inside[:-1]]
    if not len(inside_s) or not len(outside_s) or not (usual_s := np.median(outside_s)):
        return None
    steady = np.mean(np.abs(outside_s / usual_s - 1) < 0.2) > 0.8
    doubled = steady and 1.7 < inside.sum() * usual_s / HOUR_S < 2.3
    twins = np.mean(inside_s == 0) > 0.25 and np.mean(outside_s == 0) < 0.05
    return Change(start_s, True, mixed=True) if doubled or twins else None


def _in_hour(local_s: Floats, start_s: float) -> Bools:
    return (start_s <= local_s) & (local_s < start_s + HOUR_S)


def _turn(local_s: Floats, start_s: float) -> Bools | None:
    """The rows of the second pass, if the night's rows run one way but for one step in the hour."""
    rows = np.flatnonzero(np.abs(local_s - start_s) <= NIGHT_S)
    steps_s = np.diff(local_s[rows])
    inside = _in_hour(local_s[rows], start_s)
    way = 1 if np.sign(steps_s).sum() >= 0 else -1
    turns = np.flatnonzero(way * steps_s < 0)
    if not len(turns) and inside.sum() == 2:  # A row an hour.
        turns = np.flatnonzero(steps_s == 0)
    if len(turns) != 1 or not inside[turns[0] : turns[0] + 2].all():
        return None
    # One row that was written a moment late is no change of the clock.
    if abs(steps_s[turns[0]]) < HOUR_S - 3 * max(np.delete(way * steps_s, turns), default=0):
        return None
    second = np.zeros(len(local_s), bool)
    second[rows] = inside & ((np.arange(len(rows)) > turns[0]) == (way > 0))
    return second


def _second_pass(local_s: Floats, change: Change, values: Floats) -> Bools:
    """Mixed rows are taken in pairs, and parted so that the values jump least."""
    if (second := _turn(local_s, change.start_s)) is not None:
        return second
    second = np.zeros(len(local_s), bool)
    order = local_s.argsort(kind="stable")
    inside = np.flatnonzero(_in_hour(local_s[order], change.start_s))
    if not change.mixed or len(inside) < 2:
        return second
    pairs = order[inside[: len(inside) // 2 * 2]].reshape(-1, 2)
    values = np.where(np.isfinite(values), values, 0)
    values = values / (values[order[inside]].std(axis=0) + 1e-9)

    def jump(rows: Ints, others: Ints) -> Floats:
        return np.asarray(np.abs(values[rows] - values[others]).sum(axis=(-2, -1)))

    # Sorting keeps equal stamps in their order, so only shuffled rows may cross over.
    if (np.diff(local_s) < 0).any() and (np.diff(local_s) > 0).any():
        crossed = jump(pairs[:-1], pairs[1:, ::-1]) < jump(pairs[:-1], pairs[1:])
        swapped = np.append(0, crossed.cumsum()) % 2 == 1
        pairs = np.where(swapped[:, None], pairs[:, ::-1], pairs)
    before = order[max(inside[0] - 1, 0)]
    after = order[min(inside[-1] + 1, len(order) - 1)]
    ends = [
        jump(np.append(before, pairs[-1, way]), np.append(pairs[0, way], after))
        for way in ([0, 1], [1, 0])
    ]
    second[pairs[:, int(ends[0] <= ends[1])]] = True
    return second
