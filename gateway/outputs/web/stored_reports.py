"""A pack's charts in; what they hold out again, as reports with some of their fields."""

from collections.abc import Iterator

import numpy as np

from gateway.core.monitor.payloads import Report
from gateway.outputs.web.chart_buffer import CELL_MEASURES, PackCharts
from gateway.outputs.web.status import Site
from gateway.outputs.web.trace import Values

_OF_HEALTH = "capacity_pct", "capacity_sigma_pct", "resistance_pct"


def reports_of(site: Site) -> Iterator[Report]:
    for name, charts in site.packs.items():
        days = site.days(name)
        yield from _states(name, charts)
        yield from _cells(name, charts)
        for day in days:
            figures = {key: value for key, value in day.items() if key in _OF_HEALTH}
            yield Report(name, "health", {"time": day["last_time"], **figures})
        for kind in ("health", "cells", "state"):
            if latest := charts.latest.get(kind):
                yield Report(name, kind, latest)
        yield from (Report(name, "events", event) for event in charts.events)
        yield from (Report(name, "days", day) for day in days)


def _states(name: str, charts: PackCharts) -> Iterator[Report]:
    columns = charts.states()
    time_s = columns.pop("times")
    is_earlier = time_s < charts.latest["state"]["time"]
    rows = _decimal(np.array([*columns.values()]).T[is_earlier])
    for at_s, row in zip(time_s[is_earlier].tolist(), rows, strict=True):
        yield Report(name, "state", {"time": at_s, **dict(zip(columns, row, strict=True))})


def _cells(name: str, charts: PackCharts) -> Iterator[Report]:
    time_s, _ = charts.cell_history(CELL_MEASURES[0])
    tables = {measure: _decimal(charts.cell_history(measure)[1]) for measure in CELL_MEASURES}
    for row in np.flatnonzero(time_s < charts.latest.get("cells", {}).get("time", np.inf)):
        cells = {measure: table[row] for measure, table in tables.items()}
        yield Report(name, "cells", {"time": time_s.item(row), **cells})


def _decimal(values: Values) -> list[list[float]]:
    """Without the digits that single precision adds."""
    rows: list[list[float]] = values.astype(str).astype(float).tolist()
    return rows
