"""The entities of a battery's device, by the key that ends their unique IDs."""

from typing import Any, NamedTuple, get_args

from gateway.core.values.events import Severity
from gateway.outputs.home_assistant.summary import STATUSES, SUMMARY
from gateway.outputs.web.wording import BAND_SIGMAS

Entity = dict[str, Any]
_LONGEST_STATE = 255
_DIAGNOSTIC = {"entity_category": "diagnostic"}
_DISABLED = {"enabled_by_default": False}
_TOTAL = "total_increasing"


class _Figure(NamedTuple):
    topic: str
    field: str
    name: str
    unit: str | None
    device_class: str | None
    decimals: int
    state_class: str = "measurement"
    factor: float = 1.0


_SECOND_H = 1 / 3600
_SECOND_D = 1 / 86_400
# A key ends an entity's unique ID, so it must stay whichever field the entity shows.
_FIGURES = {
    "soc_display_pct": _Figure(SUMMARY, "soc_pct", "State of charge", "%", "battery", 0),
    "soc_band_pct": _Figure(
        SUMMARY, "soc_sigma_pct", "State of charge band", "%", None, 1, factor=BAND_SIGMAS
    ),
    "voltage_v": _Figure(SUMMARY, "voltage_v", "Voltage", "V", "voltage", 1),
    "current_a": _Figure(SUMMARY, "current_a", "Current", "A", "current", 1),
    "power_w": _Figure(SUMMARY, "power_w", "Power", "W", "power", 0),
    "temperature_c": _Figure(SUMMARY, "temperature_c", "Temperature", "°C", "temperature", 1),
    "cell_min_v": _Figure(SUMMARY, "cell_min_v", "Lowest cell", "V", "voltage", 3),
    "cell_max_v": _Figure(SUMMARY, "cell_max_v", "Highest cell", "V", "voltage", 3),
    "capacity_ah": _Figure(SUMMARY, "capacity_ah", "Capacity", "Ah", None, 1),
    "energy_in_kwh": _Figure(SUMMARY, "energy_in_kwh", "Energy in", "kWh", "energy", 2, _TOTAL),
    "energy_out_kwh": _Figure(SUMMARY, "energy_out_kwh", "Energy out", "kWh", "energy", 2, _TOTAL),
    "charge_in_ah": _Figure(SUMMARY, "charge_in_ah", "Charge in", "Ah", None, 1, _TOTAL),
    "charge_out_ah": _Figure(SUMMARY, "charge_out_ah", "Charge out", "Ah", None, 1, _TOTAL),
    "cycles": _Figure(SUMMARY, "cycles", "Cycles", None, None, 1, _TOTAL),
    "energy_kwh": _Figure("health", "energy_kwh", "Remaining energy", "kWh", "energy_storage", 2),
    "capacity_pct": _Figure("health", "capacity_pct", "Health", "%", None, 0),
    "capacity_band_pct": _Figure(
        "health", "capacity_sigma_pct", "Health band", "%", None, 0, factor=BAND_SIGMAS
    ),
    "usable_kwh": _Figure("health", "usable_kwh", "Usable energy", "kWh", "energy_storage", 2),
    "time_to_empty_h": _Figure(
        "health", "time_to_empty_s", "Hours to empty", "h", "duration", 1, factor=_SECOND_H
    ),
    "time_to_full_h": _Figure(
        "health", "time_to_full_s", "Hours to full", "h", "duration", 1, factor=_SECOND_H
    ),
    "time_since_full_d": _Figure(
        "health",
        "time_since_full_s",
        "Days since full charge",
        "d",
        "duration",
        1,
        factor=_SECOND_D,
    ),
}
_OF_PRESENT_CHARGE = ("soc_display_pct", "soc_band_pct", "energy_kwh")


def entities(base: str, cell_count: int, is_bank: bool) -> dict[str, Entity]:
    """`base` is the start of the battery's topics."""
    found = {key: _sensor(base, figure, _value(figure)) for key, figure in _FIGURES.items()}
    for key in ("charge_in_ah", "charge_out_ah"):
        found[key] |= _DISABLED
    for key in _OF_PRESENT_CHARGE:
        found[key] |= _unless_stale(base)
    return found | _condition(base) | ({} if is_bank else _of_cells(base, cell_count))


