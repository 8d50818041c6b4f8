"""A bank's packs in; its `state` and `health` out, with the same fields as a pack's."""

import math
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from gateway.core.bank.member import Member
from gateway.core.model.rest import NO_CURRENT_C
from gateway.core.monitor.loads import Draw
from gateway.core.monitor.payloads import BankStateBody, EventBody, HealthBody
from gateway.core.values.description import Basis
from gateway.core.values.events import spec_of

_Wear = Literal["capacity_pct", "capacity_sigma_pct", "resistance_pct", "resistance_sigma_pct"]
_Summed = Literal["balancing_gain_kwh", "usable_kwh", "usable_sigma_kwh"]
_BASES: tuple[Basis, ...] = ("pack_voltage", "lowest_and_highest", "cells")
_NO_CELLS = np.empty(0)
_BAND_SIGMAS = 1.96


def weighted(members: Sequence[Member], values: Iterable[float]) -> float:
    """The mean by capacity, of the values that are known."""
    known = [(m.capacity_ah, v) for m, v in zip(members, values, strict=True) if math.isfinite(v)]
    return sum(c * v for c, v in known) / sum(c for c, _ in known) if known else math.nan


def _mean(
    members: Sequence[Member], key: Literal["voltage_v", "bms_soc_pct", "temperature_c"]
) -> float:
    return weighted(members, (member.state[key] for member in members))


def _known(values: Iterable[float]) -> list[float]:
    return [value for value in values if math.isfinite(value)] or [math.nan]


def connected(members: Sequence[Member]) -> list[Member]:
    """Those that are not known to be cut off."""
    return [member for member in members if member.is_connected] or list(members)


def counted(members: Sequence[Member]) -> list[Member]:
    """Those whose charge the bank can count on. With none heard, their last figures stand."""
    return [member for member in connected(members) if member.is_live] or connected(members)


def mean_voltage_v(members: Sequence[Member]) -> float:
    return _mean([member for member in counted(members) if member.is_live], "voltage_v")


def soc(members: Sequence[Member]) -> tuple[float, float]:
    """The SoC and its sigma, in %. The band also holds it if a silent pack is connected."""
    soc_pct, sigma_pct = _joint_soc(counted(members))
    all_pct, all_sigma_pct = _joint_soc(connected(members))
    return soc_pct, max(sigma_pct, all_sigma_pct + abs(all_pct - soc_pct) / _BAND_SIGMAS)


def _joint_soc(members: Sequence[Member]) -> tuple[float, float]:
    """The packs share a cell type, a voltage curve and a history, so they err alike.

    So their sigmas are averaged, not their variances. Doubt about the capacities adds where the
    SoCs differ.
    """
    soc_pct = weighted(members, (m.soc_pct for m in members))
    own_pct = weighted(members, (m.soc_sigma_pct for m in members))
    by_weights_pct = weighted(
        members, (abs(m.soc_pct - soc_pct) * m.capacity_sigma_ah / m.capacity_ah for m in members)
    )
    return soc_pct, math.hypot(own_pct, by_weights_pct)


def state(
    members: Sequence[Member],
    current_a: float,
    power_w: float,
    totals: dict[str, float],
    events: list[str],
) -> BankStateBody:
    live = [member for member in members if member.is_live]
    giving = counted(members)
    soc_pct, sigma_pct = soc(members)
    is_sound = all(m.quality == "ok" for m in members) and not any(
        spec_of(event).degrades for event in events
    )
    bases = [m.state["basis"] for m in members if m.has_reported]
    unmeasured = {field for member in giving for field in member.state.get("unmeasured", ())}
    is_heard = any(member.is_live for member in giving)
    return {
        "soc_pct": round(soc_pct, 3),
        "soc_sigma_pct": round(sigma_pct, 3),
        "soc_display_pct": round(soc_pct, 0),
        "soc_min_pct": min(_known(m.state["soc_min_pct"] for m in live)),
        "soc_max_pct": max(_known(m.state["soc_max_pct"] for m in live)),
        "bms_soc_pct": round(_mean([m for m in giving if m.is_live], "bms_soc_pct"), 2),
        "voltage_v": round(mean_voltage_v(members), 3),
        "current_a": round(current_a, 3) + 0.0,
        "power_w": round(power_w, 1) + 0.0,
        "current_offset_a": round(sum(_known(m.state["current_offset_a"] for m in live)), 3),
        "cell_min_v": min(_known(m.state["cell_min_v"] for m in live)),
        "cell_max_v": max(_known(m.state["cell_max_v"] for m in live)),
        "temperature_c": round(_mean(live, "temperature_c"), 1),
        "capacity_ah": round(sum(m.capacity_ah for m in giving), 3),
        "capacity_sigma_ah": round(sum(m.capacity_sigma_ah for m in giving), 3),
        "energy_in_kwh": round(totals["energy_in_kwh"], 4),
        "energy_out_kwh": round(totals["energy_out_kwh"], 4),
        "charge_in_ah": round(totals["charge_in_ah"], 4),
        "charge_out_ah": round(totals["charge_out_ah"], 4),
        "cycles": round(totals["charge_out_ah"] / sum(m.rated_ah for m in members), 4),
        "quality": "ok" if is_sound else "degraded" if is_heard else "stale",
        "basis": next((basis for basis in _BASES if basis in bases), _BASES[0]),
        "active_events": events,
        "stationary": any(member.state.get("stationary") for member in members),
        "unmeasured": sorted(unmeasured),
        "packs": {member.name: member.quality for member in members},
    }


