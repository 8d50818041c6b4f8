"""Home Assistant's device discovery: one device a pack."""

import hashlib
import re
from importlib.metadata import version
from typing import Any, NamedTuple

from gateway.settings.config import Mqtt


class _Sensor(NamedTuple):
    topic: str
    key: str
    name: str
    unit: str
    device_class: str | None
    decimals: int
    state_class: str = "measurement"


_SENSORS = (
    _Sensor("state", "soc_display_pct", "State of charge", "%", "battery", 0),
    _Sensor("state", "soc_sigma_pct", "State of charge uncertainty", "%", None, 1),
    _Sensor("state", "voltage_v", "Voltage", "V", "voltage", 1),
    _Sensor("state", "current_a", "Current", "A", "current", 1),
    _Sensor("state", "power_w", "Power", "W", "power", 0),
    _Sensor("state", "temperature_c", "Temperature", "°C", "temperature", 1),
    _Sensor("state", "cell_min_v", "Lowest cell", "V", "voltage", 3),
    _Sensor("state", "cell_max_v", "Highest cell", "V", "voltage", 3),
    _Sensor("state", "capacity_ah", "Capacity", "Ah", None, 1),
    _Sensor("state", "energy_in_kwh", "Energy in", "kWh", "energy", 2, "total_increasing"),
    _Sensor("state", "energy_out_kwh", "Energy out", "kWh", "energy", 2, "total_increasing"),
    _Sensor("health", "energy_kwh", "Remaining energy", "kWh", "energy_storage", 2),
    _Sensor("health", "time_to_empty_s", "Time to empty", "s", "duration", 0),
    _Sensor("health", "time_to_full_s", "Time to full", "s", "duration", 0),
)


def _unless_late(expression: str) -> str:
    """A message from the outbox is history; Home Assistant ignores an empty value."""
    return f"{{{{ '' if value_json.late is defined else {expression} }}}}"


def discovery(settings: Mqtt, pack: str, cell_count: int) -> tuple[str, dict[str, Any]]:
    base = f"{settings.topic_prefix}/{pack}"
    # The hash keeps names apart that differ only in characters an ID cannot hold.
    device_id = (
        f"{re.sub(r'[^A-Za-z0-9]+', '_', base)}_{hashlib.sha256(base.encode()).hexdigest()[:6]}"
    )

    def sensor(spec: _Sensor, expression: str) -> dict[str, Any]:
        return {
            "platform": "sensor",
            "name": spec.name,
            "state_topic": f"{base}/{spec.topic}",
            "value_template": _unless_late(expression),
            "unit_of_measurement": spec.unit,
            "state_class": spec.state_class,
            "suggested_display_precision": spec.decimals,
        } | ({"device_class": spec.device_class} if spec.device_class else {})

    components = {spec.key: sensor(spec, f"value_json.{spec.key}") for spec in _SENSORS}
    components["problem"] = {
        "platform": "binary_sensor",
        "name": "Problem",
        "device_class": "problem",
        "state_topic": f"{base}/state",
        "value_template": _unless_late(
            "('ON' if value_json.quality != 'ok' or value_json.active_events else 'OFF')"
        ),
    }
    for cell in range(cell_count):
        for spec in (
            _Sensor("cells", "voltage_v", f"Cell {cell + 1} voltage", "V", "voltage", 3),
            _Sensor("cells", "soc_pct", f"Cell {cell + 1} state of charge", "%", None, 1),
        ):
            components[f"cell_{cell + 1}_{spec.key}"] = sensor(
                spec, f"value_json.{spec.key}[{cell}]"
            ) | {
                "enabled_by_default": False,
                "entity_category": "diagnostic",
            }
    for key, component in components.items():
        component["unique_id"] = f"{device_id}_{key}"
    return f"{settings.home_assistant_prefix}/device/{device_id}/config", {
        "device": {"identifiers": [device_id], "name": pack, "model": "Battery pack"},
        "origin": {"name": "bms-gateway", "sw_version": version("bms-gateway")},
        "availability_topic": f"{base}/status",
        "components": components,
    }
