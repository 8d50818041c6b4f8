"""A DBC's unit, as the table of units knows it."""

import re
from typing import Literal

from gateway.inputs.units import Unit, fold_unit, live_unit

Quantity = Literal["voltage", "current", "power", "temperature", "soc"]


def normalise(unit: str | None) -> str:
    """A number in it repeats the signal's scale, and a colon ends a remark."""
    return re.sub(r"[^a-z%]", "", fold_unit((unit or "").rpartition(":")[2]))


def conversion(unit: str | None) -> Unit | None:
    return live_unit(normalise(unit))
