"""All that was measured of a pack at one step."""

from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.values.description import Basis
from gateway.core.values.findings import Bridge
from gateway.core.values.sample import Sample
from gateway.core.values.stated import Stated


class Snapshot(NamedTuple):
    """Arrays are by cell, and temperatures by sensor. NaN is unknown or too old."""

    time_s: float
    sample: Sample
    """What the estimator takes."""
    read_s: Floats
    """When each cell's newest voltage was read."""
    paired_pack_v: Floats
    """The pack voltage of that moment."""
    fitted: Bools
    """The cells that exist."""
    sensors_c: Floats
    current_a: float
    pack_v: float
    bms_soc_pct: float
    discharged_as: float
    """Since the previous step."""
    current_lost: bool
    """The pack went on talking after its current had stopped."""
    awake_s: float | None
    """How long the pack has been talking; None while it is silent."""
    reported_v: Floats
    """The new voltages as the BMS gave them, trusted or not. Alarms go by these."""
    reported_c: Floats
    """Likewise the newest temperatures."""
    series: int
    basis: Basis
    stated: Stated = Stated()
    bms_alarms: tuple[int, ...] = ()
    """Those of the BMS's own alarms that are on, by index."""
    temperatures_are_fresh: bool = True
    """False if one of `sensors_c` is only the last that was read, some time ago."""

    def without_cells(self, rejected: Bools | bool, hidden: Bools | bool) -> "Snapshot":
        """The filters get neither, and the alarms do not get the `hidden` ones."""
        voltage_v = np.where(rejected | hidden, np.nan, self.sample.voltage_v)
        return self._replace(
            sample=self.sample._replace(voltage_v=voltage_v),
            reported_v=np.where(hidden, np.nan, self.reported_v),
        )

    def divided_among(self, series: int) -> "Snapshot":
        """As if the pack's voltage had been taken for that of so many cells."""
        share = self.series / series
        sample = self.sample._replace(voltage_v=share * self.sample.voltage_v)
        return self._replace(sample=sample, reported_v=share * self.reported_v, series=series)

    def without_current(self, capacity_ah: float) -> "Snapshot":
        """It is treated as lost: not counted, and in no total."""
        if self.awake_s is None:
            return self._replace(discharged_as=0.0)
        sample = self.sample.without_current(capacity_ah)
        return self._replace(sample=sample, current_a=np.nan, discharged_as=0.0)

    def bridged(self, bridge: Bridge) -> "Snapshot":
        """With another current in place of each zero, which may be off by half its size."""
        sample = self.sample
        bridged_as = bridge.meanwhile_a * sample.zero_s
        sample = sample._replace(
            mean_current_a=sample.mean_current_a + bridged_as / np.maximum(sample.elapsed_s, 1e-6),
            dead_band_as=np.maximum(sample.dead_band_as, np.abs(bridged_as) / 2),
            current_a=np.where(sample.current_a, sample.current_a, bridge.now_a),
        )
        return self._replace(sample=sample, discharged_as=self.discharged_as + bridged_as.item(0))
