"""The pack at one step: all that payloads and checks are made from."""

import math
from functools import cached_property

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.estimation.health import Leaks, Wear, wear
from gateway.core.monitor.events import Key
from gateway.core.monitor.voltages import Seen
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Estimate, Step
from gateway.core.values.readings import OPEN_THERMISTOR_BELOW_C
from gateway.core.values.stated import Stated


class View:
    """Arrays are by cell, and NaN is unknown. Nothing in it changes after its step."""

    def __init__(
        self,
        pack: PackDescription,
        step: Step,
        seen: Seen,
        leaks: Leaks,
        watched: set[Key],
        is_stationary: bool,
    ) -> None:
        snapshot = step.snapshot
        self.pack = pack
        self.step = step
        self.snapshot = snapshot
        self.seen = seen
        self.leaks = leaks
        self.watched = watched
        self.is_stationary = is_stationary
        self.model = step.estimate.model
        self.string = step.estimate.ends.pack_after(step.drift)
        """The cells in series as one battery."""
        self.series = snapshot.series
        self.voltage_v = snapshot.pack_v if snapshot.pack_v > 0 else seen.mean_cell_v * self.series
        stated = _credible(snapshot.stated, seen.lowest_v, self.model.plausible_v)
        self.stated = stated
        self.cell_range_v = _widened(
            seen.lowest_v, seen.highest_v, stated.lowest_v, stated.highest_v
        )
        self.temperature_range_c = _widened(
            seen.coldest_c, seen.hottest_c, stated.coldest_c, stated.hottest_c
        )
        """Of the sensors that are trusted, and the extremes that the BMS states."""
        energy_kwh = snapshot.discharged_as * self.voltage_v / 3.6e6
        self.discharged_kwh = 0.0 if math.isnan(energy_kwh) else energy_kwh
        self.temperature_c = seen.mean_sensor_c
        """As assumed, where none is measured."""
        if math.isnan(self.temperature_c):
            self.temperature_c = snapshot.sample.temperature_c.item(0)

    @property
    def lags_a(self) -> tuple[float, ...]:
        """The current, and its lags."""
        step = self.step
        return step.drift.lags_a or tuple((step.estimate.lags_c * self.model.capacity_ah).tolist())

    @property
    def capacity_sigma_ah(self) -> float:
        return self.step.estimate.string_capacity_sigma_ah

    @property
    def balancing_gain_ah(self) -> float:
        """The smallest cell's capacity less the string's. NaN where no cell is seen."""
        estimate = self.step.estimate
        if self.snapshot.basis == "pack_voltage":
            return math.nan
        smallest_ah = estimate.capacity_ah.min(where=estimate.known, initial=np.inf)
        return float(smallest_ah) - self.string.capacity_ah

    @property
    def health(self) -> tuple[float, float]:
        """The string's capacity over the rated one, and its sigma. The library cannot tell."""
        mean = self.step.estimate.mean
        if mean.model.source == "library" if mean else self.model.library_name:
            return math.nan, math.nan
        rated_ah = self.pack.model.capacity_ah
        return self.string.capacity_ah / rated_ah, self.capacity_sigma_ah / rated_ah

    @cached_property
    def estimate(self) -> Estimate:
        """Of each cell at this step. What every step needs is in `string`, which costs far less."""
        return self.step.present

    @cached_property
    def cell_c(self) -> Floats:
        """Unknown where the estimator only assumes a temperature."""
        cell_c = self.snapshot.sample.temperature_c
        return np.full_like(cell_c, np.nan) if math.isnan(self.seen.coldest_c) else cell_c

    @cached_property
    def cells_shown(self) -> int:
        """Up to the last cell that exists."""
        fitted = self.snapshot.fitted.nonzero()[0]
        return fitted.item(-1) + 1 if len(fitted) else 0

    @cached_property
    def wear(self) -> Wear:
        return wear(self.step.estimate, self.pack.model.capacity_ah)


def _credible(stated: Stated, lowest_v: float, plausible_v: tuple[float, float]) -> Stated:
    """Without the fillers of a BMS that is starting or lacks them, and without an open sensor."""
    if stated.coldest_c < OPEN_THERMISTOR_BELOW_C:
        stated = stated._replace(coldest_c=math.nan)
    if stated.highest_v < plausible_v[0] or (math.isnan(lowest_v) and stated.highest_v > 0):
        stated = stated._replace(lowest_v=math.nan, highest_v=math.nan)
    return stated


def _widened(low: float, high: float, other_low: float, other_high: float) -> tuple[float, float]:
    """The range that holds both, of which any end may be unknown."""
    return (
        other_low if math.isnan(low) or other_low < low else low,
        other_high if math.isnan(high) or other_high > high else high,
    )
