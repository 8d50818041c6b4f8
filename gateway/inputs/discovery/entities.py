"""The batteries among all of Home Assistant's entities."""

import re
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from gateway.inputs.discovery.heard import Heard
from gateway.inputs.discovery.topics import Found, batteries_in
from gateway.inputs.home_assistant import recorder
from gateway.inputs.home_assistant.client import Client, RefusedError
from gateway.inputs.mqtt.message import Message
from gateway.inputs.units import fold_unit

_OUR_MAKER = "bms-gateway"
_LOOKED_BACK_S = 6 * 3600.0
_CAPACITY = re.compile(
    r"(full|total|design|nominal|rated|installed|battery)\w*_capacity|capacity_set"
)
_NO_CAPACITY = re.compile(r"remain|left|cycle|consumed|charging|charged")
_UNITS_OF_CAPACITY = {"ah": "capacity_ah", "wh": "capacity_wh"}


class _Sensor(NamedTuple):
    title: str
    """Its device's name and its own, which say what it is even after it was renamed."""
    device: str
    unit: str
    state: str


class Survey(NamedTuple):
    heard: Heard
    batteries: list[Found]
    keys: Mapping[str, str]
    """Each entity's key in the registry."""


async def survey(client: Client) -> Survey:
    """The present states show the batteries. Their last hours then show each current's sign."""
    entries = {each["entity_id"]: each for each in await client.ask("config/entity_registry/list")}
    devices = {each["id"]: each for each in await client.ask("config/device_registry/list")}
    sensors = _sensors(await client.ask("get_states"), entries, devices)
    now_s = time.time()
    present = [Message(now_s, entity, each.state.encode()) for entity, each in sensors.items()]
    batteries = batteries_in(_heard(sensors, present))
    roles = (found.roles for found in batteries)
    moving = [e for each in roles for r in each for e in each[r][: 1 if r == "cells" else 2]]
    past: list[Message] = []
    with suppress(RefusedError):  # It may have no recorder.
        if moving:
            same = dict(zip(moving, moving, strict=True))
            async for messages, _ in recorder.changes(client, same, now_s - _LOOKED_BACK_S, now_s):
                past += messages
    heard = _heard(sensors, past + present)
    batteries = batteries_in(heard)
    for found in batteries:
        _add_device(found, sensors, heard)
    return Survey(heard, batteries, {entity: each["id"] for entity, each in entries.items()})


def _sensors(
    states: list[Any], entries: Mapping[str, Any], devices: Mapping[str, Any]
) -> dict[str, _Sensor]:
    names = _device_names(devices)
    sensors = {}
    for state in states:
        entity = state["entity_id"]
        entry = entries.get(entity, {})
        device = devices.get(entry.get("device_id"), {})
        if not entity.startswith("sensor.") or device.get("manufacturer") == _OUR_MAKER:
            continue
        name = names.get(device.get("id"), "")
        title = entity
        if name and entry.get("original_name"):
            title = (
                f"{name}_{slug(entry['original_name']).removeprefix(slug(device['name'] or ''))}"
            )
        unit = state["attributes"].get("unit_of_measurement") or ""
        sensors[entity] = _Sensor(re.sub("_+", "_", title), name, str(unit), state["state"])
    return sensors


def _device_names(devices: Mapping[str, Any]) -> dict[Any, str]:
    """Two BMSs of one make often have one name."""
    names: dict[Any, str] = {}
    taken: set[str] = set()
    for key, device in devices.items():
        name = slug(device.get("name_by_user") or device.get("name") or "")
        names[key] = f"{name}_{len(taken)}" if name and name in taken else name
        taken.add(names[key])
    return names


def slug(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def _heard(sensors: Mapping[str, _Sensor], messages: list[Message]) -> Heard:
    heard = Heard()
    heard.titles = {entity: sensor.title for entity, sensor in sensors.items()}
    heard.units = {entity: sensor.unit for entity, sensor in sensors.items()}
    heard.add(messages)
    return heard


def _add_device(found: Found, sensors: Mapping[str, _Sensor], heard: Heard) -> None:
    """Its name, and the capacity that it states. Home Assistant announces the units itself."""
    device = sensors[found.flow[0]].device
    start = f"{device}_" if device else f"sensor.{slug(found.name)}_"
    found.name = device or found.name
    found.units = {
        role: unit for role, unit in found.units.items() if _lacks_unit(found, role, heard)
    }
    for entity, sensor in sensors.items():
        role = _UNITS_OF_CAPACITY.get(fold_unit(sensor.unit))
        is_own = (
            sensor.device == device and sensor.title.startswith(start) and entity in heard.values
        )
        own_name = sensor.title.removeprefix(start)
        is_capacity = _CAPACITY.search(own_name) and not _NO_CAPACITY.search(own_name)
        if role and is_own and is_capacity:
            found.roles.setdefault(role, []).append(entity)


def _lacks_unit(found: Found, role: str, heard: Heard) -> bool:
    return not any(heard.units.get(entity) for entity in found.roles.get(role, ()))
