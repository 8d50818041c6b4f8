"""Home Assistant's device discovery, one device a pack, and the slow topic that it reads."""

import hashlib
import math
import re
from importlib.metadata import version
from typing import Any, NamedTuple

from gateway.monitor.payloads import to_json
from gateway.settings.config import Mqtt

SUMMARY = "summary"
_AVERAGED = {"voltage_v": 3, "current_a": 3, "power_w": 1}


class _Sensor(NamedTuple):
    topic: str
    key: str
    name: str
    unit: str
    device_class: str | None
    decimals: int
    state_class: str = "measurement"


_SENSORS = (
    _Sensor(SUMMARY, "soc_display_pct", "State of charge", "%", "battery", 0),
    _Sensor(SUMMARY, "soc_sigma_pct", "State of charge uncertainty", "%", None, 1),
    _Sensor(SUMMARY, "voltage_v", "Voltage", "V", "voltage", 1),
    _Sensor(SUMMARY, "current_a", "Current", "A", "current", 1),
    _Sensor(SUMMARY, "power_w", "Power", "W", "power", 0),
    _Sensor(SUMMARY, "temperature_c", "Temperature", "°C", "temperature", 1),
    _Sensor(SUMMARY, "cell_min_v", "Lowest cell", "V", "voltage", 3),
    _Sensor(SUMMARY, "cell_max_v", "Highest cell", "V", "voltage", 3),
    _Sensor(SUMMARY, "capacity_ah", "Capacity", "Ah", None, 1),
    _Sensor(SUMMARY, "energy_in_kwh", "Energy in", "kWh", "energy", 2, "total_increasing"),
    _Sensor(SUMMARY, "energy_out_kwh", "Energy out", "kWh", "energy", 2, "total_increasing"),
    _Sensor("health", "energy_kwh", "Remaining energy", "kWh", "energy_storage", 2),
    _Sensor("health", "time_to_empty_s", "Time to empty", "s", "duration", 0),
    _Sensor("health", "time_to_full_s", "Time to full", "s", "duration", 0),
)


class Summary:
    """Turns `state` payloads into one each interval, since Home Assistant records every change.

    Voltage, current and power are means over the interval; the rest is the newest.
    """

    def __init__(self, interval_s: float) -> None:
        self._interval_s, self._sent_s, self._was_stale = interval_s, -math.inf, True
        self._readings: dict[str, list[float]] = {key: [] for key in _AVERAGED}

    def add(self, state: dict[str, Any]) -> dict[str, Any] | None:
        for key, readings in self._readings.items():
            if math.isfinite(state[key]):
                readings.append(state[key])
        is_stale = state["quality"] == "stale"
        if is_stale == self._was_stale and 0 <= state["time"] - self._sent_s < self._interval_s:
            return None
        means = {
            key: round(sum(readings) / len(readings), _AVERAGED[key])
            for key, readings in self._readings.items()
            if readings and not is_stale
        }
        self._sent_s, self._was_stale = state["time"], is_stale
        self._readings = {key: [] for key in _AVERAGED}
        return state | means


def _unless_late(expression: str) -> str:
    """A message from the outbox is history; Home Assistant ignores an empty value."""
    return f"{{{{ '' if value_json.late is defined else {expression} }}}}"


def discovery(
    settings: Mqtt, pack: str, cell_count: int, most_bytes: float = math.inf
) -> dict[str, bytes]:
    """Payloads by topic. Entities that overflow one message go on in others, of the same device."""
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
    shared = {
        "device": {"identifiers": [device_id], "name": pack, "model": "Battery pack"},
        "origin": {"name": "bms-gateway", "sw_version": version("bms-gateway")},
        "availability_topic": f"{base}/status",
    }
    parts = _in_parts(components, most_bytes - len(to_json(shared | {"components": {}})))
    names = [device_id, *(f"{device_id}_{number}" for number in range(2, len(parts) + 1))]
    return {
        f"{settings.home_assistant_prefix}/device/{name}/config": to_json(
            shared | {"components": part}
        )
        for name, part in zip(names, parts, strict=True)
    }


def _in_parts(components: dict[str, Any], most_bytes: float) -> list[dict[str, Any]]:
    parts: list[dict[str, Any]] = [{}]
    used_bytes = 0
    for key, component in components.items():
        size = len(to_json({key: component}))
        if parts[-1] and used_bytes + size > most_bytes:
            parts.append({})
            used_bytes = 0
        parts[-1][key] = component
        used_bytes += size
    return parts
