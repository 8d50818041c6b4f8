"""Readings of the current in; the charge, and how well it is known, at any moment out."""

import math
from typing import NamedTuple

import numpy as np

from gateway.core.alignment.pace import Pace
from gateway.core.arrays import Bools, Floats, Ints
from gateway.core.model.rest import LOADED_C
from gateway.core.values import current_quality
from gateway.core.values.current_quality import LOAD_MEMORY_S, RESOLVED_S
from gateway.core.values.description import PackDescription
from gateway.core.values.part import Part
from gateway.core.values.readings import Readings, Role, is_paced
from gateway.core.values.timing import LONGEST_PERIOD_S, hold_s

_ZERO_A = 1e-9


class Totals(NamedTuple):
    """Running totals since the start. The difference of two describes the time between them."""

    charge_as: Floats
    known_s: Floats
    """Time with a current reading in force."""
    measured_s: Floats
    """The part of it outside the dead band. Only there does the sensor's offset apply."""
    dead_band_as: Floats
    """The most charge that the dead band may have hidden."""
    sampling_as2: Floats
    """Variance of the charge, from what the current did between readings."""


class _Hold(NamedTuple):
    """What is in force from one reading to the next."""

    read_s: Floats
    current_a: Floats
    timeout_s: Floats
    dead_band_a: Floats
    step_a2: Floats
    """The mean square of the recent steps between readings."""
    doubt_a2: Floats
    """The square of a suspect jump that was left out; 0 for a sound reading."""

    def accrued(self, until_s: Floats) -> Floats:
        """What each adds to the `Totals` by then. It holds until it times out."""
        known_s = np.minimum(until_s - self.read_s, self.timeout_s) * np.isfinite(self.read_s)
        measured_s = known_s * (np.abs(self.current_a) > _ZERO_A)
        hidden_as = self.dead_band_a * (known_s - measured_s)
        return np.array([self.current_a * known_s, known_s, measured_s, hidden_as, 0 * known_s])


class ChargeCurve(NamedTuple):
    """One batch of the current. Column 0 is the last reading before the batch."""

    readings: Readings
    holds: Floats
    totals: Floats

    def at(self, column: Ints, time_s: Floats) -> Floats:
        """The `Totals`, then the current and its variance (NaN if unknown), at each time."""
        hold = _Hold(*self.holds.take(column, axis=1))
        age_s = time_s - hold.read_s
        drift_a2 = hold.step_a2 * np.minimum(age_s / RESOLVED_S, 1)
        # A value that holds until its next shows by its age that the load has settled.
        drift_a2 *= np.exp(-np.where(np.isinf(hold.timeout_s), age_s, 0) / LOAD_MEMORY_S)
        present = hold.current_a, np.where(hold.doubt_a2 > 0, hold.doubt_a2, drift_a2)
        totals = self.totals.take(column, axis=1) + hold.accrued(time_s)
        return np.vstack([totals, np.where(age_s <= hold.timeout_s, present, np.nan)])

    def before(self, time_s: Floats) -> Floats:
        return self.at(self.readings.time_s.searchsorted(time_s), time_s)

    def beside(self, others: Readings) -> Floats:
        """At the moments of other readings. A current of the same group counts."""
        return self.at(self.readings.group.searchsorted(others.group, "right"), others.time_s)

    def is_lost(self, time_s: Floats, heard_s: Floats, awake_s: Floats) -> Bools:
        """Judged at the newest reading of any kind, because the pack may be falling silent."""
        hold = _Hold(*self.holds.take(self.readings.time_s.searchsorted(time_s), axis=1))
        return (heard_s > hold.read_s + hold.timeout_s) & (awake_s > hold.timeout_s)


class ChargeCounter(Part):
    """Integrates every reading of the current. In place of a suspect one, the last value holds."""

    def __init__(self, pack: PackDescription, dead_band_a: float = 0.0) -> None:
        self._stated_band_a = pack.dead_band_a
        self._pace = Pace(pack.period_s)
        self._longest_poll_s = max(LONGEST_PERIOD_S, pack.period_s)
        self._widest_band_a = LOADED_C * pack.model.capacity_ah
        self._hold = np.array([-math.inf, 0, math.nan, 0, 0, 0])  # No source has stated a hold.
        self._totals = np.zeros(len(Totals._fields))
        self.dead_band_a = dead_band_a
        """As stated, or as found so far."""

    @property
    def last_a(self) -> float:
        last = _Hold(*self._hold)
        return float(last.current_a) if np.isfinite(last.read_s) else math.nan

    def count(self, readings: Readings) -> ChargeCurve:
        new = readings[(readings.role == Role.CURRENT) | (readings.role == Role.SUSPECT_CURRENT)]
        last = _Hold(*self._hold)
        read_s = np.append(last.read_s, new.time_s)
        read_a = np.append(last.current_a, new.value)
        is_sound = np.append(True, new.role == Role.CURRENT)
        current_a = read_a[np.maximum.accumulate(np.arange(len(read_a)) * is_sound)]
        doubt_a2 = np.append(last.doubt_a2, (read_a - current_a)[1:] ** 2)
        paced_s = hold_s(self._pace.periods_s(new.time_s))
        stated_s = np.append(last.timeout_s, new.holds_s)
        timeout_s = np.where(is_paced(stated_s), np.fmax(stated_s, paced_s), stated_s)
        gap_s = np.diff(read_s)
        step_a2 = np.diff(current_a) ** 2
        gap_s[gap_s > timeout_s[:-1]] = 0
        recent_a2 = _running_mean(float(last.step_a2), step_a2, gap_s / (LOAD_MEMORY_S + gap_s))
        band_a = self._dead_bands_a(current_a, self.dead_band_a)
        self.dead_band_a = band_a.item(-1)
        holds = np.array(_Hold(read_s, current_a, timeout_s, band_a, recent_a2, doubt_a2))

        added = Totals(*_Hold(*holds[:, :-1]).accrued(new.time_s))
        # Where a value held until its next, the change came within the last poll.
        gap_s = np.where(np.isinf(timeout_s[:-1]), np.minimum(gap_s, self._longest_poll_s), gap_s)
        unresolved = 1 - RESOLVED_S / np.maximum(gap_s, RESOLVED_S)
        variance_a2 = current_quality.mean_variance(step_a2, recent_a2[1:], unresolved)
        added = added._replace(sampling_as2=variance_a2 * gap_s**2)
        totals = np.hstack([self._totals[:, None], added]).cumsum(axis=1)
        self._hold = holds[:, -1].copy()
        self._totals = totals[:, -1].copy()
        return ChargeCurve(new, holds, totals)

    def _dead_bands_a(self, current_a: Floats, so_far_a: float) -> Floats:
        """A sensor that reads either zero or at least x may hide anything up to x."""
        if self._stated_band_a is not None:
            return np.full_like(current_a, self._stated_band_a)
        size_a = np.where(np.abs(current_a) > _ZERO_A, np.abs(current_a), np.inf)
        least_a = np.minimum(np.minimum.accumulate(size_a), so_far_a or np.inf)
        return np.where(least_a < self._widest_band_a, least_a, 0.0)


def _running_mean(mean: float, values: Floats, shares: Floats) -> Floats:
    """The mean as given, then after each value has taken its share of it."""
    pairs = zip(values.tolist(), shares.tolist(), strict=True)
    return np.array([mean] + [mean := mean + share * (value - mean) for value, share in pairs])