def while_online(base: str) -> Entity:
    return {"availability": [{"topic": f"{base}/status"}]}


def _unless_stale(base: str) -> Entity:
    """A parked car keeps its charge. A stationary pack that is not heard may be under any load."""
    is_unknown = "value_json.quality == 'stale' and value_json.stationary is true"
    is_fresh = {
        "topic": f"{base}/{SUMMARY}",
        "value_template": _template(f"'offline' if {is_unknown} else 'online'"),
    }
    return {
        "availability": [*while_online(base)["availability"], is_fresh],
        "availability_mode": "all",
    }


def _condition(base: str) -> dict[str, Entity]:
    status = _field("status")
    reason = _field("reason")
    is_problem = f"('ON' if {status} in ('warning', 'alarm') else 'OFF')"
    event = (
        "{'event_type': 'over' if value_json.phase == 'end' else value_json.severity, "
        "'event': value_json.event, 'cell': value_json.cell, 'text': value_json.text} | tojson"
    )
    return {
        "problem": _entity("binary_sensor", "Problem", f"{base}/{SUMMARY}", is_problem)
        | {
            "device_class": "problem",
            "json_attributes_topic": f"{base}/{SUMMARY}",
            "json_attributes_template": _template(
                f"{{'status': {status}, 'reason': {reason}}} | tojson"
            ),
        },
        "status": _entity("sensor", "Status", f"{base}/{SUMMARY}", status)
        | {"device_class": "enum", "options": STATUSES, "icon": "mdi:battery-heart-variant"},
        "reason": _entity(
            "sensor",
            "Reason",
            f"{base}/{SUMMARY}",
            f"({reason} | truncate({_LONGEST_STATE}, leeway=0))",
        )
        | {"icon": "mdi:message-text-outline"},
        "event": _entity("event", "Event", f"{base}/events", event)
        | {"event_types": [*get_args(Severity), "over"]},
    }


def _of_cells(base: str, cell_count: int) -> dict[str, Entity]:
    advice = "((value_json.learning or {}).get('advice') or 'nothing more')"
    found = {
        "weakest_cell": _entity(
            "sensor", "Weakest cell", f"{base}/{SUMMARY}", _field("weakest_cell")
        )
        | {"icon": "mdi:battery-alert-variant-outline"},
        "advice": _entity("sensor", "Would learn most from", f"{base}/health", advice)
        | {"icon": "mdi:school-outline"}
        | _DIAGNOSTIC,
    }
    for cell in range(cell_count):
        for figure in (
            _Figure("cells", "voltage_v", f"Cell {cell + 1} voltage", "V", "voltage", 3),
            _Figure("cells", "soc_pct", f"Cell {cell + 1} state of charge", "%", None, 1),
        ):
            entity = _sensor(base, figure, f"value_json.{figure.field}[{cell}]")
            if figure.field == "soc_pct":
                entity |= _unless_stale(base)
            found[f"cell_{cell + 1}_{figure.field}"] = entity | _DISABLED | _DIAGNOSTIC
    return found


def _sensor(base: str, figure: _Figure, value: str) -> Entity:
    stated = {"unit_of_measurement": figure.unit, "device_class": figure.device_class}
    return (
        _entity("sensor", figure.name, f"{base}/{figure.topic}", value)
        | {key: text for key, text in stated.items() if text}
        | {"state_class": figure.state_class, "suggested_display_precision": figure.decimals}
    )


def _entity(platform: str, name: str, topic: str, value: str) -> Entity:
    # A message from the outbox is history, and Home Assistant ignores an empty value.
    template = _template(f"'' if value_json.late is defined else {value}")
    return {"platform": platform, "name": name, "state_topic": topic, "value_template": template}


def _field(name: str) -> str:
    return f"value_json.{name}"


def _value(figure: _Figure) -> str:
    field = _field(figure.field)
    if figure.factor == 1:
        return field
    decimals = 2 if figure.decimals else 0  # Each change is a row in the recorder.
    return f"(({field} * {figure.factor:.6g}) | round({decimals}) if {field} is number else None)"


def _template(expression: str) -> str:
    return f"{{{{ {expression} }}}}"
