"""The units that files, DBCs and configs may give: their spellings and conversions."""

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
    "power": {"w": "watt watts 瓦 вт", "kw": "kilowatt kilowatts 千瓦 квт"},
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
    "power": {"w": (1, 0), "kw": (1e3, 0)},
    "temperature": {"c": (1, 0), "k": (1, -273.15), "f": (5 / 9, -160 / 9), "01c": (0.1, 0)},
    "soc": {"%": (0.01, 0)},
    "direction": {},
}
"""The factor and the offset that lead to seconds, amps, volts, watts, degC and a fraction."""


def scaling(quantity: str, unit: str) -> tuple[float, float]:
    """The same for a live signal, whose SoC is in percent."""
    if quantity == "soc":
        return 100.0 if unit == "fraction" else 1.0, 0.0
    factor, offset = CONVERSIONS[quantity][unit]
    return float(factor), float(offset)
