"""Checks of how the battery is used. Each takes a view and yields verdicts."""

import math
import re
from collections.abc import Iterator

from gateway.core.model.rest import IDLE_C
from gateway.core.monitor.allowance import Way, configured_a, stated_a
from gateway.core.monitor.meter import Meter
from gateway.core.monitor.view import View
from gateway.core.values.findings import Verdict, with_hysteresis
from gateway.core.values.readings import Role

_RECOVERED_PCT = 3.0  # the estimate moves less than this by itself
_THAWED_C = 1.0  # many sensors report whole degrees
_GAIN_ERROR = 0.05  # between the charger's current sensor and the pack's
_MOST_ALARMS_NAMED = 5
_LONG_AGO_S = 7 * 86_400.0  # makers of LFP packs ask for a full charge about this often
_NEVER_FULL_CYCLES = 2.0
_WIDE_BAND_PCT = 8.0  # nearly the usual reserve
_LARGE_GAIN_PCT = 4.0  # less is within what the cells' SoCs are known to


def soc_low(view: View) -> Iterator[Verdict]:
    pack = view.string
    reserve_pct = view.pack.limits.reserve_pct
    soc_pct = 100 * pack.soc
    band_pct = 196 * pack.soc_sigma
    if not (soc_pct < reserve_pct or ("soc_low", None) in view.watched):
        return
    yield Verdict(
        "soc_low",
        with_hysteresis(soc_pct < reserve_pct, soc_pct > reserve_pct + _RECOVERED_PCT),
        f"The state of charge is {soc_pct:.0f} ± {band_pct:.0f} %, and the reserve is "
        f"{reserve_pct:g} %.",
        {"soc_pct": round(soc_pct, 1), "band_pct": round(band_pct, 1), "reserve_pct": reserve_pct},
    )


def full_charge_due(view: View, meter: Meter) -> Iterator[Verdict]:
    """A full charge leaves the SoC known to a point, and most BMSs balance only near the top."""
    pack = view.string
    band_pct = 196 * pack.soc_sigma
    gain_pct = 100 * view.balancing_gain_ah / pack.capacity_ah
    is_long_ago = meter.since_full_s > _LONG_AGO_S or (
        math.isnan(meter.since_full_s) and meter.cycles > _NEVER_FULL_CYCLES
    )
    if not (is_long_ago or ("full_charge_due", None) in view.watched):
        return
    gains = []
    if band_pct > _WIDE_BAND_PCT:
        gains.append(f"narrow the band of {band_pct:.0f} points")
    if gain_pct > _LARGE_GAIN_PCT:
        gains.append(f"let the cells balance, which would add {gain_pct:.0f} % to the capacity")
    is_needless = band_pct < _WIDE_BAND_PCT / 2 and not gain_pct > _LARGE_GAIN_PCT / 2
    yield Verdict(
        "full_charge_due",
        with_hysteresis(is_long_ago and bool(gains), not is_long_ago or is_needless),
        f"A full charge would {', and '.join(gains)}." if gains else "",
        {"band_pct": round(band_pct, 1), "gain_pct": round(max(0.0, gain_pct), 1)},
    )


def charging_cold(view: View) -> Iterator[Verdict]:
    coldest_c = view.temperature_range_c[0]
    least_c = view.pack.limits.charge_min_c
    if not (coldest_c < least_c or ("charging_cold", None) in view.watched):
        return
    charge_a = -view.snapshot.current_a
    idle_a = IDLE_C * view.pack.model.capacity_ah
    is_over = charge_a < idle_a / 2 or coldest_c >= least_c + _THAWED_C or _is_silent(view)
    yield Verdict(
        "charging_cold",
        with_hysteresis(charge_a > idle_a and coldest_c < least_c, is_over),
        f"{charge_a:.4g} A is going in at {coldest_c:.3g} °C, below the limit of {least_c:g} °C.",
        {"current_a": round(-charge_a, 2), "value_c": round(coldest_c, 1), "limit_c": least_c},
    )


def current_high(view: View) -> Iterator[Verdict]:
    current_a = view.snapshot.current_a
    way: Way = "charge" if current_a < 0 else "discharge"
    own_a = configured_a(view, way)
    bms_a = stated_a(view, way)
    limit_a = min(own_a, bms_a)
    allowed_a = (1 + _GAIN_ERROR) * limit_a + IDLE_C * view.pack.model.capacity_ah
    if not (abs(current_a) > allowed_a or ("current_high", None) in view.watched):
        return
    whose = "the BMS's" if bms_a < own_a else "the"
    yield Verdict(
        "current_high",
        None if math.isnan(current_a) and not _is_silent(view) else abs(current_a) > allowed_a,
        f"The {way} current is {abs(current_a):.4g} A, against {whose} limit of {limit_a:.4g} A.",
        {"current_a": round(current_a, 2), "limit_a": round(limit_a, 2)},
    )


def bms_alarm(view: View) -> Iterator[Verdict]:
    """A BMS may switch off for its alarm, so silence does not end one."""
    indices = view.snapshot.bms_alarms
    if not indices:
        if ("bms_alarm", None) in view.watched:
            yield Verdict("bms_alarm", None if _is_silent(view) else False)
        return
    sensors = view.pack.sensors[Role.BMS_ALARM]
    names = list(dict.fromkeys(_in_words(sensors[index].name) for index in indices))
    more = " and more" if len(names) > _MOST_ALARMS_NAMED else ""
    text = f"The BMS reports: {', '.join(names[:_MOST_ALARMS_NAMED])}{more}."
    yield Verdict("bms_alarm", True, text, {"alarms": len(names)})


def pack_silent(view: View) -> Iterator[Verdict]:
    text = "No readings arrive from this pack. If it is meant to sleep, set stationary = false."
    is_silent = _is_silent(view)
    if not (is_silent or ("pack_silent", None) in view.watched):
        return
    is_declared_mobile = view.pack.stationary is False
    holds = with_hysteresis(is_silent and view.is_stationary, not is_silent or is_declared_mobile)
    yield Verdict("pack_silent", holds, text)


def _is_silent(view: View) -> bool:
    return view.snapshot.awake_s is None


def _in_words(name: str) -> str:
    """`Alarm_OverTemperature` and `N/1/battery/2/Alarms/OverTemperature#value` give the same."""
    last = re.split("[/#]", re.sub("(#value|/state)$", "", name))[-1]
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", last)
    told = [word.lower() for word in words if word.lower() != "alarm"]
    return " ".join(told) or last
