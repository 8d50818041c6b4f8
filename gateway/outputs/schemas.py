"""The payloads' JSON schemas, with what each field means: python -m gateway.outputs.schemas DIR"""

import sys
from pathlib import Path
from typing import Any

import orjson
from pydantic import TypeAdapter

from gateway.core.monitor.payloads import PAYLOADS

_ANYWHERE = {
    "schema": "The version of the payloads.",
    "time": "Unix time; in a replay, the log's.",
    "seq": "Rises by one with each message on this topic.",
    "late": "Present when sent from the outbox, or by a replay.",
    "soc_pct": "The charge that the string can still give, as a share of what it can hold.",
    "soc_sigma_pct": "The standard deviation of soc_pct. The 95 % band is 1.96 times this.",
    "capacity_ah": "What the string holds from full to empty, with its cells balanced as they are.",
    "capacity_sigma_ah": "The standard deviation of capacity_ah.",
    "capacity_pct": "Health: capacity_ah over the rated capacity. Null until a model is learned.",
    "capacity_sigma_pct": "The standard deviation of capacity_pct.",
    "resistance_pct": "Against the pack's own first weeks, at a like temperature and SoC.",
    "times": "The Unix times of the arrays' entries.",
}
_OF_EVENT = {
    "event": "Its name, as in docs/events.md.",
    "phase": "Whether a condition starts or ends, or something happened once.",
    "severity": "An alarm needs action now, a warning needs a look, and info needs nothing.",
    "cell": "The cell that it is about, from 1.",
    "subject": "The message, bus or pack that it is about.",
    "text": "What was seen, for people to read.",
    "evidence": "The figures behind it, by name.",
    "carried": "With checkpoint_restored, the starts of the events that were still active.",
}
_OF_BUS = {
    "frames": "Received. A history's row and an MQTT message each count as one.",
    "missing": "Due, but never received.",
    "corrupt": "Received, but damaged or with an impossible value.",
    "duplicates": "Received a second time.",
    "dropped": "Lost on the gateway's own side, by where.",
    "causes": "The missing and corrupt ones, by the causes in docs/integrity.md.",
    "messages": "The same counts for each message.",
}
_BY_TYPE = {
    "State": {
        "soc_display_pct": "soc_pct in whole points.",
        "soc_min_pct": "The SoC of the lowest cell.",
        "soc_max_pct": "The SoC of the highest cell.",
        "bms_soc_pct": "The BMS's own figure, which never enters the estimate.",
        "voltage_v": "Of the pack.",
        "current_a": "Positive on discharge. Null while it is missing or distrusted.",
        "power_w": "Positive on discharge.",
        "current_offset_a": "What the sensor is estimated to read when no current flows.",
        "cell_min_v": "The lowest cell voltage.",
        "cell_max_v": "The highest cell voltage.",
        "temperature_c": "The mean of the sensors.",
        "energy_in_kwh": "The total that has gone in. It never falls.",
        "energy_out_kwh": "The total that has come out. It never falls.",
        "charge_in_ah": "The total that has gone in. It never falls.",
        "charge_out_ah": "The total that has come out. It never falls.",
        "cycles": "Equivalent full cycles: charge_out_ah over the rated capacity.",
        "quality": "degraded while a reading is missing or in doubt; stale while none arrives.",
        "basis": "The voltages that the estimate rests on.",
        "active_events": "The names of the events that hold.",
        "stationary": "It should always be heard.",
        "unmeasured": "Fields that are inferred, old or in doubt.",
    },
    "Cells": {
        "soc_pct": "Each cell's own SoC.",
        "voltage_v": "As last read.",
        "temperature_c": "Of the sensor that stands for the cell.",
        "r0_ohm": "The resistance that answers at once.",
        "r1_ohm": "The resistance of the fastest RC branch.",
        "tau1_s": "The time constant of that branch.",
    },
    "Smoothed": {
        "cell_soc_pct": "By time, then by cell.",
        "cell_soc_sigma_pct": "The standard deviations of cell_soc_pct.",
    },
    "Health": {
        "resistance_sigma_pct": "The standard deviation of resistance_pct.",
        "imbalance_ah": "How much the cells differ in the charge that would fill them.",
        "balancing_gain_ah": "The capacity that perfect balancing would add.",
        "balancing_gain_kwh": "The usable energy that perfect balancing would add.",
        "energy_kwh": "Until a cell reaches its lower limit, at the recent load and temperature.",
        "energy_sigma_kwh": "The standard deviation of energy_kwh.",
        "usable_kwh": "From full to the first cell's limit, at the usual load and temperature.",
        "usable_sigma_kwh": "The standard deviation of usable_kwh.",
        "time_to_empty_s": "To the reserve, at the mean load of the last 15 points of discharge.",
        "time_to_full_s": "At the last minute's current, without the taper at the end.",
        "time_since_full_s": "Since a full charge was last seen. Null until one is.",
        "discharge_limit_w": "The most for 10 s, within the limits of voltage and current.",
        "charge_limit_w": "The most for 10 s, within the limits of voltage and current.",
        "limiting_cell": "The cell that runs out first, from 1.",
        "cell_capacity_pct": "Each cell's capacity over the rated one.",
        "cell_capacity_sigma_pct": "The standard deviations of cell_capacity_pct.",
        "cell_resistance_pct": "Each cell's, against the mean cell's in the pack's first weeks.",
        "cell_resistance_sigma_pct": "The standard deviations of cell_resistance_pct.",
        "cell_self_discharge_pct_per_day": "The SoC that each cell loses beyond the median cell.",
        "learning": "What is known of the cells. Null for a bank.",
        "events": "Each active event, with its present figures.",
    },
    "Learning": {
        "source": "Where the cell model in use comes from.",
        "chemistry": "The family of the library that the cells are most like.",
        "seen_min_soc_pct": "The low end of the range that the model was learned over.",
        "seen_max_soc_pct": "The high end of that range.",
        "empty_sigma_pct": "The standard deviation of where empty lies.",
        "full_sigma_pct": "The standard deviation of where full lies.",
        "voltage_error_v": "The model's typical error in a cell's voltage.",
        "advice": "The use that would teach the gateway most.",
        "curve": "A cell's voltage at rest.",
    },
    "OcvCurve": {
        "soc_pct": "Where the curve is given.",
        "ocv_v": "As now known.",
        "ocv_sigma_v": "The standard deviations of ocv_v.",
        "start_ocv_v": "As assumed before any learning.",
    },
    "Day": {
        "date": "The local date, as 2027-01-31. A day may come in parts, which add up.",
        "first_time": "The Unix time of this part's first step.",
        "last_time": "The Unix time of its last step.",
        "seen_h": "The hours with readings. No other time is in any figure.",
        "energy_in_kwh": "At the terminals.",
        "energy_out_kwh": "At the terminals.",
        "stored_in_kwh": "The charge in, at the voltage that the cells have at rest.",
        "stored_out_kwh": "The charge out, at the voltage that the cells have at rest.",
        "charge_in_ah": "As counted.",
        "charge_out_ah": "As counted.",
        "peak_charge_a": "The largest charging current at a step, as a positive number.",
        "peak_discharge_a": "The largest discharging current at a step.",
        "soc_min_pct": "The pack's lowest SoC.",
        "soc_max_pct": "The pack's highest SoC.",
        "hours_by_soc": "In ten bins of 10 points, from empty.",
        "hours_by_temperature": "Below 0 degC, in five bins of 10 degrees, and above 50.",
        "weakest_cell": "The cell of the least capacity, from 1.",
        "weakest_cell_pct": "Its capacity over the rated one.",
    },
    "Event": _OF_EVENT,
    "EventBody": _OF_EVENT,
    "Bus": _OF_BUS,
    "MessageTotals": _OF_BUS,
}


def json_schema(kind: str) -> dict[str, Any]:
    """Raises KeyError for a field that is not described above."""
    schema = TypeAdapter(PAYLOADS[kind]).json_schema()
    for table in (schema, *schema.get("$defs", {}).values()):
        meanings = _ANYWHERE | _BY_TYPE.get(table["title"], {})
        for name, field in table["properties"].items():
            field["description"] = meanings[name]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


if __name__ == "__main__":
    for name in PAYLOADS:
        layout = orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE
        Path(sys.argv[1], f"{name}.json").write_bytes(
            orjson.dumps(json_schema(name), option=layout)
        )
