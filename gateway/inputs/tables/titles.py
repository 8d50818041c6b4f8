"""A column's title as a name and a unit, in any script, and the conversions of those units."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from gateway.inputs.tables.times.units import SECONDS_IN

_SPELLINGS = {
    "time": {
        "s": "sec secs second seconds sek sekunden 秒 с сек",
        "ms": "msec millis milliseconds 毫秒 мс",
        "us": "usec micros microseconds 微秒",
        "ns": "nanoseconds",
        "min": "mins minute minutes minuten 分 分钟 мин",
        "h": "hr hrs hour hours std stunden 时 小时 ч",
        "d": "day days tage 天",
    },
    "current": {
        "a": "amp amps ampere amperes adc 安 安培 а",
        "ma": "mamps milliamps 毫安 ма",
        "ua": "微安",
        "10ma": "001a",
        "100ma": "01a",
    },
    "voltage": {
        "v": "volt volts vdc 伏 伏特 в",
        "mv": "mvolts millivolts 毫伏 мв",
        "10mv": "001v",
        "100mv": "01v",
    },
    "power": {"w": "watt watts 瓦 вт", "kw": "kilowatt kilowatts 千瓦 квт"},
    "temperature": {
        "c": "degc oc celsius gradc 摄氏度 度 с",
        "k": "kelvin",
        "01c": "",
        "f": "degf of fahrenheit",
    },
    "soc": {"%": "pct percent"},
    "direction": {},
}
UNIT_SPELLINGS = {
    quantity: {name: unit for unit, others in units.items() for name in (unit, *others.split())}
    for quantity, units in _SPELLINGS.items()
}
"""For each quantity, every spelling of a unit with that unit's short name."""

CONVERSIONS: dict[str, dict[str, tuple[float, float]]] = {
    "time": {unit: (seconds, 0) for unit, seconds in SECONDS_IN.items()},
    "current": {
        "a": (1, 0),
        "ma": (1e-3, 0),
        "ua": (1e-6, 0),
        "10ma": (0.01, 0),
        "100ma": (0.1, 0),
    },
    "voltage": {"v": (1, 0), "mv": (1e-3, 0), "10mv": (0.01, 0), "100mv": (0.1, 0)},
    "power": {"w": (1, 0), "kw": (1e3, 0)},
    "temperature": {"c": (1, 0), "k": (1, -273.15), "f": (5 / 9, -160 / 9), "01c": (0.1, 0)},
    "soc": {"%": (0.01, 0)},
    "direction": {},
}
"""The factor and the offset that lead to seconds, amps, volts, watts, degC and a fraction."""

_LONGEST_TITLE = 200
_UNIT_APART = re.compile(r"([^(\[{【〔]*)[(\[{【〔](.*)|([^/]*)/(.*)", re.DOTALL)
_UNIT_AS_SUFFIX = re.compile(r"(.+?)(?:[_ ]in)?[_ ,-]+([^_ ,-]+)")
_WORD = re.compile(r"\d+|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W\d_A-Za-z]+|%")


class Title(NamedTuple):
    name: str
    """As `fold` gives it."""
    unit: str
    """As `fold_unit` gives it; empty if the title has none."""


def fold(text: str) -> str:
    """Only the letters, digits and percent signs, in lower case and in their plain forms."""
    plain = unicodedata.normalize("NFKC", text[:_LONGEST_TITLE]).casefold().replace("μ", "u")
    return re.sub(r"[^\w%]|_", "", plain)


def fold_unit(text: str) -> str:
    """Beside ASCII letters, other characters are a degree sign that an encoding has mangled."""
    folded = fold(text)
    return re.sub(r"[^a-z0-9%]", "", folded) or folded


def words(text: str) -> list[str]:
    """Split at punctuation, digits and changes of case: cell, voltage, 12 of CellVoltage_12."""
    plain = unicodedata.normalize("NFKC", text[:_LONGEST_TITLE])
    return [word.casefold() for word in _WORD.findall(plain)]


@lru_cache(maxsize=4096)
def split_title(text: str, quantity: str) -> Title:
    """Reads `I (mA)`, `I/mA`, `I in mA` and `i_ma`. A bare suffix must fit the quantity."""
    text = unicodedata.normalize("NFKC", text[:_LONGEST_TITLE]).strip()
    spellings = UNIT_SPELLINGS[quantity]
    if found := _UNIT_APART.fullmatch(text):
        name, unit = (part for part in found.groups() if part is not None)
        if fold(name + unit) != "datetime":
            return Title(fold(name), fold_unit(unit))
    elif (found := _UNIT_AS_SUFFIX.fullmatch(text)) and fold_unit(found[2]) in spellings:
        return Title(fold(found[1]), fold_unit(found[2]))
    elif len(parts := words(text)) > 1 and len(parts[-1]) > 1 and parts[-1] in spellings:
        return Title("".join(parts[:-1]), parts[-1]) if len(parts[0]) > 1 else _unit_only(text)
    return _unit_only(text)


def _unit_only(text: str) -> Title:
    """Maccor titles a column with nothing but its unit."""
    return Title(fold(text), fold(text) if fold(text) in ("mamps", "mvolts") else "")
