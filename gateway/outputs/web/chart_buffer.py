"""The newest reports and a bounded history of each pack, for the page and the HTML report."""

import math
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from typing import Any, TypedDict, cast

import numpy as np
from numpy.typing import ArrayLike

from gateway.core.arrays import Floats, Ints
from gateway.core.monitor.payloads import Bus, Cells, DayBody, Health, Quality, Report, State
from gateway.core.values.timing import DATED_FROM_S, LONG_SILENCE_S
from gateway.outputs.web.incidents import Incidents
from gateway.outputs.web.trace import Trace, Values, gaps_of

# The chronicle stores these columns by position: add new ones at the end.
STATE_COLUMNS = (
    "soc_pct",
    "soc_sigma_pct",
    "bms_soc_pct",
    "current_a",
    "cell_min_v",
    "cell_max_v",
    "capacity_ah",
    "capacity_sigma_ah",
    "energy_in_kwh",
    "energy_out_kwh",
    "charge_in_ah",
    "charge_out_ah",
    "breaks",  # A count of the silences so far, so that thinned rows still show them.
)
HINDSIGHT_COLUMNS = ("soc_pct", "soc_sigma_pct")
CELL_MEASURES = ("soc_pct", "voltage_v", "r0_ohm", "temperature_c", "capacity_pct")
_LIVE_ROWS = 4000
_RECORDING_ROWS = 12_000
# A large pack has a coarser history of its cells, so that it stays under 1 MB.
_LIVE_CELL_ROWS = 250
_RECORDING_CELL_ROWS = 400
_LEAST_CELL_ROWS = 40
_MOST_CELL_READINGS = 40_000
_STORED_EVERY_S = {"states": 120.0, "revised": 0.0, "cells": 3600.0}
_MOST_EVENTS = 500
_ROWS_AN_ENTRY = 50
_ROWS_TAKEN = 500
_RESUMED_AFTER_S = _STORED_EVERY_S["states"]


class PackOrBankState(State, total=False):
    packs: dict[str, Quality]


class Latest(TypedDict, total=False):
    state: PackOrBankState
    health: Health
    cells: Cells
    bus: Bus


