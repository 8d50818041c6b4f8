"""The JSON payloads. `outputs/schemas.py` says what each field means."""

import math
from typing import Annotated, Any, Literal, NamedTuple, NotRequired, get_args

import numpy as np
import orjson
from pydantic import GetPydanticSchema
from typing_extensions import TypedDict

from gateway.core.arrays import Floats
from gateway.core.values.events import Severity

SCHEMA = 1
Total = Literal["energy_in_kwh", "energy_out_kwh", "charge_in_ah", "charge_out_ah", "cycles"]
TOTALS: tuple[Total, ...] = get_args(Total)
"""The fields of `state` that only rise."""
SOC_BINS = 10
TEMPERATURE_EDGES_C = 0, 10, 20, 30, 40, 50
_SHOWN_WITHIN_PCT = 0.9


def _described_as(shape: Any) -> GetPydanticSchema:
    return GetPydanticSchema(lambda _, handler: handler(shape))


# Inside the program unknown is NaN; it leaves as null.
Number = Annotated[float, _described_as(float | None)]
Numbers = Annotated[Floats, _described_as(list[float | None])]
NumberRows = Annotated[Floats, _described_as(list[list[float | None]])]
Phase = Literal["start", "end", "once"]
Quality = Literal["ok", "degraded", "stale"]


class Envelope(TypedDict):
    schema: int
    time: float
    seq: int
    late: NotRequired[bool]


class StateBody(TypedDict):
    soc_pct: Number
    soc_sigma_pct: Number
    soc_display_pct: Number
    soc_min_pct: Number
    soc_max_pct: Number
    bms_soc_pct: Number
    voltage_v: Number
    current_a: Number
    power_w: Number
    current_offset_a: Number
    cell_min_v: Number
    cell_max_v: Number
    temperature_c: Number
    capacity_ah: Number
    capacity_sigma_ah: Number
    energy_in_kwh: float
    energy_out_kwh: float
    charge_in_ah: NotRequired[float]
    charge_out_ah: NotRequired[float]
    cycles: NotRequired[float]
    quality: Quality
    basis: Literal["cells", "lowest_and_highest", "pack_voltage"]
    active_events: list[str]
    stationary: NotRequired[bool]
    unmeasured: NotRequired[list[str]]


class BankStateBody(StateBody):
    packs: dict[str, Quality]


class State(Envelope, StateBody):
    """The pack as a whole. Current is positive on discharge."""


class CellsBody(TypedDict):
    soc_pct: Numbers
    soc_sigma_pct: Numbers
    voltage_v: Numbers
    temperature_c: Numbers
    r0_ohm: Numbers
    r1_ohm: Numbers
    tau1_s: Numbers


class Cells(Envelope, CellsBody):
    """One entry per cell, in string order."""


class SmoothedBody(TypedDict):
    times: Numbers
    soc_pct: Numbers
    soc_sigma_pct: Numbers
    cell_soc_pct: NumberRows
    cell_soc_sigma_pct: NumberRows


class Smoothed(Envelope, SmoothedBody):
    """One finished window. The cell arrays are by time, then by cell."""


class RevisedBody(TypedDict):
    times: Numbers
    soc_pct: Numbers
    soc_sigma_pct: Numbers


class Revised(Envelope, RevisedBody):
    """The pack's SoC over up to three days, smoothed with hindsight."""


class OcvCurve(TypedDict):
    """A cell's voltage at rest and 25 degC: as now known, and as assumed before any learning."""

    soc_pct: Numbers
    ocv_v: Numbers
    ocv_sigma_v: Numbers
    start_ocv_v: Numbers


class Learning(TypedDict):
    """What is known of the cells, and what would teach the gateway most."""

    source: Literal["library", "file", "learned"]
    chemistry: str | None
    seen_min_soc_pct: Number
    seen_max_soc_pct: Number
    empty_sigma_pct: Number
    full_sigma_pct: Number
    voltage_error_v: Number
    advice: str | None
    curve: NotRequired[OcvCurve]


