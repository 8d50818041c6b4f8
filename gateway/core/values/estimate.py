"""What the estimator hands on after each step: physical quantities, and no filter's state.

An `Estimate` is composed once a block. Each step within the next block adds only its `Drift`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats, Ints, Value
from gateway.core.model.cell import CellModel
from gateway.core.model.knees import KNEES_SOC
from gateway.core.model.prior import Prior
from gateway.core.model.tables import CellTables, Circuit
from gateway.core.model.uncertain_model import Curve, UncertainModel
from gateway.core.values.findings import Finding
from gateway.core.values.interval import Interval
from gateway.core.values.snapshot import Snapshot

WIDEST_SOC_VARIANCE = 0.25


class PackState(NamedTuple, Generic[Value]):
    """A series string as one battery, at one time or at many."""

    soc: Value
    soc_sigma: Value
    available_ah: Value
    capacity_ah: Value


UNKNOWN = PackState(math.nan, math.nan, math.nan, math.nan)


def string_of(
    available_ah: Value, room_ah: Value, sigmas: tuple[Value, Value], ratio_sigma: Value
) -> PackState[Value]:
    """SoC = what the emptiest cell can give / (that + what the fullest can take).

    `sigmas` are of those two cells' SoCs. They share a model and a sensor, so their errors add up.
    `ratio_sigma` is of the one's capacity over the other's.
    """
    usable_ah = available_ah + room_ah
    soc = available_ah / (usable_ah + 1e-12)
    sigma = (1 - soc) * sigmas[0] + soc * sigmas[1]
    sigma = (sigma**2 + (soc * (1 - soc) * ratio_sigma) ** 2) ** 0.5
    return PackState(soc, sigma, available_ah, usable_ah)


def _end_cells(soc: Floats, capacity_ah: Floats, own_sigma: Floats) -> tuple[Ints, Ints, Floats]:
    """The cell that runs out first, the one that is full first, and their `ratio_sigma`."""
    available_ah = soc * capacity_ah
    emptiest = np.fmin(available_ah, np.inf).argmin(axis=-1)
    fullest = np.fmin(capacity_ah - available_ah, np.inf).argmin(axis=-1)
    ratio_sigma = np.hypot(own_sigma[emptiest], own_sigma[fullest]) * (emptiest != fullest)
    return emptiest, fullest, ratio_sigma


def pack_series(
    soc: Floats, soc_sigma: Floats, capacity_ah: Floats, own_sigma: Floats
) -> PackState[Floats]:
    """The cells' SoC is (time, cell). `own_sigma` is of each one's capacity over its peers'."""
    times = np.arange(len(soc))
    emptiest, fullest, ratio_sigma = _end_cells(soc, capacity_ah, own_sigma)
    return string_of(
        soc[times, emptiest] * capacity_ah[emptiest],
        (1 - soc[times, fullest]) * capacity_ah[fullest],
        (soc_sigma[times, emptiest], soc_sigma[times, fullest]),
        ratio_sigma,
    )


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
    soc_variance: float
    """On the model's own axis."""
    capacity_ah: float
    capacity_sigma: float
    """Relative. It includes the doubt about where empty and full lie."""
    may_have_resized: bool = False
    """The capacity seems to have stepped, which is not yet certain."""
    chemistry_is_open: bool = False
    polarisation: float = 1.0
    """The slow branches' resistance, over the model's."""


class Drift(NamedTuple):
    """What counting has added since an estimate was composed. It is alike for all cells."""

    gained_ah: float = 0.0
    soc_variance: float = 0.0
    lags_a: tuple[float, ...] = ()
    """The current and its lags, if they have moved on."""


NO_DRIFT = Drift()


class Cell(NamedTuple):
    """One of an estimate's cells, in plain numbers, so that a step needs no arrays."""

    place: int
    unbounded_soc: float
    soc_variance: float
    capacity_ah: float

    def soc_after(self, drift: Drift) -> float:
        return min(max(self.unbounded_soc + drift.gained_ah / self.capacity_ah, 0.0), 1.0)

    def sigma_after(self, drift: Drift) -> float:
        return math.sqrt(min(max(self.soc_variance + drift.soc_variance, 0), WIDEST_SOC_VARIANCE))


