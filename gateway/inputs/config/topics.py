"""The `[packs.NAME.topics]` table, and the presets under it. docs/topics.md has every key.

An address is a topic, and after a `#` the path to a value in its payload. No topic that is
published can hold that character.
"""

import math
import re
from functools import cache
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, model_validator

from gateway.core import bundled_files
from gateway.core.errors import suggest
from gateway.core.values.broker import Broker, without_secrets
from gateway.core.values.description import Basis
from gateway.core.values.section import Section, as_list, fold_keys, in_lower_case
from gateway.inputs.config.documents import read_toml, validate
from gateway.inputs.units import LIVE_UNITS, Unit, live_unit

NUMBER = "{n}"
"""In an address, the number of a cell or sensor, from 1."""
ROLES = ("current", "power", "voltage", "cells", "lowest", "highest", "temperatures", "soc")
_WATCHED = ("lowest", "highest", "coldest", "hottest", "charge_limit", "discharge_limit", "alarms")
HOME_ASSISTANT = "home-assistant"
"""The mark of its messages. An entity's state comes under its ID, and its unit under the suffix."""
UNIT_SUFFIX = "/unit"
_ENTITY_ID = re.compile(r"[a-z_]+\.[a-z0-9_]+")
_NUMBERED_SENSORS = 8
_QUANTITIES = {
    "current": ("current",),
    "power": ("power",),
    "voltage": ("voltage",),
    "cells": ("voltage",),
    "temperatures": ("temperature",),
    "limits": ("current", "power"),
    "soc": ("soc",),
}
"""By role: those whose units a config may give."""
_NUMBERED_ROLES = ("cells", "temperatures", "coldest", "hottest")
_SHARES_UNIT_OF = {
    "lowest": "cells",
    "highest": "cells",
    "coldest": "temperatures",
    "hottest": "temperatures",
    "charge_limit": "limits",
    "discharge_limit": "limits",
}


def topic_of(address: str) -> str:
    return address.partition("#")[0]


def path_of(address: str) -> str:
    return address.partition("#")[2]


@cache
def pattern_of(template: str) -> re.Pattern[str]:
    """It matches a preset's address, with its fields as groups."""
    fields = {"device": "[^#]+", "instance": "[^/#]*"}
    parts = re.split(r"\{(\w+)\}", template)
    return re.compile(
        "".join(f"(?P<{p}>{fields[p]})" if n % 2 else re.escape(p) for n, p in enumerate(parts))
    )


def numbered(address: str, count: int = _NUMBERED_SENSORS) -> list[str]:
    """With each number from 1 filled in, if it leaves one open."""
    if NUMBER not in address:
        return [address]
    return [address.replace(NUMBER, str(number)) for number in range(1, count + 1)]


def is_address(text: str) -> bool:
    topic = topic_of(text)
    return 0 < len(topic) <= 1000 and topic.isprintable() and not re.search(r"\+|#$", text)


def _address(text: str) -> str:
    if not is_address(text):
        raise ValueError(
            f"{text[:80]!r} is no address. Write TOPIC or TOPIC#PATH, without wildcards; "
            f"{NUMBER} stands for a cell's number"
        )
    return text


Address = Annotated[str, AfterValidator(_address)]
Addresses = Annotated[list[Address], BeforeValidator(as_list)]
Sign = Annotated[Literal["discharge", "charge"], BeforeValidator(in_lower_case)]


class Keepalive(Section):
    topic: Address
    payload: str = ""
    """The first after each connection is empty, which asks for every value."""


class _Manner(Section):
    """How a program publishes, whatever its topics are called."""

    positive: Sign | None = None
    units: dict[str, Annotated[str, BeforeValidator(in_lower_case)]] = Field(default_factory=dict)
    on_change: bool = False
    hold_s: float | None = Field(default=None, gt=0, le=3600)
    availability: Addresses = Field(default_factory=list)
    age: Address | None = None
    keepalive: Keepalive | None = None


