"""What the stages after decoding need to know of a pack, whatever its readings come from."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

from gateway.arrays import Bools, Floats
from gateway.cell.model import CellModel
from gateway.cell.prior import Prior
from gateway.settings.pack import Estimator, Limits
from gateway.values.findings import Count
from gateway.values.readings import Role

Basis = Literal["cells", "lowest_and_highest", "pack_voltage"]


class Sensor(NamedTuple):
    origin: str
    """The name under which its faults are counted."""
    resolution: float = 0.0
    optional: bool = False
    """It may not be fitted, and exists only from its first reading."""


class CurrentSetting(NamedTuple):
    """How the config reads the current, so that an event can say what to change."""

    signal: str
    scale: float
    """In the DBC's own unit."""
    amps_a_unit: float
    positive: str


@dataclass(frozen=True)
class PackDescription:
    """A pack's cell model, its sensors by role, and the settings of the later stages."""

    name: str
    model: CellModel
    """As configured. The model in use comes with each estimate."""
    sensors: dict[Role, list[Sensor]]
    basis: Basis = "cells"
    series: int | None = None
    """None where it is the number of cells that are read."""
    period_s: float = 2.0
    """How often readings are expected, until their own pace is known."""
    step_times_s: Floats | None = None
    """When to step while the pack talks, if that is known ahead. Otherwise every `step_s`."""
    dead_band_a: float | None = None
    current_setting: CurrentSetting | None = None
    assumed_c: float = 25.0
    temperature_shares: Floats | None = None
    """Which sensors (columns) each cell (row) takes. None spreads them along the string."""
    estimator: Estimator = field(default_factory=Estimator)
    limits: Limits = field(default_factory=Limits)
    cells_interval_s: float = 5.0
    label: str = ""
    """Tells this pack from another of the same size, for its stored state."""

    @property
    def cell_count(self) -> int:
        return len(self.sensors[Role.CELL])

    @cached_property
    def prior(self) -> Prior:
        return Prior.of(self.model, self.limits.cell_min_v, self.limits.cell_max_v)

    @property
    def identity(self) -> str:
        """Equal for two configs that describe the same pack."""
        return f"{self.cell_count} {self.basis}, {self.model.capacity_ah:.6g} Ah, {self.label}"

    def count_refused(self, time_s: float, flags: Bools, cause: str) -> list[Count]:
        """One count for each flagged cell, under the origin of its voltage."""
        cells = self.sensors[Role.CELL]
        return [Count(time_s, cells[cell].origin, "corrupt", cause) for cell in flags.nonzero()[0]]