class Ends(NamedTuple):
    """The cells that bound a string. All count the same charge, so they stay so within a block."""

    emptiest: Cell
    fullest: Cell
    lowest: Cell
    """By SoC, and not by ampere-hours; so is the next."""
    highest: Cell
    ratio_sigma: float

    def pack_after(self, drift: Drift) -> PackState[float]:
        emptiest, fullest = self[:2]
        return string_of(
            emptiest.soc_after(drift) * emptiest.capacity_ah,
            (1 - fullest.soc_after(drift)) * fullest.capacity_ah,
            (emptiest.sigma_after(drift), fullest.sigma_after(drift)),
            self.ratio_sigma,
        )


@dataclass(frozen=True)
class Estimate:
    """Arrays are by cell, and are never changed afterwards."""

    tables: CellTables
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
    overshoot_soc: Floats | float = 0.0
    """How far the filters lie beyond empty or full."""

    @property
    def model(self) -> CellModel:
        return self.tables.model

    def after(self, drift: Drift) -> "Estimate":
        if drift is NO_DRIFT:
            return self
        unbounded = self.soc + self.overshoot_soc + drift.gained_ah / self.capacity_ah
        soc = np.minimum(np.maximum(unbounded, 0), 1)
        variance = np.maximum(self.soc_sigma**2 + drift.soc_variance, 0)
        mean = self.mean and self.mean._replace(
            soc=self.mean.soc + drift.gained_ah / self.mean.capacity_ah,
            soc_variance=self.mean.soc_variance + drift.soc_variance,
        )
        return replace(
            self,
            soc=soc,
            soc_sigma=np.sqrt(np.minimum(variance, WIDEST_SOC_VARIANCE)),
            lags_c=np.array(drift.lags_a) / self.model.capacity_ah,
            mean=mean,
            overshoot_soc=unbounded - soc,
        )

    @cached_property
    def ends(self) -> Ends:
        """While no cell is known, their figures are NaN."""
        soc = self.soc + self.overshoot_soc
        emptiest, fullest, ratio_sigma = _end_cells(soc, self.capacity_ah, self.own_capacity_sigma)

        def cell(index: np.intp | Ints) -> Cell:
            place = int(index)
            sigma = self.soc_sigma.item(place)
            return Cell(place, soc.item(place), sigma**2, self.capacity_ah.item(place))

        lowest = np.fmin(soc, np.inf).argmin()
        highest = np.fmax(soc, -np.inf).argmax()
        return Ends(cell(emptiest), cell(fullest), cell(lowest), cell(highest), float(ratio_sigma))

    @cached_property
    def string_capacity_sigma_ah(self) -> float:
        """NaN while no cell is known."""
        emptiest = self.ends.emptiest
        return self.capacity_sigma_ah.item(emptiest.place) + 0 * emptiest.unbounded_soc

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
    def has_cells_between_knees(self) -> bool:
        return bool(self.between_knees.any())

    @cached_property
    def r0_ohm(self) -> Floats:
        return self.properties.circuit.r0 / self.model.capacity_ah


class Step(NamedTuple):
    snapshot: Snapshot
    """Without the readings that a check rejected."""
    estimate: Estimate
    """As last composed."""
    findings: list[Finding]
    drift: Drift = NO_DRIFT
    interval: Interval[float] | None = None
    """The one that this step completed."""
    windows: tuple[Smoothed, ...] = ()
    """The periodic smoothing windows that were finished in this step."""
    revised: Smoothed | None = None
    """The long pass, if one was made in this step."""
    rewound_to_s: float | None = None
    """In this step, all that was learned since that time was dropped."""

    @property
    def present(self) -> Estimate:
        return self.estimate.after(self.drift)
