"""What one estimator step takes."""

from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats

LOST_SIGMA_C = 0.5
"""While the pack is awake and its current is not known, the load may be about this large."""


class Sample(NamedTuple):
    """Every array has one entry per cell, since each cell has its own clock."""

    elapsed_s: Floats
    """Since this cell's previous step."""
    mean_current_a: Floats
    """Over that time. A part of it that was not measured counts as zero."""
    mean_variance_a2: Floats
    """Of the mean, from what the current did between its readings."""
    measured_share: Floats
    """Of the elapsed time, with the sensor outside its dead band. Only then has it an offset."""
    lost_s: Floats
    """The part of the elapsed time in which the pack talked, but gave no usable current."""
    asleep_s: Floats
    """The part in which it was silent, or the gateway was off."""
    dead_band_as: Floats
    """The most charge that can have passed, either way, while the current read zero."""
    current_a: Floats
    """At the moment of the voltage."""
    current_variance_a2: Floats
    voltage_v: Floats
    """NaN where there is no new reading."""
    temperature_c: Floats
    after_gap: bool | Bools = False
    """The pack was out of sight, so each SoC stands only if its next voltage agrees."""

    @classmethod
    def asleep(cls, cell_count: int, elapsed_s: float) -> "Sample":
        """For a time in which nothing was heard."""
        zero = np.zeros(cell_count)
        time_s = zero + elapsed_s
        return cls(
            time_s, zero, zero, zero, zero, time_s, zero, zero, zero, zero + np.nan, zero + 25
        )

    @property
    def zero_s(self) -> Floats:
        """The part of the elapsed time in which the current read zero."""
        other_s = self.measured_share * self.elapsed_s + self.lost_s + self.asleep_s
        return np.maximum(self.elapsed_s - other_s, 0)

    def with_mean_current(self, current_a: float, measured_share: float) -> "Sample":
        zero = 0 * self.elapsed_s
        steady_a = zero + current_a
        share = zero + measured_share
        return self._replace(mean_current_a=steady_a, current_a=steady_a, measured_share=share)

    def without_current(self, capacity_ah: float) -> "Sample":
        """As if the sensor had said nothing."""
        nothing = 0 * self.elapsed_s
        return self._replace(
            mean_current_a=nothing,
            mean_variance_a2=nothing,
            measured_share=nothing,
            lost_s=self.elapsed_s - self.asleep_s,
            dead_band_as=nothing,
            current_a=nothing,
            current_variance_a2=nothing + (LOST_SIGMA_C * capacity_ah) ** 2,
        )
