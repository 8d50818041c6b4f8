"""Reports in; the rows of five tables out, whose columns are the payloads' fields."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise, repeat
from typing import Any, Literal, get_args

import numpy as np

from gateway.core import record
from gateway.core.monitor import payloads
from gateway.core.monitor.payloads import SOC_BINS, TEMPERATURE_EDGES_C, Report, to_json

Table = Literal["state", "cells", "health", "events", "days"]
TABLES: tuple[Table, ...] = get_args(Table)
Row = tuple[Any, ...]
"""Unknown is None or NaN."""

_OF_HEALTH = [key for key in payloads.HealthBody.__annotations__ if key.startswith("cell_")]
_EDGES_C = "below", *TEMPERATURE_EDGES_C, "above"
_HOURS = {
    "hours_by_soc": [f"{a}_{b}_pct" for a, b in pairwise(range(0, 101, 100 // SOC_BINS))],
    "hours_by_temperature": [
        f"above_{a}_c" if b == "above" else f"{a}_{b}_c" for a, b in pairwise(_EDGES_C)
    ],
}
_NESTED = "schema", "late", "learning", "events", "carried", *_OF_HEALTH, *_HOURS
_FIELDS = {
    table: [key for key in payloads.PAYLOADS[table].__annotations__ if key not in _NESTED]
    for table in TABLES
}
_FIELDS["cells"] = [*payloads.CellsBody.__annotations__]
_FIELDS["days"] = [key for key in _FIELDS["days"] if key not in ("time", "seq")]

COLUMNS: dict[Table, list[str]] = {table: ["pack", *_FIELDS[table]] for table in TABLES}
COLUMNS["cells"] = ["pack", "time", "cell", *_FIELDS["cells"], *_OF_HEALTH]
COLUMNS["days"] += [f"{key}_{each}" for key, bins in _HOURS.items() for each in bins]
_TEXTS = (
    *("pack", "quality", "basis", "active_events", "unmeasured", "date"),
    *("event", "phase", "severity", "subject", "text", "evidence"),
)
_WHOLE_NUMBERS = "seq", "cell", "limiting_cell", "weakest_cell"


def type_of(column: str) -> type:
    if column in _TEXTS:
        return str
    return int if column in _WHOLE_NUMBERS else bool if column == "stationary" else float


def rows_of(
    reports: Iterable[Report], tables: Iterable[Table] = TABLES
) -> Iterator[tuple[Table, list[Row]]]:
    """A cell's row has the health that was last reported of it. The days come at the end."""
    wanted = {str(table): table for table in tables}
    health: dict[str, Mapping[str, Any]] = {}
    days: dict[str, list[Any]] = {}
    for pack, kind, payload in reports:
        if kind == "health":
            health[pack] = payload
        if kind not in wanted:
            continue
        if kind == "days":
            days.setdefault(pack, []).append(payload)
        elif kind == "cells":
            yield "cells", _cell_rows(pack, payload, health.get(pack, {}))
        else:
            yield wanted[kind], [(pack, *(_flat(payload.get(k)) for k in _FIELDS[wanted[kind]]))]
    for pack, parts in days.items():
        yield "days", [_day_row(pack, day) for day in record.whole_days(parts)]


def _cell_rows(pack: str, cells: Mapping[str, Any], health: Mapping[str, Any]) -> list[Row]:
    count = len(cells["soc_pct"])
    arrays = [cells.get(key, ()) for key in _FIELDS["cells"]]
    arrays += [health.get(key, ()) for key in _OF_HEALTH]
    columns = [np.array(each, float).tolist() + [None] * (count - len(each)) for each in arrays]
    return list(zip(repeat(pack), repeat(cells["time"]), range(1, count + 1), *columns))


def _day_row(pack: str, day: Mapping[str, Any]) -> Row:
    return pack, *(day[key] for key in _FIELDS["days"]), *(h for key in _HOURS for h in day[key])


def _flat(value: Any) -> Any:
    if isinstance(value, list):
        return " ".join(value)
    return to_json(value).decode() if isinstance(value, dict) else value
