"""What the estimator hands on after each step: physical quantities, and no filter's state."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats, Value
from gateway.core.model.cell import CellModel
from gateway.core.model.knees import KNEES_SOC
from gateway.core.model.prior import Prior
from gateway.core.model.tables import Circuit
from gateway.core.model.uncertain_model import Curve, UncertainModel
from gateway.core.values.findings import Finding
from gateway.core.values.interval import Interval
from gateway.core.values.snapshot import Snapshot


class PackState(NamedTuple, Generic[Value]):
    """A series string as one battery, at one time or at many."""

    soc: Value
    soc_sigma: Value
    available_ah: Value
    capacity_ah: Value
    emptiest: Value
    """The index of the cell that runs out first."""


UNKNOWN = PackState(math.nan, math.nan, math.nan, math.nan, 0)


def pack_series(
    soc: Floats, soc_sigma: Floats, capacity_ah: Floats, own_sigma: Floats
) -> PackState[Floats]:
    """SoC = what the emptiest cell can give / (that + what the fullest can take).

    The cells' SoC is (time, cell). They share a model and a sensor, so their errors add up.
    """
    available_ah, times = soc * capacity_ah, np.arange(len(soc))
    room_ah = capacity_ah - available_ah
    emptiest, fullest = (np.fmin(ah, np.inf).argmin(axis=1) for ah in (available_ah, room_ah))
    least_ah = available_ah[times, emptiest]
    usable_ah = least_ah + room_ah[times, fullest]
    share = least_ah / np.maximum(usable_ah, 1e-12)
    sigma = (1 - share) * soc_sigma[times, emptiest] + share * soc_sigma[times, fullest]
    # Between two cells, the ratio of their capacities matters too.
    ratio_sigma = (emptiest != fullest) * np.hypot(own_sigma[emptiest], own_sigma[fullest])
    sigma = np.hypot(sigma, share * (1 - share) * ratio_sigma)
    return PackState(share, sigma, least_ah, usable_ah, emptiest)


class Smoothed(NamedTuple):
    """The SoC with hindsight, by time and then by cell."""

    time_s: Floats
    soc: Floats
    soc_sigma: Floats


class CellProperties(NamedTuple):
    """By cell, and slow to change."""

    circuit: Circuit
    """At the cell's SoC and temperature, with the corrections of FFRLS."""
    slope_v: Floats
    """Of the OCV, for the whole of the SoC."""
    resistance: Floats
    """R0 over that of the cell as configured."""
    resistance_sigma: Floats
    capacity_sigma: Floats
    """Of its capacity over the mean cell's; infinite where that is not learned."""


class MeanEstimate(NamedTuple):
    """What the mean filter says of the mean cell. The SoC is NaN before the first voltage."""

    prior: Prior
    model: UncertainModel
    curve: Curve
    """The likeliest of the model's."""
    soc: float
    soc_sigma: float
    """On the model's own axis."""
    capacity_ah: float
    capacity_sigma: float
    """Relative. It includes the doubt about where empty and full lie."""
    interval: Interval[float] | None = None
    """The one that this step completed."""
    may_have_resized: bool = False
    """The capacity seems to have stepped, which is not yet certain."""
    chemistry_is_open: bool = False


@dataclass(frozen=True)
class Estimate:
    """Arrays are by cell, and are never changed afterwards."""

    model: CellModel
    known: Bools
    """The cells that have had a voltage. The SoC of the others is NaN."""
    soc: Floats
    soc_sigma: Floats
    capacity_ah: Floats
    capacity_sigma_ah: Floats
    offset_a: float
    """What the current sensor reads when no current flows."""
    properties: CellProperties
    lags_c: Floats
    """The current and its lags by `BRANCH_TAU_S`, as C-rates: what polarises the cells."""
    hysteresis: float
    """From -1 to 1."""
    mean: MeanEstimate | None = None
    """None under a method of fixed gain, which has no mean filter and learns no capacity."""
    windows: tuple[Smoothed, ...] = ()
    """The periodic smoothing windows that were finished in this step."""
    revised: Smoothed | None = None
    """The long pass, if one was made in this step."""

    @cached_property
    def pack(self) -> PackState[float]:
        if not self.known.any():
            return UNKNOWN
        capacity = self.capacity_ah, self.own_capacity_sigma
        series = pack_series(self.soc[None], self.soc_sigma[None], *capacity)
        return PackState._make(column.item() for column in series)

    @cached_property
    def own_capacity_sigma(self) -> Floats:
        """Of a cell's capacity over its peers'. Where that is not learned, the whole one stands."""
        own = self.properties.capacity_sigma
        return np.where(np.isinf(own), self.capacity_sigma_ah / self.capacity_ah, own)

    @cached_property
    def between_knees(self) -> Bools:
        """The cells that are probably where no cell's curve is steep."""
        low, high = KNEES_SOC
        return (self.soc - self.soc_sigma > low) & (self.soc + self.soc_sigma < high)

    @cached_property
    def r0_ohm(self) -> Floats:
        return self.properties.circuit.r0 / self.model.capacity_ah


class Step(NamedTuple):
    snapshot: Snapshot
    """Without the readings that a check rejected."""
    estimate: Estimate
    findings: list[Finding]
    rewound_to_s: float | None = None
    """In this step, all that was learned since that time was dropped."""
