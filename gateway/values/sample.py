"""What one estimator step takes."""

from typing import NamedTuple

from gateway.arrays import Bools, Floats

# While the current is lost but the pack is awake, it may be anything like this, for minutes.
LOST_SIGMA_C, LOST_CORRELATION_S = 0.5, 600.0


class Sample(NamedTuple):
    """Every array has one entry per cell, since each cell has its own clock."""

    elapsed_s: Floats
    """Since this cell's previous step."""
    mean_current_a: Floats
    mean_variance_a2: Floats
    """Of the mean, from what the current did between its readings."""
    measured_share: Floats
    """Of the elapsed time, with the current sensor reporting; its offset applies only then."""
    unseen_variance_as2: Floats
    """Of the charge that may have flowed unmeasured."""
    current_a: Floats
    """At the moment of the voltage."""
    current_variance_a2: Floats
    voltage_v: Floats
    """NaN where there is no new reading."""
    temperature_c: Floats
    after_gap: bool | Bools = False
    """The pack was out of sight, so each SoC stands only if its next voltage agrees."""
