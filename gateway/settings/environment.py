"""`BMS_` environment variables as nested tables, which are validated once merged with the file."""

import json
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from gateway.errors import InputError, suggest

# Values here stay text until validation, so that a password may look like a number.
_FLAT_TABLES = ("mqtt", "web", "storage")
_TABLES = (*_FLAT_TABLES, "buses", "packs")


def overrides_from(variables: Mapping[str, str]) -> dict[str, Any]:
    """`BMS_MQTT__URL=x` gives `{"mqtt": {"url": "x"}}`. A list or a whole table is JSON."""
    overrides: dict[str, Any] = {}
    for name in sorted(variables, key=lambda name: name.count("__")):
        place = name.lower().removeprefix("bms_").split("__")
        if not name.lower().startswith("bms_") or (len(place) == 1 and place[0] not in _TABLES):
            continue
        if place[0] not in _TABLES:
            raise InputError(f"{name}: unknown table. {suggest(place[0], _TABLES)}")
        value = _value(variables[name], place)
        if len(place) == 1 and not isinstance(value, dict):
            raise InputError(f"{name}: not a JSON table. Write variables like BMS_MQTT__URL.")
        table = overrides
        for key in place[:-1]:
            if not isinstance(table.get(key), dict):
                table[key] = {}
            table = table[key]
        table[place[-1]] = value
    return overrides


def _value(text: str, place: list[str]) -> Any:
    if place[0] in _FLAT_TABLES and len(place) > 1:
        return text
    with suppress(ValueError):
        return json.loads(text)
    folded = text.strip().lower()
    if place[0] == "buses" and folded in ("true", "false"):
        # Nothing validates a driver's options, and any text would pass for true.
        return folded == "true"
    if re.fullmatch(r"[+-]?0x[\da-f]+", folded):
        return int(folded, 16)
    if re.fullmatch(r"\[[\da-fx,\s]+\]", folded):
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(f"numbers = {folded}")["numbers"]
    return text
