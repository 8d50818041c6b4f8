"""What the stages after decoding need to know of a pack, whatever its readings come from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.model.cell import CellModel
from gateway.core.model.prior import Prior, Setup
from gateway.core.values.findings import Count
from gateway.core.values.options import Estimator, Limits
from gateway.core.values.readings import Role

Basis = Literal["cells", "lowest_and_highest", "pack_voltage"]


HISTORY = "history"
"""The origin of values that come from a table."""


def is_same_battery(one: str, other: str) -> bool:
    """By two identities under one name. A history may show a battery through other sensors."""
    cells, origins = zip(*(each.split(", ", 2)[1:] for each in (one, other)), strict=True)
    return HISTORY in origins and (cells[0] == cells[1] or "auto" in cells)


def _as_utc(time_s: float) -> float:
    return 0.0


class Sensor(NamedTuple):
    origin: str
    """The name under which its faults are counted."""
    resolution: float = 0.0
    optional: bool = False
    """It may not be fitted, and exists only from its first reading."""
    name: str = ""
    """Of an alarm, as its source has it."""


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
    parallel: int = 1
    """The config's `capacity_ah` is that of one of so many cells."""
    period_s: float = 2.0
    """How often readings are expected, until their own pace is known."""
    any_chemistry: bool = False
    """The model's cell is only the likeliest one for its BMS."""
    stationary: bool | None = None
    """It should always be heard. None leaves that to its size and its habits."""
    current_source: str = ""
    """Equal for two packs that read the same sensor."""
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
    strides: dict[str, int] = field(default_factory=dict)
    """By topic: only one in so many of its messages is made, besides the first and the last."""
    label: str = "cell, sensor"
    """Its kind of cell and the origin of its voltages, which tell it from another pack."""
    utc_offset_s: Callable[[float], float] = _as_utc
    """At a Unix time. Days begin at the local midnight."""

    @classmethod
    def of_one_cell(cls, model: CellModel, told_soc: float | None = None) -> "PackDescription":
        """For a lab recording."""
        told = Estimator(initial_soc_pct=None if told_soc is None else 100 * told_soc, ffrls="off")
        return cls("cell", model, {Role.CELL: [Sensor("cell")]}, estimator=told)

    @property
    def cell_count(self) -> int:
        return len(self.sensors[Role.CELL])

    @property
    def sure_cells(self) -> Bools:
        """Those that exist even before their first reading."""
        return np.array([not cell.optional for cell in self.sensors[Role.CELL]])

    @cached_property
    def resolution_v(self) -> float:
        """The step in which cell voltages are reported."""
        return max(cell.resolution for cell in self.sensors[Role.CELL])

    @property
    def cell_is_guessed(self) -> bool:
        """The upper limit would tell the chemistry."""
        name = self.model.library_name
        return not self.limits.cell_max_v and (
            name == "auto" or (self.any_chemistry and bool(name))
        )

    @property
    def initial_soc(self) -> float | None:
        told_pct = self.estimator.initial_soc_pct
        return None if told_pct is None else told_pct / 100

    @property
    def stated_series(self) -> int:
        """The number of cells by which the pack's voltage is divided; 0 where cells are read."""
        return (self.series or 0) * (self.basis == "pack_voltage")

    def prior(self, setup: Setup) -> Prior:
        limits_v = self.limits.cell_min_v, self.limits.cell_max_v
        return Prior.of(self.model, *limits_v, self.stated_series, setup)

    @property
    def identity(self) -> str:
        """Equal for two configs that describe the same pack."""
        return f"{self.cell_count} {self.basis}, {self.label}"

    def count_refused(self, time_s: float, flags: Bools, cause: str) -> list[Count]:
        """One count for each flagged cell, under the origin of its voltage."""
        cells = self.sensors[Role.CELL]
        return [Count(time_s, cells[cell].origin, "corrupt", cause) for cell in flags.nonzero()[0]]