class Preset(_Manner):
    """Its addresses have the fields `{device}` and `{instance}`."""

    format_version: Literal[1]
    layout: str | None = None
    """What all its topics look like, where the owner names them."""
    unit_address: str | None = None
    """Where the unit is announced, of the topic that `layout` gives with the same fields."""
    underscored: str = ""
    """The characters of a device's name that become an underscore in its topics."""
    announcement: str | None = None
    """It comes without a keepalive, and so names the device."""
    stationary: bool | None = None
    roles: dict[str, Annotated[list[Addresses], BeforeValidator(as_list)]] = {}  # noqa: RUF012
    """For each role, the ways in which it may be published. The usual one comes first."""


@cache
def presets() -> dict[str, Preset]:
    files = bundled_files.by_name(bundled_files.PRESETS)
    return {name: validate(Preset, read_toml(path, 1), path) for name, path in files.items()}


def filled(value: Any, device: str, instance: str) -> Any:
    """A preset's text, or all texts in a list or table, with its fields filled in."""
    if isinstance(value, str):
        return value.replace("{device}", device).replace("{instance}", instance)
    if isinstance(value, dict):
        return {key: filled(each, device, instance) for key, each in value.items()}
    return [filled(each, device, instance) for each in value] if isinstance(value, list) else value


def as_shunt(table: Any) -> Any:
    """Beside a bus, a preset gives only the current, unless its table names roles."""
    if isinstance(table := fold_keys(table), dict) and table.keys().isdisjoint(ROLES):
        preset = presets().get(str(table.get("preset")).lower())
        if preset and "current" in preset.roles:
            return table | {"current": preset.roles["current"][0]}
    return table


