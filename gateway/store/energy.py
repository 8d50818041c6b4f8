"""The totals of `state`, stored before they are published, so that they never fall.

Home Assistant takes a total that falls for a meter that was reset, and books all of it again.
"""

import math
from concurrent.futures import Executor, Future, wait
from pathlib import Path
from typing import Any

from gateway.core.monitor.payloads import TOTALS
from gateway.store.counters import COPIES, totals_file

_DECIMALS = 4
# Each write costs a page of the card. A short trip's totals still move, at first every second.
_SHORTEST_INTERVAL_S = 1.0
_LONGEST_INTERVAL_S = 60.0
_SHARE_OF_THE_RUN = 0.2
_PATIENCE_S = 2.0


class EnergyTotals:
    """Adds up what the pipeline's meter gains, since the meter itself goes back at a crash."""

    def __init__(self, folder: Path, pack: str, disk: Executor) -> None:
        self._file = totals_file(folder, pack)
        self._disk = disk
        self._stored = self._file.read()
        self._counted = dict.fromkeys(TOTALS, 0.0) | (self._stored or {})
        self._metered: dict[str, float] = {}
        self._writing: Future[None] | None = None
        self._began_s = self._due_s = math.nan
        self.problem: str | None = None

    @property
    def counted(self) -> dict[str, float]:
        return dict(self._counted)

    def meter_restarted(self) -> None:
        self._metered = {}

    def published(self, state: dict[str, Any], now_s: float, final: bool = False) -> dict[str, Any]:
        """The payload with the stored totals. The first and last of a run wait for the disk."""
        for key in TOTALS:
            if math.isfinite(value := state.get(key, math.nan)):
                # What the meter has gained in a replay was never published, and must be no jump.
                last = self._metered.get(key, value if self._stored else 0.0)
                self._counted[key] = round(self._counted[key] + max(value - last, 0), _DECIMALS)
                self._metered[key] = value
        if (is_first := math.isnan(self._began_s)) or final:
            self._began_s = now_s
            wait([self._store(now_s, COPIES)], _PATIENCE_S)
            if is_first and self._stored is None:
                self._stored = dict(self._counted)  # The checkpoint's, which is on the disk too.
        elif self._is_due(now_s):
            self._store(now_s, copies=1)
        return state | (self._stored or {})

    def _is_due(self, now_s: float) -> bool:
        is_busy = self._writing is not None and not self._writing.done()
        is_owed = self._counted != self._stored or self.problem is not None
        return now_s >= self._due_s and is_owed and not is_busy

    def _store(self, now_s: float, copies: int) -> Future[None]:
        interval_s = _SHARE_OF_THE_RUN * (now_s - self._began_s)
        self._due_s = now_s + min(max(interval_s, _SHORTEST_INTERVAL_S), _LONGEST_INTERVAL_S)
        self._writing = self._disk.submit(self._write, dict(self._counted), copies)
        return self._writing

    def _write(self, totals: dict[str, float], copies: int) -> None:
        if self._file.write(totals, copies):
            self._stored = totals
            self.problem = None
        else:
            self.problem = f"{self._file.path} cannot be written, so the energy totals stand still"
