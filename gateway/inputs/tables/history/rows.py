"""Series that each have their own times, brought onto common rows, a window at a time."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.model.gaps import LEAST_GAP_S, unusually_long
from gateway.core.values.timing import QUIET_LOAD_S, QUIET_REST_S
from gateway.inputs.tables.history.spool import Series
from gateway.inputs.tables.history.timeline import Timeline, Track
from gateway.inputs.tables.naming.batteries import Battery
from gateway.inputs.tables.naming.devices import Signal
from gateway.inputs.tables.numbers import BLANK
from gateway.inputs.tables.sign import directed

_SHORTEST_ROW_S = 0.01
_SHORTEST_PERIOD_S = 1.0
_LONGEST_POLL_S = 1800.0
# The values of one poll are stored a little apart.
_POLL_SHARE = 0.1
_REST_SHARE = 0.02
_STILL_SHARE = 0.003
_MANY_BLANKS = 0.4
_SOME_BLANKS = 0.02
_FEW_REPEATS = 0.1
_CARRIED_VALUES = 1000


class Block(NamedTuple):
    """Rows in order of time. The first is the last of the block before, if there is one."""

    time_s: Floats
    gap_after: Bools
    flow: Floats
    """The current or the power, with the table's unit and sign."""
    mean_ahead: Floats
    """The flow's mean from this row to the next; NaN where the row's own holds."""
    values: dict[int, Floats]
    """The other signals, by their places. NaN is a value that the row lacks."""


