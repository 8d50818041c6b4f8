"""What estimates say about the cells' health, energy and power. NaN is "not yet known"."""

from gateway.estimation.health.ageing import Wear, wear
from gateway.estimation.health.power import mean_cell_wh, pulse_limit
from gateway.estimation.health.self_discharge import SelfDischarge

__all__ = ["SelfDischarge", "Wear", "mean_cell_wh", "pulse_limit", "wear"]
