"""Sensors that lie: what a BMS should have measured in, what it reports out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats

_BOOT_SHARE = 0.8
_PLACEHOLDER_V = 3.7
_LOOSE_WIRE_V = 0.35
_BLEED_V = 0.12
_MODULE_SHIFT_V = 0.1
_ERROR_CODE_C = 15.0
_WRAP_C = 1.0
_OPEN_THERMISTOR_C = -39.0
_MODULE_CELLS = 4


class Measured(NamedTuple):
    current_c: float
    cell_v: Floats
    pack_v: float
    temperature_c: Floats


class Spell(NamedTuple):
    """One of `SENSOR_FAULTS`, for a time. Faults of single cells strike the first ones."""

    name: str
    from_s: float = 0.0
    until_s: float = math.inf


def _all_cells(true: Measured, cell_v: Floats) -> Measured:
    return true._replace(cell_v=cell_v, pack_v=float(cell_v.sum()))


def _shifted(true: Measured, *shifts_v: float) -> Measured:
    cell_v = true.cell_v.copy()
    cell_v[: len(shifts_v)] += shifts_v[: len(cell_v)]
    return true._replace(cell_v=cell_v)


def _wrapped(true: Measured) -> Measured:
    return true._replace(current_c=(true.current_c + _WRAP_C) % (2 * _WRAP_C) - _WRAP_C)


SENSOR_FAULTS: dict[str, Callable[[Measured], Measured]] = {
    "low_voltages": lambda true: _all_cells(true, _BOOT_SHARE * true.cell_v),
    "placeholder": lambda true: _all_cells(true, np.full_like(true.cell_v, _PLACEHOLDER_V)),
    "sense_wire": lambda true: _shifted(true, _LOOSE_WIRE_V, -_LOOSE_WIRE_V),
    "balancing": lambda true: _shifted(true, -_BLEED_V),
    "module_shift": lambda true: _shifted(true, *[_MODULE_SHIFT_V] * _MODULE_CELLS),
    "contactor_open": lambda true: true._replace(pack_v=0.0),
    "current_reversed": lambda true: true._replace(current_c=-true.current_c),
    "current_scale": lambda true: true._replace(current_c=true.current_c / 10),
    "current_wraps": _wrapped,
    "current_unsigned": lambda true: true._replace(current_c=abs(true.current_c)),
    "current_dropout": lambda true: true._replace(current_c=0.0),
    "current_error_code": lambda true: true._replace(current_c=_ERROR_CODE_C),
    "temperature_open": lambda true: true._replace(
        temperature_c=np.append(_OPEN_THERMISTOR_C, true.temperature_c[1:])
    ),
}


def reported(true: Measured, time_s: float, spells: tuple[Spell, ...]) -> Measured:
    for name, from_s, until_s in spells:
        if from_s <= time_s < until_s:
            true = SENSOR_FAULTS[name](true)
    return true
