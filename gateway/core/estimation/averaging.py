"""Samples of a string in, intervals out: its median cell, averaged over up to a few minutes.

The circuit is linear in the current and its lags, so their means predict the mean voltage exactly,
however often the bus samples.
"""

import math
from operator import add, sub
from typing import NamedTuple

import numpy as np

from gateway.core.estimation.tuning import Tuning
from gateway.core.model.chemistry import BRANCH_TAU_S
from gateway.core.model.circuit import branch_drive
from gateway.core.model.rest import IDLE_C, LOADED_C
from gateway.core.values.interval import Interval
from gateway.core.values.sample import Sample
from gateway.core.values.timing import LONG_SILENCE_S

_LONGEST_GAP_S = 1e7
_LEAST_WEIGHT_S = 0.01
_BLANK_SHARE = 0.9  # of the time between two voltages
_STATIONARY_SLEEP = 0.25  # of its time awake; a vehicle sleeps through the night at the least
_VEHICLE_RAN_ON_ODDS = 0.25  # a BMS that sleeps does so at each pause of a trip or a charge
_UNDER_WAY_SHARE = 0.3  # of the usual load; a vehicle that stands draws less
_LOAD_LASTS_S = 3 * 3600.0  # a night, a sunny noon or a charge is about twice as long
_PEAK_LASTS_S = 300.0
_HABIT_S = 2 * 86_400.0


class Count(NamedTuple):
    """Totals over some time, as in `Interval`."""

    elapsed_s: float = 0.0
    charge_as: float = 0.0
    measured_s: float = 0.0
    charge_variance_as2: float = 0.0

    def plus(self, other: "Count") -> "Count":
        return Count(*map(add, self, other))

    def minus(self, other: "Count") -> "Count":
        return Count(*map(sub, self, other))


class Load(NamedTuple):
    """What is known of the recent current."""

    lags_a: tuple[float, ...]
    """The current, lagged by each of `BRANCH_TAU_S`."""
    slow_sigma_a: float
    """Of the slowest lag, from not knowing the load before the last gap."""
    usual_a: float
    """The mean size of the current while there is one."""
    usual_net_a: float
    lost_s: float = 0.0
    """How long it has been missing."""
    hidden_as: float = 0.0
    """The most charge that the dead band may have hidden lately."""
    habit_a2: float = 0.0
    """The mean square of the current over some days."""


