"""A view in; a payload without its envelope out. `payloads.py` states their types."""

import math

import numpy as np

from gateway.core.arrays import Floats, extremes, mean_of_known
from gateway.core.model.rest import NO_CURRENT_C
from gateway.core.monitor import learning
from gateway.core.monitor.allowance import power_limit_w
from gateway.core.monitor.energy import Outlook
from gateway.core.monitor.meter import Meter
from gateway.core.monitor.payloads import (
    CellsBody,
    EventBody,
    HealthBody,
    Quality,
    RevisedBody,
    SmoothedBody,
    StateBody,
)
from gateway.core.monitor.view import View
from gateway.core.values.estimate import Smoothed, pack_series
from gateway.core.values.events import spec_of

_VOLTAGE_IS_FALSE = {"readings_frozen", "two_senders", "cell_sum_mismatch", "contactor_open"}


def state(view: View, meter: Meter, active_events: list[str]) -> StateBody:
    snapshot, estimate, _, drift, *_ = view.step
    pack = view.string
    _, _, lowest, highest, _ = estimate.ends
    unknown = math.nan if math.isnan(pack.soc) else 0.0
    return {
        "soc_pct": round(100 * pack.soc, 3),
        "soc_sigma_pct": round(100 * pack.soc_sigma, 3),
        "soc_display_pct": round(100 * pack.soc, 0),
        "soc_min_pct": round(100 * lowest.soc_after(drift), 3),
        "soc_max_pct": round(100 * highest.soc_after(drift), 3),
        "bms_soc_pct": round(snapshot.bms_soc_pct, 2),
        "voltage_v": round(view.voltage_v, 3),
        "current_a": round(snapshot.current_a, 3) + 0.0,
        "power_w": round(view.voltage_v * snapshot.current_a, 1) + 0.0,
        "current_offset_a": round(estimate.offset_a + unknown, 3),
        "cell_min_v": round(view.cell_range_v[0], 4),
        "cell_max_v": round(view.cell_range_v[1], 4),
        "temperature_c": round(view.seen.mean_sensor_c, 1),
        "capacity_ah": round(pack.capacity_ah, 3),
        "capacity_sigma_ah": round(view.capacity_sigma_ah, 3),
        "energy_in_kwh": round(meter.in_kwh, 4),
        "energy_out_kwh": round(meter.out_kwh, 4),
        "charge_in_ah": round(meter.in_ah, 4),
        "charge_out_ah": round(meter.out_ah, 4),
        "cycles": round(meter.cycles, 4),
        "quality": _quality(view, active_events),
        "basis": view.snapshot.basis,
        "active_events": active_events,
        "stationary": view.is_stationary,
        "unmeasured": _unmeasured(view, active_events),
    }


def cells(view: View) -> CellsBody:
    estimate = view.estimate
    circuit = view.estimate.properties.circuit
    return {
        "soc_pct": _by_cell(view, 100 * estimate.soc, 2),
        "soc_sigma_pct": _by_cell(view, 100 * estimate.soc_sigma, 2),
        "voltage_v": _by_cell(view, view.seen.cell_v, 4),
        "temperature_c": _by_cell(view, view.cell_c, 1),
        "r0_ohm": _by_cell(view, estimate.r0_ohm, 7),
        "r1_ohm": _by_cell(view, circuit.branch_r[0] / estimate.model.capacity_ah, 7),
        "tau1_s": _by_cell(view, circuit.branch_tau_s[0], 2),
    }


def revised(view: View, window: Smoothed, wall_offset_s: float, decimals: int = 2) -> RevisedBody:
    capacity = view.step.estimate.capacity_ah, view.step.estimate.own_capacity_sigma
    pack = pack_series(window.soc, window.soc_sigma, *capacity)
    return {
        "times": (window.time_s + wall_offset_s).round(2 * decimals - 3),
        "soc_pct": (100 * pack.soc).round(decimals),
        "soc_sigma_pct": (100 * pack.soc_sigma).round(decimals),
    }


def smoothed(view: View, window: Smoothed, wall_offset_s: float) -> SmoothedBody:
    return {
        **revised(view, window, wall_offset_s, 3),
        "cell_soc_pct": (100 * window.soc[:, : view.cells_shown]).round(2),
        "cell_soc_sigma_pct": (100 * window.soc_sigma[:, : view.cells_shown]).round(2),
    }


