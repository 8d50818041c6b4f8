"""The chosen series on one clock: files merged, summer time taken out, and means placed."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.errors import InputError
from gateway.inputs.tables.history.export import Export, Sheet
from gateway.inputs.tables.history.spool import VALUES_A_MARK, Series
from gateway.inputs.tables.history.strangers import refuse_strangers
from gateway.inputs.tables.naming.names import says_mean
from gateway.inputs.tables.numbers import BLANK
from gateway.inputs.tables.times import summer
from gateway.inputs.tables.times.summer import HOUR_S
from gateway.inputs.tables.values import Hints, Note
from gateway.inputs.vocabulary import fold

VALUES_A_WINDOW = 1_000_000
# Over a shorter time it makes no difference whether a row is a mean.
_SHORTEST_MEAN_S = 600.0
_GUIDES = 4
_EXACT_S = 2e-3
_OVERLAP_ROWS = 10
_OVERLAP_MISFIT = 0.2


class Track(NamedTuple):
    """A series in order of time. NaN is a value that was given as not known."""

    time_s: Floats
    """The moment that each value describes: for a mean, the middle of its time."""
    from_s: Floats
    """When it begins to hold."""
    values: Floats


class Means(NamedTuple):
    """The rows of one file that are means over `width_s`."""

    width_s: float
    last_s: float
    """The stamp of the last."""
    stamped_at_end: bool
    on_grid: bool
    """Only stamps a whole number of widths before the last are means."""

    def among(self, time_s: Floats) -> Bools:
        whole = _is_multiple(self.last_s - time_s, self.width_s) | (not self.on_grid)
        return np.asarray((time_s <= self.last_s + _EXACT_S) & whole)


class Timeline:
    """`series` begins with the current."""

    def __init__(self, export: Export, series: Sequence[Series], hints: Hints, note: Note) -> None:
        rows = hints.rows
        zone = hints.time_zone
        self._sheets = export.sheets
        self._series = series
        flow = series[0]
        self.ticks_a_second = 1.0
        spans_s = {file: flow.span_s(file) for file in flow.pieces}
        self._first_s = min(stamps.first_s for each in series for stamps in each.stamps())
        self._last_s = max(stamps.last_s for each in series for stamps in each.stamps())
        if len({self._sheets[file].times.dated for each in series for file in each.pieces}) > 1:
            raise InputError(
                f"{export.name}: some files have dates and some have none, so they cannot be "
                "merged. Replay them one by one."
            )
        self._changes: list[summer.Change] = []
        self._ahead_s = 0.0
        if any(self._sheets[file].times.local for each in series for file in each.pieces):
            span_s = self._first_s, self._last_s
            self._changes = summer.find_changes(*span_s, self._local_stamps, zone)
            if zone:
                self._ahead_s = summer.offset_s(zone, self._first_s)
            else:
                note(f"{export.name}: its times have no zone, and are read as UTC (--time-zone).")
        for change in self._changes:
            note(f"{export.name}: its clock {change}")
        found = {file: self._find_means(file, spans_s[file], rows, note) for file in flow.pieces}
        self._means = {file: means for file, means in found.items() if means}
        # A file of another quantity from the same export has its means at the same times.
        self._usual_means = next(iter(self._means.values()), None) if len(found) == 1 else None
        self._instants_s = {
            file: (self._means[file].last_s if file in self._means else first_s, last_s)
            for file, (first_s, last_s) in spans_s.items()
        }
        widest_s = max((means.width_s for means in self._means.values()), default=0.0)
        shifts = np.cumsum([0, *(1 if change.repeats else -1 for change in self._changes)])
        self._margin_s = widest_s + (np.abs(shifts).max() + 2) * HOUR_S * bool(self._changes)
        self._margin_s += abs(self._ahead_s)
        self._refuse_other_battery(spans_s)
        if not hints.one_battery:
            refuse_strangers({self._sheets[file].name: span for file, span in spans_s.items()})

    @property
    def has_means(self) -> bool:
        return bool(self._means)

    def windows(self) -> list[tuple[float, float]]:
        """Spans that cover all time, each with few enough values to be in memory."""
        marks_s = np.sort(
            np.concatenate([s.marks_s for each in self._series for s in each.stamps()])
        )
        step = max(VALUES_A_WINDOW // VALUES_A_MARK, 1)
        return list(pairwise([-np.inf, *np.unique(marks_s[step::step]).tolist(), np.inf]))

    def read(
        self, series: Series, window: tuple[float, float], blanks_hold: bool
    ) -> tuple[Track, int]:
        """The series within a window, and how many values gave way to another of their time."""
        parts = [self._read_file(series, file, window) for file in series.pieces]
        time_s, from_s, values = (
            (np.concatenate(columns) for columns in zip(*parts, strict=True))
            if parts
            else np.empty((3, 0))
        )
        wanted = (
            (time_s >= window[0]) & (time_s < window[1]) & ((values != BLANK) | (not blanks_hold))
        )
        rows = np.flatnonzero(wanted)
        rows = rows[time_s[rows].argsort(kind="stable")]
        kept = rows[np.diff(time_s[rows], append=np.inf) > 0]
        track = Track(
            time_s[kept] / self.ticks_a_second,
            np.maximum.accumulate(from_s[kept]) / self.ticks_a_second,
            values[kept],
        )
        return track, len(rows) - len(kept)

    def _read_file(self, series: Series, file: int, window: tuple[float, float]) -> Track:
        span_s = window[0] - self._margin_s, window[1] + self._margin_s
        written_s, values = series.written(file, *span_s)
        time_s = written_s
        if self._sheets[file].times.local and len(written_s):
            guides = [values]
            if any(c.mixed and span_s[0] < c.start_s < span_s[1] for c in self._changes):
                # The columns of one row must all go to the same pass through the hour.
                tracks = (each.written(file, *span_s) for each in self._series[:_GUIDES])
                guides = [v for t, v in tracks if np.array_equal(t, written_s)] or guides
            time_s = summer.without_changes(written_s, self._changes, np.column_stack(guides))
            time_s -= self._ahead_s
        means = self._means.get(file) if file in self._instants_s else self._usual_means
        if means is None or not len(time_s):
            return Track(time_s, time_s, values)
        width_s = means.width_s * means.among(written_s)
        from_s = time_s - width_s * means.stamped_at_end
        # Where another file has the single readings, their means are not needed.
        needed = np.ones(len(time_s), bool)
        for other, (first_s, last_s) in self._instants_s.items():
            if other != file and first_s < last_s:
                needed &= (width_s == 0) | (written_s <= first_s) | (written_s > last_s)
        return Track((from_s + width_s / 2)[needed], from_s[needed], values[needed])

    def _local_stamps(self, from_s: float, until_s: float) -> list[Floats]:
        return [
            series.written(file, from_s, until_s)[0]
            for series in self._series
            for file in series.pieces
            if self._sheets[file].times.local
        ]

    def _find_means(
        self, file: int, span_s: tuple[float, float], rows: str | None, note: Note
    ) -> Means | None:
        sheet = self._sheets[file]
        flow = self._series[0]
        # So many marks in a year would be rows far closer than any means.
        dense = (
            sum(len(stamps.marks_s) for stamps, _ in flow.pieces[file]) * VALUES_A_MARK
            > VALUES_A_WINDOW
        )
        of_states = fold(sheet.time_title) in ("lastchanged", "lastupdated")
        if rows == "instants" or (dense and not of_states and not rows):
            return None
        time_s = np.unique(flow.written(file, span_s[0], np.inf)[0])
        steps_s = np.diff(time_s)
        if len(steps_s) < 2:
            return None
        width_s = float(np.median(steps_s))
        means = None
        at_end = rows == "means-before" if rows else _stamps_means_at_end(sheet, flow)
        if of_states and not rows:
            # Past ten days, Home Assistant keeps only each hour's mean, and stamps it at the end.
            hourly = int(np.append(_is_multiple(steps_s, HOUR_S), False).argmin())
            if np.count_nonzero(steps_s[:hourly] < HOUR_S + 1) >= 2:
                means = Means(HOUR_S, time_s.item(hourly), True, True)
        elif at_end is not None and (rows or width_s >= _SHORTEST_MEAN_S):
            means = Means(width_s, time_s.item(-1), at_end, False)
        elif width_s >= _SHORTEST_MEAN_S:
            note(
                f"{sheet.name}: its rows are {width_s / 60:.0f} minutes apart, and are read as "
                "instants (--rows means-before or means-after if they are means)."
            )
        if means:
            what = "hourly means" if means.width_s == HOUR_S else f"means of {width_s:g} s"
            note(
                f"{sheet.name}: its first {np.count_nonzero(means.among(time_s))} rows of current "
                f"are {what}, each of the time {'before' if means.stamped_at_end else 'after'} "
                "its stamp (--rows instants if not). They hide what happened in between, so the "
                "SoC is less sure there."
            )
        return means

    def _refuse_other_battery(self, spans_s: dict[int, tuple[float, float]]) -> None:
        """Files may overlap, but not with different currents."""
        flow = self._series[0]
        spans_s = {f: self._instants_s[f] for f in spans_s}
        for one, other in pairwise(sorted(spans_s, key=spans_s.__getitem__)):
            from_s = spans_s[other][0]
            until_s = min(spans_s[one][1], spans_s[other][1])
            until_s = min(until_s, from_s + 24 * HOUR_S)
            tracks = [flow.written(file, from_s, until_s) for file in (one, other)]
            (first_s, first), (second_s, second) = (
                np.array(track)[:, np.isfinite(track[1])] for track in tracks
            )
            if min(len(first), len(second)) < _OVERLAP_ROWS:
                continue
            order = second_s.argsort()
            misfit = np.abs(first - np.interp(first_s, second_s[order], second[order]))
            dated = self._sheets[one].times.dated
            if np.median(misfit) > _OVERLAP_MISFIT * np.abs(first).mean() * dated:
                remedy = "If they are of two batteries, replay each alone."
                raise InputError(
                    f"{self._sheets[one].name} and {self._sheets[other].name} have different "
                    "currents for the same times. "
                    + (remedy if dated else "If they are days, name them like 2024-03-04.csv.")
                )


def _is_multiple(time_s: Floats, width_s: float) -> Bools:
    return np.asarray(np.abs(time_s - width_s * np.round(time_s / width_s)) < _EXACT_S)


def _stamps_means_at_end(sheet: Sheet, flow: Series) -> bool | None:
    """None if nothing says that they are means. Flux stamps a window's end, others its start."""
    titles = {fold(title) for title in sheet.header}
    if {"start", "stop", "time"} <= titles or fold(sheet.time_title) in ("end", "stop"):
        return True
    title = flow.reader.heading.title
    written = [each for each in sheet.header if title in each] + [sheet.value_title or ""]
    said = any(map(says_mean, written)) or fold(sheet.time_title) in ("start", "startts")
    return False if said else None
