"""The pack at one step: all that payloads and checks are made from."""

import math
from functools import cached_property

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.estimation import health
from gateway.core.estimation.health import Leaks
from gateway.core.monitor.events import Key
from gateway.core.monitor.voltages import Voltages
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Estimate
from gateway.core.values.readings import OPEN_THERMISTOR_BELOW_C
from gateway.core.values.snapshot import Snapshot
from gateway.core.values.stated import Stated


class View:
    """Arrays are by cell, and NaN is unknown. Nothing in it changes after its step."""

    def __init__(
        self,
        pack: PackDescription,
        snapshot: Snapshot,
        estimate: Estimate,
        voltages: Voltages,
        leaks: Leaks,
        watched: set[Key],
        is_stationary: bool,
    ) -> None:
        self.pack, self.snapshot, self.estimate, self.voltages = pack, snapshot, estimate, voltages
        self.leaks, self.watched = leaks, watched
        self.is_stationary = is_stationary
        oldest_s = snapshot.time_s - voltages.timeout_s
        is_recent = voltages.read_s >= oldest_s
        self.cell_v = np.where(is_recent, voltages.last_v, np.nan)
        self.reported_v = np.where(voltages.reported_s >= oldest_s, voltages.reported_v, np.nan)
        lowest_v, highest_v = extremes(self.reported_v)
        self.stated = _credible(snapshot.stated, lowest_v, estimate.model.plausible_v)
        self.cell_range_v = _widened(
            lowest_v, highest_v, self.stated.lowest_v, self.stated.highest_v
        )
        self.sensor_range_c = extremes(snapshot.sensors_c)
        self.unread = snapshot.fitted & ~is_recent
        self.series = snapshot.series
        self.voltage_v = (
            snapshot.pack_v if snapshot.pack_v > 0 else mean_of_known(self.cell_v) * self.series
        )

    @cached_property
    def temperature_range_c(self) -> tuple[float, float]:
        """Of the sensors that are trusted, and the extremes that the BMS states."""
        return _widened(*self.sensor_range_c, self.stated.coldest_c, self.stated.hottest_c)

    @cached_property
    def cell_c(self) -> Floats:
        """Unknown where the estimator only assumes a temperature."""
        cell_c = self.snapshot.sample.temperature_c
        return np.full_like(cell_c, np.nan) if math.isnan(self.sensor_range_c[0]) else cell_c

    @cached_property
    def cells_shown(self) -> int:
        """Up to the last cell that exists."""
        return int(np.flatnonzero(self.snapshot.fitted).max(initial=-1)) + 1

    @cached_property
    def wear(self) -> health.Wear:
        return health.wear(self.estimate, self.pack.model.capacity_ah)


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


def extremes(values: Floats) -> tuple[float, float]:
    """The lowest and the highest of those that are known."""
    lowest, highest = np.fmin.reduce(values, initial=np.nan), np.fmax.reduce(values, initial=np.nan)
    return float(lowest), float(highest)


def mean_of_known(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(known.sum()) / len(known) if len(known) else math.nan
