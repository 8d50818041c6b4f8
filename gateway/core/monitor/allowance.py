"""How much current and power the pack may take and give."""

import math
from collections.abc import Collection
from typing import Literal

import numpy as np

from gateway.core.arrays import extremes
from gateway.core.estimation.health import pulse_limit
from gateway.core.monitor.view import View

Way = Literal["charge", "discharge"]
# A datasheet's full current holds only at mild temperatures, and is cut over about this span.
_TAPER_C = 10.0
_FORBIDDEN_BY = {
    "charge": {"voltage_high", "temperature_low", "temperature_high", "charging_cold"},
    "discharge": {"voltage_low", "temperature_low", "temperature_high"},
}


def configured_a(view: View, way: Way) -> float:
    """Infinite where the config gives no limit."""
    limits = view.pack.limits
    return (limits.charge_max_a if way == "charge" else limits.discharge_max_a) or math.inf


def stated_a(view: View, way: Way) -> float:
    """Infinite where the BMS states no limit."""
    stated = view.stated
    most_a = stated.charge_max_a if way == "charge" else stated.discharge_max_a
    by_power_a = _stated_w(view, way) / view.voltage_v if view.voltage_v > 0 else math.nan
    return min((each for each in (most_a, by_power_a) if each >= 0), default=math.inf)


def power_limit_w(view: View, way: Way, active_events: Collection[str]) -> float:
    """What it may do for 10 s: within the voltage limit, the temperatures and the current limits.

    The circuit alone would allow currents that melt a pack, so it is unknown without such a limit.
    """
    share = _share_by_temperature(view, way)
    if share <= 0 or not _FORBIDDEN_BY[way].isdisjoint(active_events):
        return 0.0
    bms_a = stated_a(view, way)
    most_a = min(share * configured_a(view, way), bms_a)
    if most_a == 0:
        return 0.0
    is_bounded = math.isfinite(bms_a if "bms_alarm" in active_events else most_a)
    is_measured = np.isfinite(view.wear.resistance).any() and math.isfinite(view.snapshot.current_a)
    if not (is_bounded and is_measured):
        return math.nan
    limits = view.pack.limits
    model = view.model
    if way == "charge":
        limit_v = limits.cell_max_v or model.voltage_max_v
    else:
        limit_v = limits.cell_min_v or model.voltage_min_v
    power_w = view.series * pulse_limit(view.estimate, limit_v, most_a, way == "charge")
    return float(np.fmin(power_w, _stated_w(view, way)))


def _stated_w(view: View, way: Way) -> float:
    return view.stated.charge_max_w if way == "charge" else view.stated.discharge_max_w


def _share_by_temperature(view: View, way: Way) -> float:
    """1 well inside the limits, falling to 0 at either. With no sensor, by what is assumed."""
    limits = view.pack.limits
    coldest_c, hottest_c = view.temperature_range_c
    if math.isnan(coldest_c + hottest_c):
        coldest_c, hottest_c = extremes(view.snapshot.sample.temperature_c)
    least_c = limits.temperature_min_c
    if way == "charge":
        least_c = max(least_c, limits.charge_min_c)
    margin_c = min(coldest_c - least_c, limits.temperature_max_c - hottest_c)
    return min(margin_c / _TAPER_C, 1.0)
