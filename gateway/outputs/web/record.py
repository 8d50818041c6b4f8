"""A battery's days in; the page's totals, hours and health over time out."""

from collections.abc import Sequence
from typing import Any

from gateway.core import record as days_of
from gateway.core.monitor.payloads import TEMPERATURE_EDGES_C, DayBody
from gateway.outputs.web.wording import fade_in_words

_MOST_DAYS_LISTED = 62
_LISTED = "date", "seen_h", "energy_in_kwh", "energy_out_kwh", "soc_min_pct", "soc_max_pct"
_OF_HEALTH = "last_time", "capacity_pct", "capacity_sigma_pct"


def record(days: Sequence[DayBody]) -> dict[str, Any] | None:
    if not days:
        return None
    whole = days_of.total(days)
    rows: Sequence[Any] = days
    return {
        "days": [_listed(day) for day in days[::-1][:_MOST_DAYS_LISTED]],
        "months": [_listed(month) for month in days_of.months(days)[::-1]],
        "total": _listed(whole),
        "hours_by_soc": whole["hours_by_soc"],
        "hours_by_temperature": whole["hours_by_temperature"],
        "temperature_edges_c": TEMPERATURE_EDGES_C,
        "health": {key.replace("last_time", "times"): [d[key] for d in rows] for key in _OF_HEALTH},
        "fade": fade_in_words(days_of.fade(days)),
    }


def _listed(row: Any) -> dict[str, Any]:
    shown = {key: row[key] for key in (*_LISTED, *_OF_HEALTH[1:])}
    return shown | {"efficiency_pct": 100 * days_of.efficiency(row)}
