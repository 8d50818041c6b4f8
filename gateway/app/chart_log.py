"""Keeps a pack's or a bank's charts over restarts."""

import time
from concurrent.futures import Executor, Future
from typing import Any

from gateway.core.arrays import Floats
from gateway.core.values.interval import columns_of
from gateway.outputs.web.chart_buffer import PackCharts
from gateway.store.shelf import Shelf

# Each append rewrites some pages of the card. A car's trip may be no longer than this.
_APPEND_EVERY_S = 600.0
# Several times what a chart buffer holds, so that rewriting adds little to the day's writes.
_MOST_BYTES = 2 * 2**20
_JOURNAL_MARGIN_S = 3600.0


class ChartLog:
    """Disk work runs on `disk`, as `resume` must. A failing disk costs only the charts."""

    def __init__(self, charts: PackCharts, shelf: Shelf, disk: Executor) -> None:
        self._charts = charts
        self._shelf = shelf
        self._disk = disk
        self._saved_s = time.monotonic()
        self._stored_bytes = 0
        self._needs_rewriting = False
        self._writing: Future[None] | None = None

    def resume(self, journal_rows: Floats | None = None) -> None:
        """The journal adds what the page never saw, such as a history that was replayed."""
        for entry in self._shelf.chart_entries():
            self._charts.restore(entry)
        self._charts.day_parts = self._shelf.days()
        self._stored_bytes = self._shelf.chart_bytes()
        self._charts.state(whole=False)  # All that is on the disk already.
        if journal_rows is None:
            return
        rows = columns_of(journal_rows)
        columns = {
            "soc_pct": (100 * rows.soc.clip(0, 1)).round(2),
            "soc_sigma_pct": (100 * rows.soc_sigma).round(2),
            "current_a": rows.current_a.round(3),
        }
        self._needs_rewriting = self._charts.fill_in(
            rows.time_s.round(1), columns, _JOURNAL_MARGIN_S
        )

    def save(self, final: bool = False) -> None:
        """Does nothing until it is due, and the last write is done."""
        is_busy = self._writing is not None and not self._writing.done()
        if final or (time.monotonic() - self._saved_s >= _APPEND_EVERY_S and not is_busy):
            whole = self._needs_rewriting
            self._needs_rewriting = False
            self._saved_s = time.monotonic()
            if entries := self._charts.state(whole):
                self._writing = self._disk.submit(self._write, entries, whole)

    def _write(self, entries: list[dict[str, Any]], whole: bool) -> None:
        added_bytes = self._shelf.write_chart_entries(entries, whole)
        self._stored_bytes = (added_bytes or 0) + (0 if whole else self._stored_bytes)
        self._needs_rewriting = added_bytes is None or self._stored_bytes > _MOST_BYTES