class Averager(NamedTuple):
    load: Load
    total: Count = Count()
    """Since the pack was first seen."""
    closed: Count = Count()
    """The total at the last interval."""
    sums: tuple[float, ...] = ()
    """Over the open interval's readings: their weight, then the fields of `Interval`."""
    opened: Count = Count()
    lead_v: float = 0.0
    """The furthest that any cell has been above the median in the open interval."""
    unread_s: float = math.inf
    awake_s: float = 0.0
    gap_s: float = 0.0
    """Before the open interval."""
    after_gap: bool = True
    current_a: float = 0.0
    """The newest."""
    asleep_s: float = 0.0
    """Since the last voltage."""
    slept_s: float = 0.0
    """In all."""
    read_a: float = 0.0
    """The current at the last voltage."""
    blank_s: float = 0.0
    """The time since then that was silent, or in which the current read zero."""
    longest_awake_s: float = 0.0

    @classmethod
    def first(cls, capacity_ah: float, tuning: Tuning) -> "Averager":
        return cls(Load((0.0,) * len(BRANCH_TAU_S), 0.0, tuning.first_load_c * capacity_ah, 0.0))

    @property
    def pending(self) -> Count:
        """Since the last interval."""
        return self.total.minus(self.closed)

    @property
    def lags_a(self) -> tuple[float, ...]:
        """The newest current, and then its lags."""
        return self.current_a, *self.load.lags_a

    def passed(self, sample: Sample, capacity_ah: float, tuning: Tuning) -> "Averager":
        """After the sample's time and charge, without its voltages."""
        load, count = _counted(self.load, sample, capacity_ah, tuning)
        return self._replace(
            load=load,
            total=self.total.plus(count),
            unread_s=self.unread_s + count.elapsed_s,
            awake_s=self.awake_s + count.elapsed_s,
            after_gap=self.after_gap or bool(sample.after_gap),
            current_a=sample.current_a.item(0),
            asleep_s=self.asleep_s + sample.asleep_s.item(0),
            slept_s=self.slept_s + sample.asleep_s.item(0),
            blank_s=self.blank_s + count.elapsed_s - count.measured_s - sample.lost_s.item(0),
        )

    def add(
        self, time_s: float, sample: Sample, r0_ohm: float, capacity_ah: float, tuning: Tuning
    ) -> tuple["Averager", Interval[float] | None]:
        """`r0_ohm` makes voltages comparable that were read under different currents."""
        now = self.passed(sample, capacity_ah, tuning)
        read = np.isfinite(sample.voltage_v).nonzero()[0]
        if not len(read):
            is_over = now.sums and now.unread_s > tuning.interval_shortest_s
            return now._close() if is_over else (now, None)
        level_v = sample.voltage_v + r0_ohm * sample.current_a
        order = read[level_v[read].argsort()]
        low = order.item((len(read) - 1) // 2)
        high = order.item(len(read) // 2)
        columns = sample.voltage_v, sample.temperature_c, sample.current_a
        voltage_v, temperature_c, current_a, variance_a2 = (
            (column.item(low) + column.item(high)) / 2
            for column in (*columns, sample.current_variance_a2)
        )
        lead_v = level_v.item(order[-1]) - level_v.item(high)
        if (hidden := now.hidden_load(current_a, capacity_ah)) is not None:
            now = now._replace(total=now.total.plus(hidden))
        if now.after_gap:
            now = now._woken(current_a, LOADED_C * capacity_ah)
        elif now.unread_s > 2 * tuning.interval_longest_s:
            now = now._replace(sums=())
        reading = (
            *(1.0, time_s, *now.pending, voltage_v, temperature_c, current_a, *now.load.lags_a),
            *(variance_a2, now.load.slow_sigma_a, now.awake_s),
        )
        # A history steps more often where the load moves, so each reading counts by its time.
        weight_s = min(max(now.unread_s, _LEAST_WEIGHT_S), tuning.interval_longest_s)
        reading = tuple([weight_s * each for each in reading])
        now = now._replace(
            sums=tuple(map(add, now.sums, reading)) if now.sums else reading,
            opened=now.opened if now.sums else now.total,
            lead_v=max(lead_v, now.lead_v * bool(now.sums)),
            unread_s=0.0,
            asleep_s=0.0,
            read_a=current_a,
            blank_s=0.0,
            longest_awake_s=max(now.longest_awake_s, now.awake_s),
        )
        length = now.total.minus(now.opened)
        has_moved = abs(length.charge_as) > tuning.interval_soc * 3600 * capacity_ah
        due_s = tuning.interval_shortest_s if has_moved else tuning.interval_longest_s
        # Intervals are short after a gap, when each tells most.
        is_complete = length.elapsed_s >= min(now.awake_s / 3, due_s)
        is_lone = sample.elapsed_s.item(0) >= tuning.interval_longest_s
        return now._close() if is_complete or is_lone else (now, None)

    def hidden_load(self, current_a: float, capacity_ah: float) -> Count | None:
        """A gap hides what the load on its two sides makes likely. One between rests hides nothing.

        A pack that is nearly always awake has lost its link, so a load on one side is enough. A
        vehicle may have gone on if it was under way on both sides. No load outlasts both the
        longest time that the pack was awake and its whole capacity.
        """
        if not self._is_blank or self.blank_s > self._longest_load_s(capacity_ah):
            return None
        sides_a = abs(self.read_a), abs(current_a)
        if self._is_stationary:
            odds = 1.0
            is_short = self.blank_s < self.longest_awake_s
            loaded = (max if is_short else min)(sides_a) / (IDLE_C * capacity_ah)
        else:
            odds = _VEHICLE_RAN_ON_ODDS
            loaded = min(sides_a) / (_UNDER_WAY_SHARE * self.load.usual_a)
        share = min(max(loaded - 1, 0), 1)
        charge_as, variance_as2 = _between_loads(self.load, self.read_a, current_a, self.blank_s)
        variance_as2 += (1 - odds) * charge_as**2
        return Count(0, share * odds * charge_as, 0, share**2 * odds * variance_as2)

    def open_gap_as2(self, capacity_ah: float) -> float:
        """The mean square of the charge that a gap has hidden, while its end is not yet seen."""
        if not (self._is_blank and self._is_stationary):
            return 0.0
        share = min(max(abs(self.read_a) / (IDLE_C * capacity_ah) - 1, 0), 1)
        gap_s = min(self.blank_s, self._longest_load_s(capacity_ah))
        charge_as, variance_as2 = _between_loads(self.load, self.read_a, self.read_a, gap_s)
        return share**2 * (charge_as**2 + variance_as2)

    @property
    def _is_blank(self) -> bool:
        is_long = self.blank_s > max(LONG_SILENCE_S, _BLANK_SHARE * self.unread_s)
        return is_long and self.longest_awake_s > 0

    @property
    def _is_stationary(self) -> bool:
        seen_s = self.total.elapsed_s - self.slept_s
        return self.slept_s - self.asleep_s < _STATIONARY_SLEEP * seen_s

    def _longest_load_s(self, capacity_ah: float) -> float:
        return max(self.longest_awake_s, 3600 * capacity_ah / self.load.usual_a)

    def _woken(self, current_a: float, idle_a: float) -> "Averager":
        """A pack that is found under load has probably been so for a while."""
        load = self.load
        gap_s = min(self.unread_s + 1e-3, _LONGEST_GAP_S)
        fast, middle, slow = (-math.expm1(-gap_s / tau_s) for tau_s in BRANCH_TAU_S)
        sigma_a = load.usual_a / 2
        lags_a = load.lags_a
        if abs(current_a) > idle_a:
            # One that is only ever seen discharging was probably doing so, whatever it does now.
            either_way = 1 - abs(load.usual_net_a) / load.usual_a
            earlier_a = load.usual_net_a + either_way * _within(current_a, load.usual_a)
            unseen_a = fast * current_a, middle * earlier_a, slow * earlier_a / 2
            sigma_a = max(load.usual_a, abs(current_a) / 2)
            if self._is_stationary and self.read_a * current_a > 0:  # The load has gone on.
                steady_a = _within(current_a, abs(self.read_a))
                unseen_a = fast * current_a, middle * steady_a, slow * steady_a
            lags_a = tuple(map(add, lags_a, unseen_a))
        load = load._replace(
            lags_a=lags_a, slow_sigma_a=math.hypot(load.slow_sigma_a, slow * sigma_a)
        )
        return self._replace(load=load, sums=(), awake_s=0.0, gap_s=gap_s, after_gap=False)

    def _close(self) -> tuple["Averager", Interval[float]]:
        time_s, *means = (each / self.sums[0] for each in self.sums[1:])
        count = Count(*means[:4])
        interval = Interval._make([time_s, *count, self.gap_s, *means[4:], 0.0, math.nan, math.nan])
        return self._replace(closed=self.closed.plus(count), sums=(), gap_s=0.0), interval


def _counted(load: Load, sample: Sample, capacity_ah: float, tuning: Tuning) -> tuple[Load, Count]:
    """Goes by the first cell's clock: over time they all count the same charge.

    The doubt about what a dead band hides grows as that about an unseen load does.
    """
    elapsed_s = sample.elapsed_s.item(0)
    mean_a = sample.mean_current_a.item(0)
    variance_as2 = sample.mean_variance_a2.item(0) * elapsed_s**2
    if asleep_s := sample.asleep_s.item(0):
        variance_as2 += (tuning.gap_soc_per_root_hour * capacity_ah) ** 2 * 3600 * asleep_s
    lost_s = 0.0
    if more_s := sample.lost_s.item(0):
        lost_s = load.lost_s + more_s
        memory_s = tuning.lost_load_memory_s
        before, after = (_unseen_variance_as2(load, t, tuning) for t in (load.lost_s, lost_s))
        variance_as2 += after - before
        kept = -math.expm1(-more_s / BRANCH_TAU_S[-1]) * math.exp(-lost_s / memory_s)
        mean_a += load.lags_a[-1] * kept * BRANCH_TAU_S[-1] / max(elapsed_s, more_s)
    # Once the sensor reads again, the next idle spell may hide another draw.
    measured_s = sample.measured_share.item(0) * elapsed_s
    hidden_as = load.hidden_as * math.exp(
        -elapsed_s / tuning.dead_band_memory_s - measured_s / tuning.load_memory_s
    )
    more_as = sample.dead_band_as.item(0)
    variance_as2 += more_as * (2 * hidden_as + more_as) / 3

    rise_a = 0.0 if sample.after_gap or more_s else sample.current_a.item(0) - mean_a
    lags_a = tuple(
        lag_a
        + (lag_a - branch_drive(mean_a, rise_a, elapsed_s, tau_s)) * math.expm1(-elapsed_s / tau_s)
        for lag_a, tau_s in zip(load.lags_a, BRANCH_TAU_S, strict=True)
    )
    is_loaded = abs(mean_a) > LOADED_C * capacity_ah and not more_s
    share = is_loaded * min(elapsed_s / tuning.load_memory_s, 1)
    slow_decay = math.exp(-elapsed_s / BRANCH_TAU_S[-1])
    unseen_a = max(load.usual_a, math.sqrt(load.habit_a2)) * -math.expm1(-more_s / BRANCH_TAU_S[-1])
    return Load(
        lags_a,
        load.slow_sigma_a * slow_decay + unseen_a,
        load.usual_a + share * (abs(lags_a[1]) - load.usual_a),
        load.usual_net_a + share * (lags_a[1] - load.usual_net_a),
        lost_s,
        hidden_as + more_as,
        load.habit_a2 + min(measured_s / _HABIT_S, 1) * (lags_a[-1] ** 2 - load.habit_a2),
    ), Count(elapsed_s, mean_a * elapsed_s, measured_s, variance_as2)


def _unseen_variance_as2(load: Load, unseen_s: float, tuning: Tuning) -> float:
    """Of the charge that an unmeasured load moves.

    The recent load keeps its size for a while, so the doubt grows with the time at first, and only
    later with its root. By then the day's other loads have come, such as the charge at noon.
    """
    memory_s = tuning.lost_load_memory_s
    recent_a2 = (tuning.lost_load_share * load.usual_a) ** 2 / (1 + unseen_s / (2 * memory_s))
    other_a2 = load.habit_a2 * unseen_s / (unseen_s + memory_s)
    return (recent_a2 + other_a2) * unseen_s**2


def _between_loads(
    load: Load, before_a: float, after_a: float, gap_s: float
) -> tuple[float, float]:
    """The charge in a gap and its variance, for a Gauss-Markov load that is known at both ends.

    A peak at either end passes within minutes, and so do those in the gap.
    """
    sigma_a = max(load.usual_a, math.sqrt(load.habit_a2))
    ends_a = _within(before_a, 2 * sigma_a) + _within(after_a, 2 * sigma_a)
    lasted_s = _LOAD_LASTS_S * math.tanh(gap_s / 2 / _LOAD_LASTS_S)
    bridge_s2 = 2 * _LOAD_LASTS_S * (gap_s - 2 * lasted_s)
    return ends_a * lasted_s, sigma_a**2 * (bridge_s2 + 2 * _PEAK_LASTS_S * gap_s)


def _within(value: float, most: float) -> float:
    return max(min(value, most), -most)
