"""One cell's measured history."""

from dataclasses import dataclass

from gateway.core.arrays import Floats


@dataclass(frozen=True)
class Recording:
    """Current is positive on discharge, and belongs to the interval before its row."""

    name: str
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    reference_soc: Floats | None = None
    """For scoring only."""
    mean_current_a: Floats | None = None
    """Over the interval before the row, where that is known apart from the row's own."""
