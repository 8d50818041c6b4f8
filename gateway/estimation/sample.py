"""What one estimator step takes and gives. Every array has one entry per cell."""

from typing import NamedTuple

from gateway.arrays import Floats


class Sample(NamedTuple):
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


class Estimate(NamedTuple):
    """SoC is NaN for a cell that has had no voltage yet."""

    soc: Floats
    soc_sigma: Floats
    capacity_ah: Floats
    capacity_sigma_ah: Floats
