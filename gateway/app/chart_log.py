"""Keeps a pack's charts over restarts, in the `.chronicle` file."""

import time
from concurrent.futures import Executor, Future
from typing import Any

from gateway.core import log
from gateway.core.arrays import Floats
from gateway.core.values.interval import columns_of
from gateway.outputs.web.chart_buffer import PackCharts
from gateway.store.chronicle import Chronicle

# Each append rewrites a page of the card. A car's trip may be no longer than this.
_APPEND_EVERY_S = 600.0
# Several times what a chart buffer holds, so that rewriting adds little to the day's writes.
_MOST_BYTES = 4 * 2**20
_JOURNAL_MARGIN_S = 3600.0


class ChartLog:
    """Disk work runs on `disk`. A disk that fails costs only the page's history."""

    def __init__(self, charts: PackCharts, chronicle: Chronicle, disk: Executor) -> None:
        self._charts, self._chronicle, self._disk = charts, chronicle, disk
        self._saved_s, self._needs_rewriting, self._failing = time.monotonic(), False, False
        self._writing: Future[None] | None = None

    def resume(self, journal_rows: Floats | None = None) -> None:
        """The journal adds what the page never saw, such as a history that was replayed."""
        try:
            for entry in self._chronicle.read():
                self._charts.restore(entry)
        except OSError as error:
            log.warning("the page's history cannot be read", reason=str(error))
        self._charts.state(whole=False)  # All that is on the disk already.
        self._needs_rewriting = self._chronicle.is_outdated
        if journal_rows is None:
            return
        rows = columns_of(journal_rows)
        columns = {
            "soc_pct": (100 * rows.soc.clip(0, 1)).round(2),
            "soc_sigma_pct": (100 * rows.soc_sigma).round(2),
            "current_a": rows.current_a.round(3),
        }
        self._needs_rewriting |= self._charts.fill_in(
            rows.time_s.round(1), columns, _JOURNAL_MARGIN_S
        )

    def save(self, final: bool = False) -> None:
        """Does nothing until it is due, and the last write is done."""
        is_busy = self._writing is not None and not self._writing.done()
        if final or (time.monotonic() - self._saved_s >= _APPEND_EVERY_S and not is_busy):
            whole, self._needs_rewriting = self._needs_rewriting, False
            self._saved_s = time.monotonic()
            if entries := self._charts.state(whole):
                self._writing = self._disk.submit(self._write, entries, whole)

    def _write(self, entries: list[dict[str, Any]], whole: bool) -> None:
        try:
            size_bytes = (self._chronicle.rewrite if whole else self._chronicle.append)(entries)
        except OSError as error:
            if not self._failing:
                log.warning("the page's history cannot be saved", reason=str(error))
            self._failing = self._needs_rewriting = True
        else:
            self._failing, self._needs_rewriting = False, size_bytes > _MOST_BYTES
