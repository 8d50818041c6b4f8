"""Samples of a string in, rows out: its median cell, averaged over up to a few minutes.

The circuit is linear in the currents of a row, so their means predict its mean voltage exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats, Value
from gateway.cell.chemistry import BRANCH_TAU_S
from gateway.estimation.dynamics import branch_drive_c
from gateway.values.interval import Interval
from gateway.values.sample import Sample

_LONGEST_S, _SHORTEST_S, _ROW_SOC = 180.0, 20.0, 0.005
_IDLE_C, _USUAL_LOAD_C, _USUAL_LOAD_MEMORY_S = 0.02, 0.3, 7200.0


class Totals(NamedTuple):
    elapsed_s: float
    charge_as: float
    measured_s: float
    charge_variance_as2: float


class RowMaker:
    def __init__(self, capacity_ah: float) -> None:
        self._capacity_ah = capacity_ah
        self.pending = Totals(0.0, 0.0, 0.0, 0.0)
        """Since the last row."""
        self._lags_a = [0.0] * len(BRANCH_TAU_S)
        self._usual_a, self._doubt_a = _USUAL_LOAD_C * capacity_ah, 0.0
        self._usual_net_a = 0.0
        self._readings: list[tuple[float, ...]] = []
        self._unread_s, self._awake_s, self._gap_s = math.inf, 0.0, 0.0
        self._after_gap = True

    def add(self, time_s: float, sample: Sample, r0_ohm: float) -> Interval[float] | None:
        """`r0_ohm` makes voltages comparable that were read under different currents."""
        self._count(sample)
        self._after_gap |= bool(sample.after_gap)
        read = np.isfinite(sample.voltage_v).nonzero()[0]
        if not len(read):
            return self._close() if self._readings and self._unread_s > _SHORTEST_S else None
        order = read[(sample.voltage_v + r0_ohm * sample.current_a)[read].argsort()]
        low, high = order[(len(read) - 1) // 2], order[len(read) // 2]
        voltage_v, temperature_c, current_a, variance_a2 = (
            (column.item(low) + column.item(high)) / 2
            for column in (
                sample.voltage_v,
                sample.temperature_c,
                sample.current_a,
                sample.current_variance_a2,
            )
        )
        if self._after_gap:
            self._wake(current_a)
        self._unread_s = 0.0
        means = voltage_v, temperature_c, current_a, *self._lags_a, variance_a2, self._doubt_a
        self._readings.append((time_s, *self.pending, *means, self._awake_s))
        return self._close() if self._is_complete() else None

    def _count(self, sample: Sample) -> None:
        """Any cell's clock will do: over time they all count the same charge."""
        elapsed_s, mean_a = sample.elapsed_s.item(0), sample.mean_current_a.item(0)
        before = self.pending
        self.pending = Totals(
            before.elapsed_s + elapsed_s,
            before.charge_as + mean_a * elapsed_s,
            before.measured_s + sample.measured_share.item(0) * elapsed_s,
            before.charge_variance_as2
            + sample.unseen_variance_as2.item(0)
            + sample.mean_variance_a2.item(0) * elapsed_s**2,
        )
        self._unread_s += elapsed_s
        self._awake_s += elapsed_s
        rise_a = 0.0 if sample.after_gap else sample.current_a.item(0) - mean_a
        for branch, tau_s in enumerate(BRANCH_TAU_S):
            drive_a = branch_drive_c(mean_a, rise_a, elapsed_s, tau_s)
            self._lags_a[branch] += (self._lags_a[branch] - drive_a) * math.expm1(
                -elapsed_s / tau_s
            )
        self._doubt_a *= math.exp(-elapsed_s / BRANCH_TAU_S[-1])
        if abs(mean_a) > _IDLE_C * self._capacity_ah:
            share = min(elapsed_s / _USUAL_LOAD_MEMORY_S, 1)
            self._usual_a += share * (abs(self._lags_a[1]) - self._usual_a)
            self._usual_net_a += share * (self._lags_a[1] - self._usual_net_a)

    def _wake(self, current_a: float) -> None:
        """A pack that is found under load has probably been so for a while."""
        self._after_gap, self._awake_s, self._gap_s = False, 0.0, min(self._unread_s + 1e-3, 1e7)
        self._readings.clear()
        loaded = abs(current_a) > _IDLE_C * self._capacity_ah
        fast, middle, unseen = (-math.expm1(-self._gap_s / tau_s) for tau_s in BRANCH_TAU_S)
        if loaded:
            guess_a = self._earlier_load_a(current_a)
            for branch, lag_a in enumerate(
                (fast * current_a, middle * guess_a, unseen * guess_a / 2)
            ):
                self._lags_a[branch] += lag_a
        doubt_a = max(self._usual_a, abs(current_a) / 2) if loaded else self._usual_a / 2
        self._doubt_a = math.hypot(self._doubt_a, unseen * doubt_a)

    def _earlier_load_a(self, current_a: float) -> float:
        """A pack that is only ever seen discharging was probably doing so, whatever it does now."""
        either_way = 1 - abs(self._usual_net_a) / self._usual_a
        return self._usual_net_a + either_way * max(min(current_a, self._usual_a), -self._usual_a)

    def _is_complete(self) -> bool:
        """Rows are short after a gap, when each tells most."""
        _, began_s, began_as, *_ = self._readings[0]
        length_s = self.pending.elapsed_s - began_s
        moved = abs(self.pending.charge_as - began_as) > _ROW_SOC * 3600 * self._capacity_ah
        return length_s >= min(self._awake_s / 3, _SHORTEST_S if moved else _LONGEST_S)

    def _close(self) -> Interval[float]:
        time_s, *means = np.mean(self._readings, axis=0).tolist()
        totals, gap_s = means[: len(self.pending)], self._gap_s
        self.pending = Totals(*(now - then for now, then in zip(self.pending, totals, strict=True)))
        self._readings, self._gap_s = [], 0.0
        return Interval._make(
            [time_s, *totals, gap_s, *means[len(totals) :], 0.0, math.nan, math.nan]
        )

    def interrupt(self) -> None:
        """The next reading begins a new row, as after a gap."""
        self._after_gap, self._unread_s = True, min(self._unread_s, 1.0)
        self._readings = []

    def doubt_load(self) -> None:
        """The current that went into the slow lag may have been false."""
        self._doubt_a = max(self._doubt_a, abs(self._lags_a[-1]))

    def save(self) -> Floats:
        loads_a = *self._lags_a, self._usual_a, self._usual_net_a, self._doubt_a
        return np.array([*self.pending, self._unread_s, *loads_a])

    def restore(self, values: Floats) -> None:
        self.pending = Totals(*values[:4].tolist())
        self._unread_s, *loads_a = values[4:].tolist()
        *self._lags_a, self._usual_a, self._usual_net_a, self._doubt_a = loads_a


def lag_doubts_a(row: Interval[Value]) -> Floats:
    """The sigmas of the three lagged currents. The faster a lag, the further it swings."""
    fast_s, middle_s, slow_s = BRANCH_TAU_S
    fading = [np.exp(row.awake_s / slow_s - row.awake_s / tau_s) for tau_s in (fast_s, middle_s)]
    shares = np.array([4 * fading[0], 2.5 * fading[1], 1 + 0 * row.awake_s])
    return np.asarray(shares * row.slow_doubt_a)


def branch_currents_a(row: Interval[float], tau_s: Floats) -> Floats:
    """For time constants of any length, from those of the row."""
    lags_a = row.current_a, row.fast_a, row.middle_a, row.slow_a
    return np.asarray(np.interp(np.log(tau_s), np.log([1, *BRANCH_TAU_S]), lags_a))