class RowMaker:
    """`series` has all of the export's, in the places that the battery's signals name."""

    def __init__(
        self, timeline: Timeline, battery: Battery, series: Sequence[Series], is_long: bool
    ) -> None:
        self._timeline = timeline
        self._battery = battery
        self._series = {signal.place: series[signal.place] for signal in signals_of(battery)}
        self._voltages = battery.cells or [s for s in (battery.voltage, *battery.known_cells) if s]
        flows = [series[signal.place] for signal in battery.flow]
        voltages = [series[signal.place] for signal in self._voltages]
        # A column for each direction that has no zeros is left blank while it has no flow.
        self._blank_is_zero = (
            len(flows) == 2
            and not is_long
            and all(
                signal.values.all() and each.reader.blanks
                for signal, each in zip(battery.flow, flows, strict=True)
            )
        )
        files = flows[0].pieces.keys()
        self.on_change = (
            is_long
            or any(files.isdisjoint(each.pieces) for each in flows + voltages)
            or _blanks_are_unchanged([] if self._blank_is_zero else flows, voltages)
        )
        """Each value holds until its next."""
        self._holds = {
            place: self.on_change
            or files.isdisjoint(each.pieces)
            or (each not in flows + voltages and _has_only_changes(each))
            for place, each in self._series.items()
        }
        self.repeated_rows = self.rows_without_flow = 0
        """Those that the last pass dropped."""

    def blocks(self) -> Iterator[Block]:
        self.repeated_rows = self.rows_without_flow = 0
        tracks = dict.fromkeys(self._series, Track(*np.empty((3, 0))))
        last: Block | None = None
        for window in self._timeline.windows():
            tracks = {place: self._extended(place, tracks[place], window) for place in tracks}
            if block := self._block(tracks, last, window[1] == np.inf):
                yield (last := block)
            since_s = last.time_s[-1] if last else np.inf
            tracks = {place: _carried(track, since_s) for place, track in tracks.items()}

    def _extended(self, place: int, carried: Track, window: tuple[float, float]) -> Track:
        is_zero = self._blank_is_zero and any(place == each.place for each in self._battery.flow)
        blanks_hold = self._holds[place] and not is_zero
        track, repeated = self._timeline.read(self._series[place], window, blanks_hold)
        self.repeated_rows += repeated * (place == self._battery.flow[0].place)
        values = np.where(track.values == BLANK, 0.0, track.values) if is_zero else track.values
        track = track._replace(values=np.where(np.isinf(values), np.nan, values))
        return Track(*map(np.concatenate, zip(carried, track, strict=True)))

    def _block(
        self, tracks: Mapping[int, Track], last: Block | None, is_final: bool
    ) -> Block | None:
        flow = self._net_flow(tracks)
        voltages = [tracks[each.place] for each in self._voltages]
        time_s, margin_s = _row_times(flow, voltages) if self.on_change else (flow.time_s, 0.0)
        time_s = time_s[time_s >= last.time_s[-1] + _SHORTEST_ROW_S] if last else time_s
        if self.on_change and not is_final:
            # The window may end in the middle of a poll, so its last rows wait for the next.
            time_s = time_s[:-2]
        apart = np.diff(time_s, append=np.inf) >= _SHORTEST_ROW_S
        flowing = np.isfinite(_held(flow, time_s + margin_s))
        self.repeated_rows += int(np.count_nonzero(~apart))
        self.rows_without_flow += int(np.count_nonzero(apart & ~flowing))
        if not len(time_s := time_s[apart & flowing]):
            return None
        amounts = _held(flow, time_s + margin_s)
        if last:
            time_s = np.append(last.time_s[-1], time_s)
            amounts = np.append(last.flow[-1], amounts)
        values = {
            place: _held(track, time_s + margin_s) if self._holds[place] else _at(track, time_s)
            for place, track in tracks.items()
        }
        between = self.on_change or self._timeline.has_means
        mean_ahead = _means_ahead(flow, time_s) if between else np.full(len(time_s), np.nan)
        middle = self._voltages[len(self._voltages) // 2 if self._battery.cells else 0]
        gaps = self._gaps(time_s, amounts, values[middle.place])
        return Block(time_s, gaps, amounts, mean_ahead, values)

    def _net_flow(self, tracks: Mapping[int, Track]) -> Track:
        direction = self._battery.direction
        parts = [tracks[each.place] for each in (*self._battery.flow, direction) if each]
        if len(parts) == 1:
            return parts[0]
        time_s, from_s = np.unique(np.hstack([part[:2] for part in parts]), axis=1)
        first, second = (_held(part, time_s) for part in parts)
        net = directed(first, second, direction) if direction else np.abs(second) - np.abs(first)
        return Track(time_s, np.maximum.accumulate(from_s), net)

    def _gaps(self, time_s: Floats, flow: Floats, voltage: Floats) -> Bools:
        gaps = unusually_long(time_s, QUIET_LOAD_S if self.on_change else LEAST_GAP_S)
        if self.on_change:
            usual = max(np.percentile(np.abs(signal.values), 95) for signal in self._battery.flow)
            resting = np.abs(flow[:-1]) <= _REST_SHARE * usual
            still = np.abs(np.diff(voltage)) < _STILL_SHARE * np.abs(voltage[:-1])
            gaps &= ~(resting & still & (np.diff(time_s) < QUIET_REST_S))
        return np.append(gaps, False)


def signals_of(battery: Battery) -> list[Signal]:
    """All that are read, beginning with the flow."""
    single = battery.direction, battery.voltage, battery.soc
    return [*battery.flow, *battery.known_cells, *battery.temperatures, *filter(None, single)]


def _blank_share(series: Series) -> float:
    return series.reader.blanks / max(series.reader.count, 1)


def _has_only_changes(series: Series) -> bool:
    """It has blanks, and hardly ever the same value twice running."""
    filled = series.reader.count - series.reader.blanks
    return _blank_share(series) > _SOME_BLANKS and series.reader.repeats <= _FEW_REPEATS * filled


def _blanks_are_unchanged(flows: list[Series], voltages: list[Series]) -> bool:
    """A wide table joined from separate series has blanks wherever a series had no new value."""
    fullest = min(voltages, key=_blank_share)
    main = [*flows, fullest]
    return max(map(_blank_share, main)) > _MANY_BLANKS or all(map(_has_only_changes, main))


def _carried(track: Track, since_s: float) -> Track:
    """The value in force at that time, and the newest since."""
    first = max(int(track.from_s.searchsorted(since_s, "right")) - 1, 0)
    count = len(track.values)
    rows = np.r_[first : min(first + 1, count), max(first + 1, count - _CARRIED_VALUES) : count]
    return Track(*(column[rows] for column in track))


def _held(track: Track, time_s: Floats) -> Floats:
    """The value in force at each time; NaN before the first."""
    return np.append(np.nan, track.values)[track.from_s.searchsorted(time_s, "right")]


def _at(track: Track, time_s: Floats) -> Floats:
    """The value of exactly each time, or NaN."""
    rows = track.time_s.searchsorted(time_s)
    exact = np.append(track.time_s, np.inf)[rows] == time_s
    return np.where(exact, np.append(track.values, np.nan)[rows], np.nan)


def _means_ahead(track: Track, time_s: Floats) -> Floats:
    """The mean from each time to the next, so that no change between rows is lost."""
    knots_s = np.append(track.from_s, max(track.from_s[-1], time_s[-1]) + 1)
    known = np.isfinite(track.values)

    def between_rows(values: Floats) -> Floats:
        areas = np.append(0, np.cumsum(values * np.diff(knots_s)))
        return np.asarray(np.diff(np.interp(time_s, knots_s, areas)))

    known_s = between_rows(known.astype(float))
    means = between_rows(np.where(known, track.values, 0)) / np.maximum(known_s, 1e-9)
    return np.append(np.where(known_s > 1e-6, means, np.nan), np.nan)


def _row_times(flow: Track, voltages: Sequence[Track]) -> tuple[Floats, float]:
    """A row for each poll in which anything was recorded, and how long after it values still count.

    Home Assistant records a value only when it changes, so the poll's period shows in the shortest
    intervals. The voltages set the pace, since each must be paired with the current of its moment.
    """
    period_s = max(_SHORTEST_PERIOD_S, _period_s(voltages))
    margin_s = min(_POLL_SHARE * period_s, 2.0)
    rows_s = _thinned(np.unique(np.concatenate([track.time_s for track in voltages])), period_s)
    # Where only the current changed, the voltages were polled too, and had not moved.
    edges_s = np.concatenate([[-np.inf], rows_s, [np.inf]])
    after = edges_s.searchsorted(flow.time_s)
    apart_s = np.minimum(flow.time_s - edges_s[after - 1], edges_s[after] - flow.time_s)
    alone_s = _thinned(flow.time_s[apart_s > 0.75 * period_s], period_s)
    return np.sort(np.concatenate([rows_s, alone_s])), margin_s


def _period_s(group: Sequence[Track]) -> float:
    """Hourly means before a few single readings say nothing of how often those come."""
    intervals_s = np.concatenate([np.diff(track.time_s) for track in group])
    polls_s = intervals_s[intervals_s < _LONGEST_POLL_S]
    return (
        float(np.percentile(polls_s, 10))
        if len(polls_s)
        else _LONGEST_POLL_S * bool(len(intervals_s))
    )


def _thinned(time_s: Floats, period_s: float) -> Floats:
    """The last time of each burst. A burst lasts at most three quarters of a period."""
    kept = []
    start = 0
    ends = time_s.searchsorted(time_s + 0.75 * period_s)
    while start < len(time_s):
        start = max(ends.item(start), start + 1)
        kept.append(start - 1)
    return time_s[kept]
