"""What a column or an entity may be, going by its name alone."""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import NamedTuple

from gateway.sources.tables.columns import find_columns
from gateway.sources.tables.titles import UNIT_SPELLINGS, fold, split_title, words

QUANTITIES = {
    "cells": "voltage",
    "lowest": "voltage",
    "highest": "voltage",
    "voltage": "voltage",
    "current": "current",
    "charging": "current",
    "discharging": "current",
    "temperature": "temperature",
    "soc": "soc",
}
"""By role. `voltage` is the pack's, and `soc` is the BMS's own opinion."""


def _any_word(pattern: str) -> re.Pattern[str]:
    """Latin words match whole; Chinese ones are written without spaces, and match anywhere."""
    return re.compile(rf"(?<![a-z])(?:{pattern})(?![a-z])")


_OF_THE_PACK = _any_word(r"batt?(ery|erie)?|pack|bms|hv|akku|bank|total|(smart)?shunt|电池|总")
_CELL = _any_word(r"[vu]?cells?(volt(age)?s?|v)?|cp|cv|brick|zellen?|zell(en)?spannung|单体|电芯")
_VOLTAGE = _any_word(r"(batt?|pack)?volt(age|s)?|m?v|u|[vu](batt?|pack)|[a-z]*spannung|电压")
_CURRENT = _any_word(r"(batt?|pack)?curr(ent)?|m?amps?|amperage|i|i(batt?|pack)|[a-z]*strom|电流")
_TEMPERATURE = _any_word(r"[a-z]*temp(eratur[ea]?)?s?|t \d+|ntc|温度")
_SOC = _any_word(r"soc|so c|state of charge|ladezustand")
_LOWEST, _HIGHEST = _any_word(r"min(imum)?|lowest|最低"), _any_word(r"max(imum)?|highest|最高")
_CHARGING, _DISCHARGING = _any_word(r"charg(e|ing)|充电"), _any_word(r"discharg(e|ing)|放电")
_NO_MEASUREMENT = _any_word(
    r"limits?|lim|set(point|ting)?|target|request(ed)?|allowed|protection|alarm|warning|recovery|"
    r"threshold|trigger|delta|diff(erence)?|balanc[a-z]*|resistance|ohms?|number|no|index|id|count|"
    r"status|flag|ref(erence)?|true|truth|sigma|nominal|rated|float|absorption|capacity|energy|"
    r"power|k?wh?|m?ah|ocv|str"
)
_ANOTHER_DEVICE = _any_word(
    r"12 v bat[a-z]*|aux(iliary)?|starter|pv|solar|panel|mppt|grid|mains|ac|load|motor|phase|"
    r"l [123]|obc|dcdc|mos(fet)?|fet|tube|cpu|ambient|outside|outdoor|room|cabin|coolant|radiator"
)
_POWER_STAGE = _any_word(r"inverter|charger|output|input")


class Guess(NamedTuple):
    role: str
    rank: int
    """Of several names for one role, the highest is taken. A stated name has `STATED`."""


STATED = 9


def guess(name: str, stated: Mapping[str, str]) -> Guess | None:
    """`stated` has the user's titles or patterns by role; such a role is not guessed."""
    for stated_role, pattern in stated.items():
        if stated_role in QUANTITIES and _is_meant(name, pattern):
            return Guess(stated_role, STATED)
    if "reference" in stated and _is_meant(name, stated["reference"]):
        return None
    text = " ".join(words(name.removeprefix("sensor.")))
    of_pack = bool(_OF_THE_PACK.search(text))
    if _NO_MEASUREMENT.search(text) or (_POWER_STAGE.search(text) and not of_pack):
        return None
    # A device may be called "solar", and its "battery current" is still the battery's.
    other = _ANOTHER_DEVICE.search(text)
    if other and not re.search(r"\bbatter", text[other.end() :]):
        return None
    role = _role(name, text)
    if role is None or role in stated or (role.endswith("charging") and "current" in stated):
        return None
    plain = role in find_columns([name], {})
    return Guess(role, 2 * plain + of_pack + bool(re.search(r"\bbms\b", text)) - bool(other))


def _is_meant(name: str, pattern: str) -> bool:
    bare = re.sub(r"\s*\(.*\)$", "", name)
    return any(
        fnmatchcase(text.lower(), wanted.strip().lower()) or fold(text) == fold(wanted) != ""
        for wanted in {pattern, *pattern.split(",")}
        for text in (name, bare, bare.removeprefix("sensor."))
    )


def _role(name: str, text: str) -> str | None:
    def has_unit(quantity: str) -> bool:
        return split_title(name, quantity).unit in UNIT_SPELLINGS[quantity]

    known = find_columns([name], {})
    lowest, highest = _LOWEST.search(text), _HIGHEST.search(text)
    if _SOC.search(text):
        return None if lowest or highest or _CELL.search(text) else "soc"
    if _TEMPERATURE.search(text) or "temperature" in known:
        return "temperature"
    if _CURRENT.search(text) or "current" in known or has_unit("current"):
        charging, discharging = _CHARGING.search(text), _DISCHARGING.search(text)
        if lowest or highest:
            return None
        one_way = bool(charging) != bool(discharging)
        return ("charging" if charging else "discharging") if one_way else "current"
    of_cell = _CELL.search(text)
    if not (of_cell or _VOLTAGE.search(text) or "voltage" in known or has_unit("voltage")):
        return "temperature" if re.search(r"°\s*[CF]|℃|℉", name) else None
    if lowest or highest:
        # "Min voltage cell" is the number of that cell, which its values will show.
        return ("lowest" if lowest else "highest") if of_cell else None
    if _CHARGING.search(text) or _DISCHARGING.search(text):
        return None
    numbered = (
        re.search(r"\d", text[of_cell.start() :]) if of_cell else re.search(r"\d( m?v)?$", text)
    )
    return "cells" if numbered else "voltage"


def family(name: str) -> str:
    """Names that differ only in their numbers have the same family."""
    return re.sub(r"\d+", "*", name)


def natural_order(name: str) -> list[int]:
    return [int(number[:18]) for number in re.findall(r"\d+", name)]
