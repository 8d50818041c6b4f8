"""The batteries among all that a broker has sent: by a preset's names, or else by plain ones."""

import math
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from gateway.core.arrays import Floats
from gateway.inputs.config.topics import (
    NUMBER,
    Keepalive,
    Preset,
    filled,
    is_address,
    presets,
    topic_of,
)
from gateway.inputs.mqtt.message import Message, PayloadError, values_in
from gateway.inputs.tables.naming.batteries import Battery, find_batteries, likeliest
from gateway.inputs.tables.naming.devices import Candidate, Likeness, Signal
from gateway.inputs.tables.naming.names import measure
from gateway.inputs.tables.naming.tags import Heading
from gateway.inputs.tables.titles import fold_unit
from gateway.inputs.units import CONVERSIONS, UNIT_SPELLINGS

MAX_ADDRESSES = 20_000
_KEPT_VALUES = 300
# Announcements, commands, and what this gateway sends for Venus OS.
_NO_READINGS = re.compile(r"^[RW]/|/(config|set|command|cmd|venus)$")
_UNIT_ATTRIBUTE = "/unit_of_measurement"


class Heard:
    """The numbers that each address has had, and when."""

    def __init__(self) -> None:
        self.values: dict[str, deque[tuple[float, float]]] = {}
        self.topics: set[str] = set()
        self.fresh: set[str] = set()
        """The topics that came other than retained."""
        self.repeating: set[str] = set()
        """The topics that sent the same payload twice running."""
        self.units: dict[str, str] = {}
        """By topic, where the program announces them."""
        self.is_full = False
        self._last: dict[str, int] = {}

    def add(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self.is_full = max(len(self.values), len(self.topics)) >= MAX_ADDRESSES
            if message.topic in self.topics or (message.topic and not self.is_full):
                with suppress(PayloadError):
                    self._add(message)

    def _add(self, message: Message) -> None:
        time_s, topic, payload, retained, _ = message
        values = values_in(payload)
        self.topics.add(topic)
        if topic.endswith(_UNIT_ATTRIBUTE):
            self.units[topic.replace(_UNIT_ATTRIBUTE, "/state")] = str(values.get(""))
        state = values.get("state_topic") or values.get("stat_t")
        if state and not values.keys() & {"value_template", "val_tpl"}:
            unit = values.get("unit_of_measurement") or values.get("unit_of_meas") or ""
            self.units[str(state).replace("~", str(values.get("~", "")))] = str(unit)
        if _NO_READINGS.search(topic):
            return
        if not retained:
            self.fresh.add(topic)
            if self._last.get(topic) == hash(payload):
                self.repeating.add(topic)
            self._last[topic] = hash(payload)
        for path, value in values.items():
            address = f"{topic}#{path}" if path else topic
            is_known = address in self.values or len(self.values) < MAX_ADDRESSES
            if isinstance(value, float) and abs(value) < 1e9 and is_known and is_address(address):
                self.values.setdefault(address, deque(maxlen=_KEPT_VALUES)).append((time_s, value))

    def series(self, address: str) -> Floats:
        """Its times and its values."""
        return np.array(self.values[address]).T

    def typical(self, address: str) -> float:
        return float(np.median(self.series(address)[1]))


@dataclass
class Found:
    """One battery, in the words of the config."""

    name: str
    roles: dict[str, list[str]]
    """With every number filled in."""
    preset: str | None = None
    device: str = ""
    instance: str = ""
    units: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    @property
    def flow(self) -> list[str]:
        return self.roles.get("current") or self.roles["power"]


def batteries_in(heard: Heard) -> list[Found]:
    known = [
        found for name, preset in presets().items() for found in _by_preset(heard, name, preset)
    ]
    taken = tuple(_own_start(found) for found in known)
    plain = [
        _from_battery(battery, addresses)
        for battery, addresses in _by_names(heard, taken)
        # A plug or a meter has a current and a voltage too, so more must speak for a battery.
        if battery.soc or battery.known_cells or (not known and _is_named(battery))
    ]
    for found in known + plain:
        _settle_layout(found, heard)
    return sorted(known + plain, key=lambda found: found.flow)


def keepalives_for(topics: Iterable[str]) -> Iterator[Keepalive]:
    """For the devices that these topics announce, which say no more until they are asked."""
    for topic in topics:
        for preset in presets().values():
            found = preset.announcement and _pattern(preset.announcement).fullmatch(topic)
            if found and preset.keepalive and is_address(topic):
                yield Keepalive(**filled(dict(preset.keepalive), found["device"], ""))


@cache
def _pattern(template: str) -> re.Pattern[str]:
    fields = {"device": "[^#]+", "instance": "[^/#]*"}
    parts = re.split(r"\{(\w+)\}", template)
    return re.compile(
        "".join(f"(?P<{p}>{fields[p]})" if n % 2 else re.escape(p) for n, p in enumerate(parts))
    )


def _by_preset(heard: Heard, name: str, preset: Preset) -> Iterator[Found]:
    for address in list(heard.values) if "current" in preset.roles else ():
        if match := _pattern(preset.roles["current"][0][0]).fullmatch(address):
            device = match["device"]
            instance = match.groupdict().get("instance", "")
            roles = {
                role: addresses
                for role, ways in filled(preset.roles, device, instance).items()
                if (addresses := next(filter(None, (_heard(heard, way) for way in ways)), None))
            }
            # A BMS with room for more cells reports zero for those that are not there.
            cells = roles.get("cells", [])
            while cells and not (cells[-1] in heard.values and heard.typical(cells[-1])):
                cells.pop()
            if roles.get("cells") or roles.get("voltage"):
                short = instance.strip("_") if preset.layout and instance else device
                title = short if preset.layout or not instance else f"{short}_{instance.strip('_')}"
                yield Found(title, roles, name, device, instance, dict(preset.units))


def _heard(heard: Heard, templates: list[str]) -> list[str]:
    """Numbered ones run from 1 to the highest that was heard, so that a silent cell is counted."""
    found: list[str] = []
    for template in templates:
        start, numbered, end = template.partition(NUMBER)
        pattern = re.compile(rf"{re.escape(start)}(\d{{1,3}}){re.escape(end)}")
        numbers = [int(m[1]) for m in map(pattern.fullmatch, heard.values) if m] if numbered else []
        found += [f"{start}{number}{end}" for number in range(1, max(numbers, default=0) + 1)]
        found += [template] * (template in heard.values)
    return found


def _own_start(found: Found) -> str:
    """What the topics of that battery, and other views of it, begin with."""
    preset = presets()[found.preset or ""]
    last = "{instance}" if preset.layout else "{device}/"
    start = preset.roles["current"][0][0].partition(last)[0] + last
    return str(filled(start, found.device, found.instance))


def _by_names(heard: Heard, taken: tuple[str, ...]) -> list[tuple[Battery, list[tuple[str, str]]]]:
    """Each with the address and the unit of every candidate."""
    candidates = []
    addresses = []
    for address in heard.values:
        # Grafana's and Venus's wrappers say nothing of the quantity.
        title = re.sub(r"/sensor/|#", "/", address.removesuffix("#value"))
        stated = fold_unit(heard.units.get(address, ""))
        if not address.startswith(taken) and (found := measure(title, {}, stated)):
            unit = UNIT_SPELLINGS[found.quantity].get(found.unit, "")
            factor, offset = CONVERSIONS[found.quantity].get(unit, (1, 0))
            values = heard.series(address)[1] * factor + offset
            candidates.append(Candidate(Heading(title, "", stated), values, bool(unit)))
            addresses.append((address, unit))
    return [(battery, addresses) for battery in likeliest(find_batteries(candidates, {}))]


def _is_named(battery: Battery) -> bool:
    signals = filter(None, [*battery.flow, battery.voltage])
    return battery.likeness == Likeness.METER or any(each.name.of_battery for each in signals)


def _from_battery(battery: Battery, addresses: list[tuple[str, str]]) -> Found:
    parts = [*battery.flow, *battery.known_cells, *filter(None, [battery.voltage])]

    def is_own(signal: Signal | None) -> bool:
        """An export is of one battery, but a broker also carries every room's thermometer."""
        return signal is not None and any(
            set(part.name.device) <= set(signal.name.device) for part in parts
        )

    signals: dict[str, list[Signal | None]] = {
        "power" if battery.by_power else "current": [*battery.flow],
        "voltage": [battery.voltage],
        "cells": [*battery.cells],
        "lowest": [battery.lowest],
        "highest": [battery.highest],
        "temperatures": list(filter(is_own, battery.temperatures)),
        "soc": list(filter(is_own, [battery.soc])),
    }
    found = Found(battery.name, {}, doubts=[text.split(". ")[0] + "." for text in battery.doubts])
    for role, group in signals.items():
        if present := [signal for signal in group if signal]:
            found.roles[role] = [addresses[signal.place][0] for signal in present]
            first = present[0]
            unit = "mv" if first.divisor == 1000 else addresses[first.place][1]
            if unit in ("mv", "ma", "kw", "f", "k"):
                found.units.setdefault("cells" if role in ("lowest", "highest") else role, unit)
            elif role == "soc" and not unit and first.divisor < 1 and 0 < first.values.max() < 1:
                found.units[role] = "fraction"
    if battery.direction:
        found.doubts.append(
            "The current may have no sign, since another topic gives its direction. Only a "
            "current with a sign can be read, or one topic for each direction."
        )
    return found


def _settle_layout(found: Found, heard: Heard) -> None:
    """ESPHome's topics look like statestream's. It repeats itself, and has a status of its own."""
    if found.preset and not presets()[found.preset].layout:
        return
    fitting = [
        (name, preset, match["device"])
        for name, preset in presets().items()
        if preset.layout and (match := _pattern(preset.layout).fullmatch(found.flow[0]))
    ]
    statuses = [a for _, preset, device in fitting for a in filled(preset.availability, device, "")]
    own = {topic_of(address) for addresses in found.roles.values() for address in addresses}
    repeats = bool(own & heard.repeating)
    best = -math.inf
    for name, preset, device in fitting:
        has_status = any(
            "{device}" in template and status in heard.topics and statuses.count(status) == 1
            for template in preset.availability
            for status in [filled(template, device, "")]
        )
        if (score := 2 * has_status + (preset.on_change != repeats)) > best:
            best = score
            found.preset = name
            found.device = device