class EventBody(TypedDict):
    """Cells are numbered from 1."""

    event: str
    phase: Phase
    severity: NotRequired[Severity]
    cell: int | None
    subject: str | None
    text: str
    evidence: dict[str, Number]


class HealthBody(TypedDict):
    capacity_pct: Number
    capacity_sigma_pct: Number
    resistance_pct: Number
    resistance_sigma_pct: Number
    imbalance_ah: Number
    balancing_gain_ah: Number
    balancing_gain_kwh: NotRequired[Number]
    energy_kwh: Number
    energy_sigma_kwh: Number
    usable_kwh: NotRequired[Number]
    usable_sigma_kwh: NotRequired[Number]
    time_to_empty_s: Number
    time_to_full_s: Number
    time_since_full_s: NotRequired[Number]
    discharge_limit_w: Number
    charge_limit_w: Number
    limiting_cell: int | None
    cell_capacity_pct: Numbers
    cell_capacity_sigma_pct: Numbers
    cell_resistance_pct: Numbers
    cell_resistance_sigma_pct: Numbers
    cell_self_discharge_pct_per_day: Numbers
    learning: NotRequired[Learning | None]
    events: NotRequired[list[EventBody]]


class Health(Envelope, HealthBody):
    """What the battery can still do, and how it has aged."""


class DayBody(TypedDict):
    date: str
    first_time: float
    last_time: float
    seen_h: float
    energy_in_kwh: float
    energy_out_kwh: float
    stored_in_kwh: float
    stored_out_kwh: float
    charge_in_ah: float
    charge_out_ah: float
    peak_charge_a: Number
    peak_discharge_a: Number
    soc_min_pct: Number
    soc_max_pct: Number
    hours_by_soc: list[float]
    hours_by_temperature: list[float]
    capacity_ah: Number
    capacity_sigma_ah: Number
    capacity_pct: Number
    capacity_sigma_pct: Number
    resistance_pct: Number
    weakest_cell: int | None
    weakest_cell_pct: Number


class Day(Envelope, DayBody):
    """One calendar day, sent when it ends and when the gateway stops."""


class MessageTotals(TypedDict):
    frames: int
    missing: int
    corrupt: int
    causes: dict[str, int]


class BusBody(TypedDict):
    frames: int
    missing: int
    corrupt: int
    duplicates: int
    dropped: dict[str, int]
    causes: dict[str, int]
    messages: dict[str, MessageTotals]


class Bus(Envelope, BusBody):
    """Totals since the gateway started, of the messages that the pack maps."""


class RestoredBody(EventBody):
    carried: NotRequired[list[EventBody]]


class Event(Envelope, RestoredBody):
    """Cells are numbered from 1."""


PAYLOADS: dict[str, Any] = {
    "state": State,
    "cells": Cells,
    "smoothed": Smoothed,
    "revised": Revised,
    "health": Health,
    "bus": Bus,
    "events": Event,
    "days": Day,
}


class Report(NamedTuple):
    pack: str
    kind: str
    payload: Any

    def topic(self, prefix: str) -> str:
        return f"{prefix}/{self.pack}/{self.kind}"


def has_soc_moved(sent: dict[str, Any], state: dict[str, Any]) -> bool:
    """So far that whoever holds the `state` that was last sent must have this one."""
    if math.isnan(sent["soc_pct"]) or math.isnan(state["soc_pct"]):
        return math.isnan(sent["soc_pct"]) != math.isnan(state["soc_pct"])
    return bool(abs(state["soc_pct"] - sent["soc_pct"]) > _SHOWN_WITHIN_PCT)


def to_json(value: Any) -> bytes:
    # orjson takes only arrays laid out row by row, and NumPy chooses a result's layout by its size.
    return orjson.dumps(value, default=np.ndarray.tolist, option=orjson.OPT_SERIALIZE_NUMPY)
