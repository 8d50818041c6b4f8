"""The units that DBC files use, and their conversion to volts, amps, degC and percent."""

import re
from typing import Literal, get_args

from gateway.inputs.units import UNIT_SPELLINGS, scaling

Quantity = Literal["voltage", "current", "power", "temperature", "soc"]

_QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)
_UNITS = {
    spelling: (quantity, *scaling(quantity, unit))
    for quantity in _QUANTITIES
    for spelling, unit in UNIT_SPELLINGS[quantity].items()
}
# In a column's title, these would mean too many other things.
_UNITS |= {"uv": ("voltage", 1e-6, 0.0), "deg": _UNITS["c"], "fraction": ("soc", 100.0, 0.0)}


def normalise(unit: str | None) -> str:
    """Only ASCII letters count, which makes a mangled degree sign harmless."""
    text = (unit or "").rpartition(":")[2].replace("µ", "u").replace("μ", "u").replace("℃", "C")
    return re.sub(r"[^a-z%]", "", text.lower())


def conversion(unit: str | None) -> tuple[Quantity, float, float] | None:
    """The quantity, then the factor and the offset that lead to our unit."""
    return _UNITS.get(normalise(unit))