def health(
    members: Sequence[Member],
    load_a: float,
    draw: Draw,
    reserve_pct: float,
    events: list[EventBody],
) -> HealthBody:
    """`load_a` is the recent current."""
    rated_ah = sum(member.rated_ah for member in members)
    soc_pct, _ = soc(members)

    def of_rated(key: _Wear) -> float:
        """Unknown unless it is known of every pack."""
        return round(sum(member.rated_ah * member.health[key] for member in members) / rated_ah, 1)

    def summed(key: _Summed) -> float:
        return round(sum(member.health.get(key, math.nan) for member in giving), 4)

    giving = counted(members)
    capacity_ah = sum(member.capacity_ah for member in giving)
    above_reserve_ah = (soc_pct - reserve_pct) / 100 * capacity_ah
    room_as = 36 * (100 - soc_pct) * capacity_ah
    idle_a = NO_CURRENT_C * rated_ah
    energy_kwh, energy_sigma_kwh = _energy_kwh(members)
    return {
        "capacity_pct": of_rated("capacity_pct"),
        "capacity_sigma_pct": of_rated("capacity_sigma_pct"),
        "resistance_pct": of_rated("resistance_pct"),
        "resistance_sigma_pct": of_rated("resistance_sigma_pct"),
        "imbalance_ah": math.nan,
        "balancing_gain_ah": round(sum(_known(m.health["balancing_gain_ah"] for m in members)), 3),
        "balancing_gain_kwh": summed("balancing_gain_kwh"),
        "usable_kwh": summed("usable_kwh"),
        "usable_sigma_kwh": summed("usable_sigma_kwh"),
        "energy_kwh": round(energy_kwh, 4),
        "energy_sigma_kwh": round(energy_sigma_kwh, 4),
        "time_to_empty_s": round(draw.time_left_s(above_reserve_ah, load_a, rated_ah), 0),
        "time_to_full_s": round(room_as / -load_a if load_a < -idle_a else math.nan, 0),
        "time_since_full_s": float(
            np.max([member.health.get("time_since_full_s", math.nan) for member in members])
        ),
        "discharge_limit_w": _limit_w(giving, "discharge_limit_w"),
        "charge_limit_w": _limit_w(giving, "charge_limit_w"),
        "limiting_cell": None,
        "cell_capacity_pct": _NO_CELLS,
        "cell_capacity_sigma_pct": _NO_CELLS,
        "cell_resistance_pct": _NO_CELLS,
        "cell_resistance_sigma_pct": _NO_CELLS,
        "cell_self_discharge_pct_per_day": _NO_CELLS,
        "learning": None,
        "events": events,
    }


def _limit_w(
    members: Sequence[Member], key: Literal["discharge_limit_w", "charge_limit_w"]
) -> float:
    """Nothing steers the current between the packs, so the first to reach its own limit sets it.

    Each takes its share by capacity. One that may do nothing settles it, whatever the others may.
    """
    capacity_ah = sum(member.capacity_ah for member in members)
    limits_w = [m.health[key] * capacity_ah / m.capacity_ah for m in members if m.is_live]
    return 0.0 if 0 in limits_w else round(float(np.min(limits_w or [math.nan])), 0)


def _energy_kwh(members: Sequence[Member]) -> tuple[float, float]:
    """With its sigma, whose band also holds what the silent packs have, if they are connected."""
    giving = counted(members)
    silent = [member for member in connected(members) if member not in giving]
    silent_kwh = sum(m.capacity_ah * m.soc_pct * mean_voltage_v(members) / 1e5 for m in silent)
    sigma_kwh = (
        sum(member.health["energy_sigma_kwh"] for member in giving) + silent_kwh / _BAND_SIGMAS
    )
    return sum(member.health["energy_kwh"] for member in giving), sigma_kwh
