"""The newest reports and a bounded history of each pack, for the page and the HTML report."""

import math
import time
from collections import deque
from typing import Any, Generic, TypeVar

import numpy as np

from gateway.monitor.payloads import Report

CELL_MEASURES = ("soc_pct", "voltage_v", "r0_ohm", "temperature_c")
_MOST_EVENTS = 200
# A large pack has a coarser history of its cells, so that it stays under 1 MB.
_MOST_CELL_POINTS, _MOST_CELL_READINGS = 300, 60_000
Point = TypeVar("Point")


class Trace(Generic[Point]):
    """When full it halves its resolution, until it spans `span_s`; from then on it rolls."""

    def __init__(self, most_points: int, span_s: float) -> None:
        self.points: list[tuple[float, Point]] = []
        self.most_points, self._span_s, self._spacing_s = most_points, span_s, 0.0

    def add(self, time_s: float, point: Point) -> None:
        points = self.points
        while points and points[-1][0] > time_s:  # The wall clock was set back.
            points.pop()
        if len(points) > 1 and points[-1][0] - points[-2][0] < self._spacing_s:
            points.pop()
        points.append((time_s, point))
        while time_s - points[0][0] > self._span_s:
            del points[0]
        if len(points) > self.most_points:
            self.points = points[::2]
            self._spacing_s = (time_s - points[0][0]) / len(self.points)


class PackBoard:
    def __init__(self, span_s: float) -> None:
        self.latest: dict[str, Any] = {}
        self.updated_s = -math.inf
        self.events: deque[Any] = deque(maxlen=_MOST_EVENTS)
        self.active: dict[tuple[Any, ...], Any] = {}
        self.states: Trace[list[float | None]] = Trace(600, span_s)
        self.smoothed: Trace[float | None] = Trace(600, span_s)
        self.cells: Trace[Any] = Trace(_MOST_CELL_POINTS, span_s)

    def add(self, kind: str, payload: Any) -> None:
        time_s = payload["time"]
        if kind == "events":
            self.events.appendleft(payload)
            key = payload["event"], payload["subject"], payload["cell"]
            self.active.pop(key, None)
            if payload["phase"] == "start":
                self.active[key] = payload
        elif kind == "smoothed":
            for at_s, soc_pct in zip(payload["times"], payload["soc_pct"], strict=True):
                self.smoothed.add(float(at_s), soc_pct)
        else:
            self.latest[kind] = payload
        if kind == "state":
            self.updated_s = time.monotonic()
            keys = (
                "soc_pct",
                "soc_sigma_pct",
                "bms_soc_pct",
                "current_a",
                "cell_min_v",
                "cell_max_v",
            )
            self.states.add(time_s, [payload[key] for key in keys])
        elif kind == "cells":
            cell_count = max(len(payload["soc_pct"]), 1)
            self.cells.most_points = min(_MOST_CELL_POINTS, _MOST_CELL_READINGS // cell_count)
            self.cells.add(
                time_s, np.array([payload[key] for key in CELL_MEASURES], dtype=np.float32)
            )

    def summary(self) -> dict[str, Any]:
        return {
            **self.latest,
            "age_s": time.monotonic() - self.updated_s,
            "events": list(self.events),
            "active": list(self.active.values()),
            "history": [[time_s, *point] for time_s, point in self.states.points],
            "smoothed": self.smoothed.points,
        }

    def cell_history(self, cell: int) -> list[list[Any]]:
        return [
            [time_s, *point[:, cell]]
            for time_s, point in self.cells.points
            if cell < point.shape[1]
        ]


class Board:
    def __init__(self, packs: list[str], span_s: float = 86_400.0) -> None:
        self.packs = {name: PackBoard(span_s) for name in packs}
        self.broker_connected = False

    def add(self, report: Report) -> None:
        self.packs[report.pack].add(report.kind, report.payload)
