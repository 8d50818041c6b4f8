"""The units that DBC files use, and their conversion to volts, amps, degC and percent."""

import re
from typing import Literal

Quantity = Literal["voltage", "current", "power", "temperature", "soc"]

_SPELLINGS: tuple[tuple[str, tuple[Quantity, float, float]], ...] = (
    ("v volt volts vdc", ("voltage", 1.0, 0.0)),
    ("mv millivolt millivolts", ("voltage", 1e-3, 0.0)),
    ("uv", ("voltage", 1e-6, 0.0)),
    ("a amp amps ampere amperes adc", ("current", 1.0, 0.0)),
    ("ma milliamp milliamps", ("current", 1e-3, 0.0)),
    ("w watt watts", ("power", 1.0, 0.0)),
    ("kw", ("power", 1e3, 0.0)),
    ("c degc deg oc celsius degreec degreesc degreescelsius gradc", ("temperature", 1.0, 0.0)),
    ("k kelvin", ("temperature", 1.0, -273.15)),
    ("f degf fahrenheit", ("temperature", 5 / 9, -160 / 9)),
    ("% percent pct", ("soc", 1.0, 0.0)),
    ("fraction", ("soc", 100.0, 0.0)),
)
_UNITS = {name: conversion for names, conversion in _SPELLINGS for name in names.split()}


def normalise(unit: str | None) -> str:
    """Only ASCII letters count, which makes a mangled degree sign harmless."""
    text = (unit or "").rpartition(":")[2].replace("µ", "u").replace("μ", "u").replace("℃", "C")
    return re.sub(r"[^a-z%]", "", text.lower())


def conversion(unit: str | None) -> tuple[Quantity, float, float] | None:
    """The quantity, then the factor and the offset that lead to our unit."""
    return _UNITS.get(normalise(unit))
