"""What a BMS states of its whole pack, beside the readings that the estimator takes."""

import math
from typing import NamedTuple


class Stated(NamedTuple):
    """NaN where it states none. A field's position is its index under `Role.STATED`."""

    lowest_v: float = math.nan
    highest_v: float = math.nan
    coldest_c: float = math.nan
    hottest_c: float = math.nan
    charge_max_a: float = math.nan
    discharge_max_a: float = math.nan
    charge_max_w: float = math.nan
    discharge_max_w: float = math.nan


TEMPERATURE_RANGE_C = (-39.5, 120.0)
"""-40 degC is what an open sensor reads."""
_RANGES = {"v": (0.0, 6.0), "c": TEMPERATURE_RANGE_C, "a": (0.0, 1e5), "w": (0.0, 1e8)}


def possible_range(field: str) -> tuple[float, float]:
    """By the unit that ends its name. It takes in 0 V, which is what a dead cell reads."""
    return _RANGES[field[-1]]