def health(
    view: View,
    meter: Meter,
    outlook: Outlook,
    resistance: tuple[float, float],
    events: list[EventBody],
) -> HealthBody:
    """`resistance` is over that of the first weeks, with its sigma."""
    estimate = view.estimate
    pack = view.string
    wear = view.wear
    known = estimate.known
    rated_ah = view.pack.model.capacity_ah
    emptiest = view.step.estimate.ends.emptiest.place
    least_room_ah, most_room_ah = extremes((1 - estimate.soc) * estimate.capacity_ah)
    load_a = math.nan if math.isnan(view.snapshot.current_a) else meter.recent_current_a
    active_events = [event["event"] for event in events]
    above_reserve_ah = (pack.soc - view.pack.limits.reserve_pct / 100) * pack.capacity_ah
    to_empty_s = meter.draw.time_left_s(min(above_reserve_ah, outlook.left_ah), load_a, rated_ah)
    to_full_s = 3600 * least_room_ah / -load_a if load_a < -NO_CURRENT_C * rated_ah else math.nan
    by_cells = 0.0 if view.snapshot.basis != "pack_voltage" else math.nan
    of_first_pct = 100 * resistance[0] / mean_of_known(wear.resistance)
    return {
        "capacity_pct": round(100 * view.health[0], 1),
        "capacity_sigma_pct": round(100 * view.health[1], 1),
        "resistance_pct": round(100 * resistance[0], 1),
        "resistance_sigma_pct": round(100 * resistance[1], 1),
        "imbalance_ah": round(most_room_ah - least_room_ah + by_cells, 3),
        "balancing_gain_ah": round(view.balancing_gain_ah, 3) + 0.0,
        "balancing_gain_kwh": round(outlook.balancing_gain_kwh + by_cells, 4),
        "energy_kwh": round(outlook.left_kwh, 4),
        "energy_sigma_kwh": round(outlook.left_sigma_kwh, 4),
        "usable_kwh": float(f"{outlook.usable_kwh:.3g}"),  # Each change is a row in a recorder.
        "usable_sigma_kwh": round(outlook.usable_sigma_kwh, 4),
        "time_to_empty_s": round(to_empty_s, 0),
        "time_to_full_s": round(to_full_s, 0),
        "time_since_full_s": round(meter.since_full_s, 0),
        "discharge_limit_w": round(power_limit_w(view, "discharge", active_events), 0),
        "charge_limit_w": round(power_limit_w(view, "charge", active_events), 0),
        "limiting_cell": emptiest + 1 if known.any() and view.snapshot.basis == "cells" else None,
        "cell_capacity_pct": _by_cell(view, 100 * wear.capacity, 1),
        "cell_capacity_sigma_pct": _by_cell(view, 100 * wear.capacity_sigma, 1),
        "cell_resistance_pct": _by_cell(view, of_first_pct * wear.resistance, 1),
        "cell_resistance_sigma_pct": _by_cell(view, of_first_pct * wear.resistance_sigma, 1),
        "cell_self_discharge_pct_per_day": _by_cell(view, 100 * view.leaks.soc_per_day, 2),
        "learning": learning.summary(view, meter),
        "events": events,
    }


def _by_cell(view: View, values: Floats, decimals: int) -> Floats:
    return np.where(view.step.estimate.known, values, np.nan)[: view.cells_shown].round(decimals)


def _unmeasured(view: View, active_events: list[str]) -> list[str]:
    """The sum of all the cells is a measurement. The mean of some, times their number, is not."""
    snapshot = view.snapshot
    fields = []
    has_voltage = snapshot.pack_v > 0 or (
        snapshot.basis == "cells" and view.seen.read_count == view.series
    )
    if not has_voltage or not _VOLTAGE_IS_FALSE.isdisjoint(active_events):
        fields.append("voltage_v")
    if not snapshot.temperatures_are_fresh or "readings_frozen" in active_events:
        fields.append("temperature_c")
    return fields


def _quality(view: View, active_events: list[str]) -> Quality:
    no_current = math.isnan(view.snapshot.current_a)
    no_voltage = math.isnan(view.seen.lowest_v)
    is_silent = view.snapshot.awake_s is None
    if is_silent or math.isnan(view.string.soc) or (no_current and no_voltage):
        return "stale"
    if no_current or view.seen.has_unread or any(spec_of(e).degrades for e in active_events):
        return "degraded"
    return "ok"
