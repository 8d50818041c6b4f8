"""Home Assistant's device discovery: one device for each pack or bank."""

import hashlib
import math
import re
from importlib.metadata import version
from typing import Any, NamedTuple

from gateway.core.monitor.payloads import to_json
from gateway.outputs.config import Mqtt
from gateway.outputs.home_assistant.entities import entities, while_online


class Device(NamedTuple):
    name: str
    cell_count: int = 0
    is_bank: bool = False
    page_url: str | None = None


def discovery(settings: Mqtt, device: Device, most_bytes: float = math.inf) -> dict[str, bytes]:
    """Payloads by topic. Entities that overflow one message go on in others, of the same device."""
    base = f"{settings.topic_prefix}/{device.name}"
    release = version("bms-gateway")
    # The hash keeps names apart that differ only in characters an ID cannot hold.
    device_id = (
        f"{re.sub(r'[^A-Za-z0-9]+', '_', base)}_{hashlib.sha256(base.encode()).hexdigest()[:6]}"
    )
    components = {
        key: entity | {"unique_id": f"{device_id}_{key}"}
        for key, entity in entities(base, device.cell_count, device.is_bank).items()
    }
    shared = {
        "device": {
            "identifiers": [device_id],
            "name": device.name,
            "manufacturer": "bms-gateway",
            "model": "Battery bank" if device.is_bank else "Battery pack",
            "sw_version": release,
        }
        | ({"configuration_url": device.page_url} if device.page_url else {}),
        "origin": {"name": "bms-gateway", "sw_version": release},
    } | while_online(base)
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
