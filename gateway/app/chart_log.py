"""Keeps a pack's or a bank's charts over restarts."""

import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

from gateway.core.arrays import Floats
from gateway.core.monitor.payloads import DayBody, Report
from gateway.core.values.interval import columns_of
from gateway.outputs.web.chart_buffer import PackCharts
from gateway.store.shelf import Shelf
from gateway.store.store import Store

# Each append rewrites some pages of the card. A car's trip may be no longer than this.
_APPEND_EVERY_S = 600.0
_FIRST_AFTER_S = 5.0
# Several times what a chart buffer holds, so that rewriting adds little to the day's writes.
_MOST_BYTES = 2 * 2**20
_JOURNAL_MARGIN_S = 900.0


def restore(charts: PackCharts, shelf: Shelf, journal_rows: Floats | None = None) -> bool:
    """The journal adds what the page never saw, such as an older history. True if it did."""
    for entry in shelf.chart_entries():
        charts.restore(entry)
    charts.day_parts = shelf.days()
    charts.state(whole=False)  # All that is on the disk already.
    return journal_rows is not None and _fill_in(charts, journal_rows)


def _fill_in(charts: PackCharts, journal_rows: Floats) -> bool:
    rows = columns_of(journal_rows)
    columns = {
        "soc_pct": (100 * rows.soc.clip(0, 1)).round(2),
        "soc_sigma_pct": (100 * rows.soc_sigma).round(2),
        "current_a": rows.current_a.round(3),
    }
    return charts.fill_in(rows.time_s.round(1), columns, _JOURNAL_MARGIN_S)


class ChartLog:
    """Disk work runs on `disk`, as `resume` must. A failing disk costs only the charts."""

    def __init__(self, charts: PackCharts, shelf: Shelf, disk: Executor) -> None:
        self._charts = charts
        self._shelf = shelf
        self._disk = disk
        # The first comes soon, so that a report can be made of a gateway that has just started.
        self._due_s = time.monotonic() + _FIRST_AFTER_S
        self._stored_bytes = 0
        self._needs_rewriting = False
        self._writing: Future[None] | None = None

    def resume(self, journal_rows: Floats | None = None) -> None:
        self._needs_rewriting = restore(self._charts, self._shelf, journal_rows)
        self._stored_bytes = self._shelf.chart_bytes()

    def fill_in(self, journal_rows: Floats, days: Iterable[DayBody]) -> None:
        self._needs_rewriting |= _fill_in(self._charts, journal_rows)
        self._charts.day_parts += days

    def save(self, final: bool = False) -> None:
        """Does nothing until it is due, and the last write is done."""
        is_busy = self._writing is not None and not self._writing.done()
        is_due = time.monotonic() >= self._due_s and "state" in self._charts.latest
        if final or (is_due and not is_busy):
            whole = self._needs_rewriting
            self._needs_rewriting = False
            self._due_s = time.monotonic() + _APPEND_EVERY_S
            if entries := self._charts.state(whole):
                self._writing = self._disk.submit(self._write, entries, whole)

    def _write(self, entries: list[dict[str, Any]], whole: bool) -> None:
        added_bytes = self._shelf.write_chart_entries(entries, whole)
        self._stored_bytes = (added_bytes or 0) + (0 if whole else self._stored_bytes)
        self._needs_rewriting = added_bytes is None or self._stored_bytes > _MOST_BYTES


class ReplayedCharts:
    """The stored charts, and after them what a replay reports of later times."""

    def __init__(self, store: Store, names: Iterable[str]) -> None:
        self._shelves = {name: Shelf(store, name) for name in names}
        self._charts = {name: PackCharts() for name in self._shelves}
        for name, shelf in self._shelves.items():
            restore(self._charts[name], shelf)
        self._known_s = {name: charts.last_read_s for name, charts in self._charts.items()}

    def following(self, batches: Iterable[list[Report]]) -> Iterator[list[Report]]:
        for reports in batches:
            for pack, kind, payload in reports:
                if payload["time"] > self._known_s[pack]:
                    self._charts[pack].add(kind, payload)
            yield reports

    def save(self) -> None:
        for name, charts in self._charts.items():
            if charts.latest:
                self._shelves[name].write_chart_entries(charts.state(whole=True), replaces=True)