class Topics(_Manner):
    preset: Annotated[str, BeforeValidator(in_lower_case)] | None = None
    device: Annotated[str, BeforeValidator(str)] | None = None
    instance: Annotated[str, BeforeValidator(str)] = ""
    broker: Broker | None = None
    current: Addresses = Field(default_factory=list, max_length=2)
    power: Addresses = Field(default_factory=list, max_length=2)
    voltage: Addresses = Field(default_factory=list, max_length=1)
    cells: Addresses = Field(default_factory=list, max_length=2000)
    lowest: Addresses = Field(default_factory=list, max_length=1)
    highest: Addresses = Field(default_factory=list, max_length=1)
    temperatures: Addresses = Field(default_factory=list, max_length=200)
    soc: Addresses = Field(default_factory=list, max_length=1)
    coldest: Addresses = Field(default_factory=list, max_length=200)
    hottest: Addresses = Field(default_factory=list, max_length=200)
    charge_limit: Addresses = Field(default_factory=list, max_length=1)
    discharge_limit: Addresses = Field(default_factory=list, max_length=1)
    alarms: Addresses = Field(default_factory=list, max_length=200)
    _share: float = PrivateAttr(default=1.0)
    """Of the current that it gives, the part that is this pack's."""

    @model_validator(mode="before")
    @classmethod
    def _over_preset(cls, data: Any) -> Any:
        """The preset's roles count only where the table names none."""
        if not isinstance(data := fold_keys(data), dict):
            return data
        if isinstance(data.get("broker"), str):
            data["broker"] = {"url": data["broker"]}
        if not isinstance(name := data.get("preset"), str):
            return data
        if (preset := presets().get(name.lower())) is None:
            raise ValueError(f"no preset '{name}'. {suggest(name, presets())}")
        base = preset.model_dump(include=set(_Manner.model_fields))
        if data.keys().isdisjoint(ROLES):
            base |= {role: ways[0] for role, ways in preset.roles.items() if role in ROLES}
        needed = str(data := base | data)
        if "{device}" in needed and not data.get("device"):
            raise ValueError(f"the preset {name} needs the name in its topics. Add device")
        if re.search(r"[/_]\{instance\}/", needed) and data.get("instance", "") == "":
            raise ValueError(f"the preset {name} needs the battery's number. Add instance")
        if isinstance(device := data.get("device"), str):
            data["device"] = device.translate(dict.fromkeys(map(ord, preset.underscored), "_"))
        return filled(data, str(data.get("device")), str(data.get("instance", "")))

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if not self.addresses():
            raise ValueError(f"it names no topic. Add one of {', '.join(ROLES)}")
        if self.current and self.power:
            raise ValueError("give current or power, not both")
        if self.power and not (self.voltage or self.cells):
            raise ValueError("a power needs the voltage that divides it. Add voltage or cells")
        if len(self.current + self.power) == 1 and not self.positive:
            raise ValueError('say which way the current counts: positive = "charge" or "discharge"')
        if bool(self.lowest) != bool(self.highest):
            raise ValueError("lowest and highest go together: give both")
        for role in {*ROLES, *_WATCHED}.difference(_NUMBERED_ROLES):
            if NUMBER in "".join(getattr(self, role)):
                raise ValueError(f"{role} is one value, so it has no {NUMBER}. Write its number")
        for role, unit in self.units.items():
            if role not in _QUANTITIES:
                raise ValueError(f"units: no role '{role}'. {suggest(role, _QUANTITIES)}")
            if not live_unit(unit, _QUANTITIES[role]):
                known = (name for each in _QUANTITIES[role] for name in LIVE_UNITS[each])
                raise ValueError(f"units.{role}: give one of {', '.join(known)}")
        return self

    @property
    def mark(self) -> str:
        """Tells its broker's messages from another's."""
        return without_secrets(self.broker.url) if self.broker else "mqtt"

    @property
    def basis(self) -> Basis:
        return "cells" if self.cells else "lowest_and_highest" if self.lowest else "pack_voltage"

    def other_ways(self, role: str) -> list[list[str]]:
        """Where else its program may publish a role that the table takes from the preset."""
        ways = presets()[self.preset].roles.get(role, []) if self.preset else []
        usual, *others = filled(ways, self.device or "", self.instance) or [None]
        return others if usual == getattr(self, role) else []

    def unit_address(self, address: str) -> str | None:
        """Where its program announces the unit of that value."""
        preset = presets().get(self.preset or "")
        if preset and preset.layout and (found := pattern_of(preset.layout).fullmatch(address)):
            announced: str | None = filled(preset.unit_address, found["device"], found["instance"])
            return announced
        return None

    def flow(self, first: float, second: float = math.nan) -> float:
        """Positive on discharge. Of two flows, the first is the charging one."""
        if len(self.current + self.power) == 2:
            return abs(second) - abs(first)
        return -first if self.positive == "charge" else first

    def addresses(self) -> list[str]:
        return [address for role in ROLES for address in getattr(self, role)]

    def with_watched_of_preset(self) -> "Topics":
        """With the preset's extremes, limits and alarms, for those that it does not name."""
        if not (self.preset and self.device):
            return self
        usual = {
            role: filled(ways[0], self.device, self.instance)
            for role, ways in presets()[self.preset].roles.items()
            if role in _WATCHED and role not in self.model_fields_set
        }
        return self.model_copy(update=usual)

    def shared(self, share: float) -> "Topics":
        """The same table, for a pack that carries that share of its current."""
        part = self.model_copy()
        part._share = share
        return part

    @property
    def is_shared(self) -> bool:
        return self._share != 1

    def unit(self, role: str, announced: str = "") -> Unit | None:
        """The one that its program announces comes before the table's."""
        role = _SHARES_UNIT_OF.get(role, role)
        quantities = _QUANTITIES[role]
        return live_unit(announced, quantities) or live_unit(self.units.get(role, ""), quantities)

    def conversion(self, role: str, announced: str = "") -> tuple[float, float]:
        """The factor and the offset that lead to V, A, W, degC or percent."""
        share = self._share if role in ("current", "power") else 1.0
        unit = self.unit(role, announced)
        return (share * unit.factor, unit.offset) if unit else (share, 0.0)


class Entities(Topics):
    """The `[packs.NAME.entities]` table. Each address is an entity's ID in Home Assistant."""

    positive: Sign | None = "charge"
    on_change: bool = True

    @model_validator(mode="after")
    def _names_entities(self) -> Self:
        if of_topics := sorted(self.model_fields_set - {*ROLES, *_WATCHED, "positive", "units"}):
            raise ValueError(f"{of_topics[0]} is a key of topics, and not of entities. Remove it")
        for address in (each for role in (*ROLES, *_WATCHED) for each in getattr(self, role)):
            if not _ENTITY_ID.fullmatch(address.replace(NUMBER, "1")):
                raise ValueError(
                    f"{address[:80]!r} is no entity ID. Write it as sensor.bms_current"
                )
        return self

    @property
    def mark(self) -> str:
        return HOME_ASSISTANT

    def unit_address(self, address: str) -> str | None:
        return f"{address}{UNIT_SUFFIX}"
