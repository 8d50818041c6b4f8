"""The batteries among all that a broker has sent: by a preset's names, or else by plain ones."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from gateway.inputs.config.topics import (
    NUMBER,
    Keepalive,
    Preset,
    filled,
    is_address,
    numbered,
    pattern_of,
    presets,
    topic_of,
)
from gateway.inputs.discovery.heard import Heard
from gateway.inputs.tables.naming.batteries import Battery, find_batteries, likeliest
from gateway.inputs.tables.naming.devices import Candidate, Likeness, Signal
from gateway.inputs.tables.naming.names import measure
from gateway.inputs.tables.naming.tags import Heading
from gateway.inputs.units import CONVERSIONS, UNIT_SPELLINGS, fold_unit, live_unit

_NO_PROBE_BELOW = -100.0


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
    taken = (*map(_own_start, known), *heard.relays)
    plain = [
        _from_battery(battery, addresses)
        for battery, addresses in _by_names(heard, taken)
        # A plug or a meter has a current and a voltage too, so more must speak for a battery.
        if battery.soc or battery.known_cells or (not known and _is_named(battery))
    ]
    for found in known + plain:
        _settle_layout(found, heard)
        _settle_by_values(found, heard)
    return sorted(known + plain, key=lambda found: found.flow)


def keepalives_for(topics: Iterable[str]) -> Iterator[Keepalive]:
    """For the devices that these topics announce, which say no more until they are asked."""
    for topic in topics:
        for preset in presets().values():
            found = preset.announcement and pattern_of(preset.announcement).fullmatch(topic)
            if found and preset.keepalive and is_address(topic):
                yield Keepalive(**filled(dict(preset.keepalive), found["device"], ""))


def _by_preset(heard: Heard, name: str, preset: Preset) -> Iterator[Found]:
    for address in list(heard.values) if "current" in preset.roles else ():
        if match := pattern_of(preset.roles["current"][0][0]).fullmatch(address):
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
            is_relay = address.startswith(tuple(heard.relays))
            if (roles.get("cells") or roles.get("voltage")) and not is_relay:
                short = instance.strip("_") if preset.layout and instance else device
                title = short if preset.layout or not instance else f"{short}_{instance.strip('_')}"
                yield Found(title, roles, name, device, instance, dict(preset.units))


def _heard(heard: Heard, templates: list[str]) -> list[str]:
    """Numbered ones run from 1 to the highest that was heard, so that a silent cell is counted."""
    found: list[str] = []
    for template in templates:
        count = heard.highest_numbers.get(template, 0)
        found += numbered(template, count) if NUMBER in template else []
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
        title = heard.titles.get(address, title)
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
            if unit not in ("", "v", "a", "w", "c", "%"):
                found.units.setdefault("cells" if role in ("lowest", "highest") else role, unit)
            elif role == "soc" and not unit and first.divisor < 1 and 0 < first.values.max() < 1:
                found.units[role] = "fraction"
    if battery.direction:
        found.doubts.append(
            "The current may have no sign, since another topic gives its direction. Only a "
            "current with a sign can be read, or one topic for each direction."
        )
    return found


def _settle_by_values(found: Found, heard: Heard) -> None:
    """Its announced units, the probes that are fitted, and whether it is one battery at all."""
    for role in ("current", "voltage", "cells", "temperatures"):
        addresses = found.roles.get(role) or [""]
        if (unit := live_unit(heard.units.get(addresses[0], ""))) and unit[2:] != (1, 0):
            found.units[role] = unit.name
    probes = [address for address in found.roles.get("temperatures", ()) if address in heard.values]
    fitted = [a for a in probes if heard.series(a)[1].any() and heard.typical(a) > _NO_PROBE_BELOW]
    if probes:
        found.roles["temperatures"] = fitted or probes
    voltages = [a for role in ("cells", "voltage") for a in found.roles.get(role, ())]
    if 2 * sum(a in heard.values and heard.alternates(a) for a in voltages) > len(voltages):
        found.doubts.append(
            "Its voltages alternate between two sets of values, so two BMSs seem to share these "
            "topics, as ESPHome's sub-devices do. Give each one's sensors names of their own."
        )


def _settle_layout(found: Found, heard: Heard) -> None:
    """ESPHome's topics look like statestream's. It repeats itself, and has a status of its own."""
    if found.preset and not presets()[found.preset].layout:
        return
    fitting = [
        (name, preset, match["device"])
        for name, preset in presets().items()
        if preset.layout and (match := pattern_of(preset.layout).fullmatch(found.flow[0]))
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