class PackCharts:
    """A live pack's history is finest near the present; a recording's is even throughout."""

    def __init__(self, live: bool = True) -> None:
        self.latest: Latest = {}
        self.updated_s = -math.inf
        self.incidents = Incidents()
        self.day_parts: list[DayBody] = []
        self.events: deque[Any] = deque(maxlen=_MOST_EVENTS)
        self.qualities: Counter[str] = Counter()
        self.last_stored: Latest = {}
        """What was the latest when the history was last saved."""
        self._unstored_events = 0
        self._breaks = 0.0
        self._is_broken = True
        self.is_live = live
        self._undated_offset_s = 0.0
        rows = _LIVE_ROWS if live else _RECORDING_ROWS
        self._traces = {
            "states": _state_trace(rows, live),
            "revised": Trace(rows, live, len(HINDSIGHT_COLUMNS)),
            "smoothed": Trace(rows // 4, live, len(HINDSIGHT_COLUMNS)),
            "cells": Trace(_LIVE_CELL_ROWS if live else _RECORDING_CELL_ROWS, live),
        }

    @property
    def members(self) -> list[str]:
        """A bank's packs. A pack has none."""
        return list(self.latest.get("state", {}).get("packs", ()))

    def add(self, kind: str, payload: Any) -> None:
        if kind == "events":
            self.incidents.add(payload)
            self.events.append(payload)
            self._unstored_events += 1
            self._is_broken |= payload["event"] == "checkpoint_restored"
        elif kind == "days":
            self.day_parts.append(payload)
        elif kind in ("smoothed", "revised"):
            rows = np.array([payload[key] for key in HINDSIGHT_COLUMNS], float).T
            self._traces[kind].extend(self._placed(payload["times"]), rows)
        else:
            self.latest |= cast(Latest, {kind: payload})
        if kind == "state":
            self.updated_s = time.monotonic()
            self._follow_clock(payload["time"])
            self._add_state(payload)
        elif kind == "health" and "events" in payload:
            self.incidents.refresh(payload["events"], payload["time"])
        elif kind == "cells":
            now = self.cells_now()
            if np.isfinite(now[:, CELL_MEASURES.index("voltage_v")]).any():
                self._extend_cells(self._placed([payload["time"]]), now.reshape(1, -1))

    def _add_state(self, state: Any) -> None:
        trace = self._traces["states"]
        self.qualities[state["quality"]] += 1
        if state["quality"] == "stale":
            self._is_broken = True
            return
        placed_s = self._placed([state["time"]])
        if self._is_broken:
            self._is_broken = False
            self._breaks = float(np.nanmax(trace.values[:, -1], initial=0))
            self._breaks += placed_s.item() - trace.last_s > LONG_SILENCE_S
        trace.extend(placed_s, [[*(state.get(key) for key in STATE_COLUMNS[:-1]), self._breaks]])

    def gaps(self) -> Ints:
        """The rows of the states after which the pack was out of sight."""
        trace = self._traces["states"]
        return np.union1d(gaps_of(trace.time_s), np.flatnonzero(np.diff(trace.values[:, -1]) > 0))

    def _follow_clock(self, now_s: float) -> None:
        """While the clock is not set, the history goes on from where it ended."""
        last_s = self._traces["states"].last_s
        if self.is_live and now_s < DATED_FROM_S and now_s + self._undated_offset_s < last_s:
            self._undated_offset_s = last_s + _RESUMED_AFTER_S - now_s

    def _placed(self, time_s: ArrayLike) -> Floats:
        time_s = np.asarray(time_s, float)
        return np.where(time_s < DATED_FROM_S, time_s + self._undated_offset_s, time_s)

    def cells_now(self) -> Values:
        """(cell, measure)."""
        cells = self.latest.get("cells", {})
        health = self.latest.get("health", {})
        found: dict[str, Any] = {**cells, "capacity_pct": health.get("cell_capacity_pct", [])}
        now = np.full((len(cells.get("soc_pct", [])), len(CELL_MEASURES)), np.nan, np.float32)
        for column, measure in zip(now.T, CELL_MEASURES, strict=True):
            values = found.get(measure, [])[: len(column)]
            column[: len(values)] = values
        return now

    def cell_history(self, measure: str) -> tuple[Floats, Values]:
        """The times, and the values by time and cell."""
        cells = self._traces["cells"]
        return cells.time_s, cells.values[:, CELL_MEASURES.index(measure) :: len(CELL_MEASURES)]

    @property
    def last_read_s(self) -> float:
        return self._traces["states"].last_s

    def states(self) -> dict[str, Any]:
        return _columns(self._traces["states"], STATE_COLUMNS)

    def hindsight(self) -> dict[str, Any]:
        """The short windows stand in until a first revision."""
        return _columns(self._traces["revised"] or self._traces["smoothed"], HINDSIGHT_COLUMNS)

    def history(self, measures: Iterable[str]) -> dict[str, Any]:
        """What the charts draw, as columns."""
        cells = self._traces["cells"]
        return {
            "states": self.states(),
            "hindsight": self.hindsight(),
            "cells": {"times": cells.time_s}
            | {measure: self.cell_history(measure)[1].copy() for measure in measures},
        }

    def state(self, whole: bool) -> list[dict[str, Any]]:
        """Entries for the chronicle: of all the history, or of what is new since the last call."""
        incidents = [{"incident": incident} for incident in self.incidents.state(whole)]
        count = len(self.events) if whole else min(self._unstored_events, len(self.events))
        self._unstored_events = 0
        events = [{"event": event} for event in list(self.events)[len(self.events) - count :]]
        entries = [*self._row_entries(whole), *incidents, *events]
        latest = self.latest or self.last_stored
        return [*entries, {"latest": latest}] if entries and latest else entries

    def restore(self, entry: dict[str, Any]) -> None:
        if "incident" in entry:
            self.incidents.restore(entry["incident"])
        elif "event" in entry:
            self.events.append(entry["event"])
        elif "latest" in entry:
            self.last_stored = entry["latest"]
        elif entry["trace"] == "cells":
            self._extend_cells(entry["times"], np.array(entry["rows"], np.float32))
        else:
            self._traces[entry["trace"]].extend(entry["times"], entry["rows"])

    def stand_as_stored(self) -> None:
        """For a report on a state directory: all is as it was when the history was last saved."""
        self.latest = self.last_stored
        now_s = self.latest.get("state", {}).get("time", 0.0)
        for event in self.latest.get("health", {}).get("events", ()):
            self.incidents.add({**event, "time": now_s}, is_carried=True)

    def fill_in(self, time_s: Floats, columns: dict[str, Floats], margin_s: float) -> bool:
        """Takes the states that lie in its gaps, over `margin_s` from any row. True if any do."""
        held = self._traces["states"]
        is_new = time_s == np.maximum.accumulate(time_s)
        if max(held.last_s, time_s.max(initial=0)) >= DATED_FROM_S:
            is_new &= time_s >= DATED_FROM_S
        edges_s = np.r_[-np.inf, held.time_s, np.inf]
        after = held.time_s.searchsorted(time_s)
        is_new &= np.isin(after - 1, [-1, *self.gaps(), len(held) - 1])
        is_new &= (time_s > edges_s[after] + margin_s) & (time_s < edges_s[after + 1] - margin_s)
        if not is_new.any():
            return False
        states = _state_trace(_LIVE_ROWS, True)
        taken = 0
        new = np.flatnonzero(is_new)
        # A few at a time, since months of them at once would set the daemon's peak memory.
        for rows in np.split(new, np.flatnonzero(np.diff(after[new])) + 1):
            place = after.item(rows.item(0))
            states.extend(held.time_s[taken:place], held.values[taken:place])
            taken = place
            for some in np.array_split(rows, len(rows) // _ROWS_TAKEN + 1):
                unknown = np.full(len(some), np.nan)
                values = [columns[k][some] if k in columns else unknown for k in STATE_COLUMNS]
                states.extend(time_s[some], np.column_stack(values))
        states.extend(held.time_s[taken:], held.values[taken:])
        self._traces["states"] = states
        return True

    def _extend_cells(self, time_s: ArrayLike, rows: Values) -> None:
        cells = self._traces["cells"]
        cell_count = max(rows.shape[1] // len(CELL_MEASURES), 1)
        affordable = max(_MOST_CELL_READINGS // cell_count, _LEAST_CELL_ROWS)
        cells.most_rows = min(cells.most_rows, affordable)
        cells.extend(time_s, rows)

    def _row_entries(self, whole: bool) -> Iterator[dict[str, Any]]:
        for name, spacing_s in _STORED_EVERY_S.items():
            time_s, values = self._traces[name].state(spacing_s, whole)
            for first in range(0, len(time_s), _ROWS_AN_ENTRY):
                rows = slice(first, first + _ROWS_AN_ENTRY)
                yield {"trace": name, "times": time_s[rows], "rows": values[rows]}


def _state_trace(rows: int, live: bool) -> Trace:
    return Trace(rows, live, len(STATE_COLUMNS), STATE_COLUMNS.index("breaks"))


def _columns(trace: Trace, names: tuple[str, ...]) -> dict[str, Any]:
    return {"times": trace.time_s} | dict(zip(names, trace.values.T.copy(), strict=True))


class ChartBuffer:
    def __init__(self, packs: list[str]) -> None:
        self.packs = {name: PackCharts() for name in packs}
        self.broker_connected = False
        self.questions: list[str] = []
        """What the owner has yet to answer in the app's form."""

    def add(self, report: Report) -> None:
        self.packs[report.pack].add(report.kind, report.payload)
