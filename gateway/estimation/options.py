"""How an estimator is set up."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    method: str = "ekf"
    ffrls: str = "default"
    initial_soc: float | None = None
    series: bool = False
    """The cells are one string with one current sensor, not unrelated recordings."""
    resolution_v: float = 0.0
    """The step in which voltages are reported."""
