"""The mean cell, averaged over up to a few minutes: what the mean filter and the learner take."""

from typing import Generic, NamedTuple

from gateway.core.arrays import Floats, Value


class Interval(NamedTuple, Generic[Value]):
    """One interval, or columns of many. It stands at the mean time of its readings."""

    time_s: Value
    # Since the previous interval:
    elapsed_s: Value
    charge_as: Value
    """Discharged."""
    measured_s: Value
    """With the current sensor reporting."""
    charge_variance_as2: Value
    gap_s: Value
    """With the pack out of sight."""
    # Means over the readings:
    voltage_v: Value
    temperature_c: Value
    current_a: Value
    fast_a: Value
    """The current, lagged by the first of `BRANCH_TAU_S`; then by the other two."""
    middle_a: Value
    slow_a: Value
    current_variance_a2: Value
    slow_doubt_a: Value
    """Sigma of `slow_a`, from not knowing the load before the last gap."""
    awake_s: Value
    """Since that gap."""
    # What the mean filter made of it:
    full: Value
    """0, or at the end of a charge the SoC that it will end at."""
    soc: Value
    soc_sigma: Value


def columns_of(table: Floats) -> Interval[Floats]:
    return Interval._make(table.T)


def moved_soc(interval: Interval[Value], capacity_ah: float) -> Value:
    """Either way."""
    return abs(interval.charge_as) / 3600 / capacity_ah
