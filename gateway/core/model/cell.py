"""The equivalent circuit of a cell.

    v = OCV - R0 i - sum(Rj ij) + M h + M0 s

`ij` is the current through branch j's resistor, `h` the dynamic hysteresis (-1 to 1) and `s`
the direction of the last current (+1 after charge). SoC is a fraction inside the code.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gateway.core.arrays import Floats

MAX_BRANCHES = 3


@dataclass(frozen=True)
class Uncertainty:
    """How far a real cell may lie from the model, as standard deviations."""

    bias_v: Floats
    """Voltage error that persists, by temperature and SoC."""
    noise_v: Floats
    """Voltage error that passes within minutes, by temperature and SoC."""
    bias_span: float
    """SoC travelled before the persistent error is a new one."""
    capacity: float
    """Relative."""
    polarisation: float
    """Of the slow branches' resistance, relative."""
    soc: float = 0.0
    """At half charge: what a wrong OCV curve leaves however long the filter runs."""


@dataclass(frozen=True)
class CellModel:
    """Tables have a row per temperature and a column per SoC."""

    description: str
    capacity_ah: float
    coulombic_efficiency: float
    voltage_min_v: float
    voltage_max_v: float
    hysteresis_rate: float
    net_hysteresis: bool
    """Hysteresis follows the last branch's slow current, so that short pulses do not flip it."""
    temperature_c: Floats
    ocv_soc: Floats
    ocv_v: Floats
    soc: Floats
    r0_ohm: Floats
    branch_ohm: tuple[Floats, ...]
    branch_tau_s: tuple[Floats, ...]
    hysteresis_v: Floats
    instant_hysteresis_v: Floats
    uncertainty: Uncertainty
    library_name: str = ""
    """Such as "auto", where this only stands in for the chemistry library's many curves."""

    @property
    def plausible_v(self) -> tuple[float, float]:
        """Outside this range a reading is a fault of the sensor, not of the cell."""
        return 0.5 * self.voltage_min_v, self.voltage_max_v + 0.7

    def at_25_c(self, table: Floats) -> Floats:
        shares = [np.interp(25, self.temperature_c, row) for row in np.eye(len(table))]
        return np.asarray(shares @ table)

    @cached_property
    def rest_curve(self) -> tuple[Floats, Floats]:
        """The SoC, and the OCV at 25 degC."""
        return self.ocv_soc, self.at_25_c(self.ocv_v)

    def scaled_to(self, capacity_ah: float) -> "CellModel":
        """The same chemistry in another size, as if cells were put in parallel."""
        ratio = self.capacity_ah / capacity_ah
        return replace(
            self,
            capacity_ah=capacity_ah,
            r0_ohm=self.r0_ohm * ratio,
            branch_ohm=tuple(table * ratio for table in self.branch_ohm),
        )
