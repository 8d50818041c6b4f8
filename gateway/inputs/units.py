"""The units that files, DBCs and configs may give: their spellings and conversions."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from gateway.inputs.tables.times.units import SECONDS_IN
from gateway.inputs.vocabulary import fold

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
        "ma": "mamps milliamp milliamps 毫安 ма",
        "ua": "微安",
        "10ma": "001a",
        "100ma": "01a",
    },
    "voltage": {
        "v": "volt volts vdc 伏 伏特 в",
        "mv": "mvolts millivolt millivolts 毫伏 мв",
        "10mv": "001v",
        "100mv": "01v",
    },
    "power": {
        "w": "watt watts 瓦 вт",
        "kw": "kilowatt kilowatts 千瓦 квт",
        "mw": "milliwatt milliwatts 毫瓦 мвт",
    },
    "temperature": {
        "c": "degc degreec degreesc degreescelsius oc celsius gradc 摄氏度 度 с",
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
    "power": {"w": (1, 0), "kw": (1e3, 0), "mw": (1e-3, 0)},
    "temperature": {"c": (1, 0), "k": (1, -273.15), "f": (5 / 9, -160 / 9), "01c": (0.1, 0)},
    "soc": {"%": (0.01, 0)},
    "direction": {},
}
"""The factor and the offset that lead to seconds, amps, volts, watts, degC and a fraction."""


class Unit(NamedTuple):
    """Of a live signal, whose SoC is in percent."""

    quantity: str
    name: str
    factor: float
    offset: float


# In a column's title, the last three would mean too many other things.
LIVE_UNITS = {q: CONVERSIONS[q] for q in ("voltage", "current", "power", "temperature")}
LIVE_UNITS["soc"] = {"%": (1, 0), "fraction": (100, 0)}
LIVE_UNITS["voltage"] = CONVERSIONS["voltage"] | {"uv": (1e-6, 0)}
LIVE_UNITS["temperature"] = CONVERSIONS["temperature"] | {"deg": (1, 0)}


def live_unit(written: str, quantities: Iterable[str] = tuple(LIVE_UNITS)) -> Unit | None:
    """Of a DBC's signal or a topic. None if it is no unit of those quantities."""
    folded = fold_unit(written)
    for quantity in quantities:
        if (name := UNIT_SPELLINGS[quantity].get(folded, folded)) in LIVE_UNITS[quantity]:
            return Unit(quantity, name, *map(float, LIVE_UNITS[quantity][name]))
    return None


def fold_unit(text: str) -> str:
    """Beside ASCII letters, other characters are a degree sign that an encoding has mangled."""
    folded = fold(text)
    return re.sub(r"[^a-z0-9%]", "", folded) or folded
