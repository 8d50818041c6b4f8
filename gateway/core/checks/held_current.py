"""The check of a current that stands still. It holds only while the voltage bears it out."""

import math
from dataclasses import dataclass, field

import numpy as np

from gateway.core.arrays import Floats, mean_of_known
from gateway.core.model.rest import IDLE_C
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Estimate
from gateway.core.values.findings import SOUND, SensorStatus, Verdict
from gateway.core.values.part import Part
from gateway.core.values.snapshot import Snapshot
from gateway.core.values.timing import QUIET_LOAD_S

_FAST_S = 30.0  # the voltage of a change may be read this much after its current
_SLOW_S = 900.0  # and it relaxes over about this long
_SETTLED_SHARE = 0.1
_TIMES_USUAL = 4.0
_LONGEST_PATIENCE_S = 3600.0
_HABIT_MEMORY = 0.01  # each change's share in forgetting the longest spell
_DROP_SHARE = 0.5  # a load that stops gives back all of its drop over R0
_LEAST_V = 0.01
_DRIFT_V_PER_S = 0.02 / 3600  # warming moves a cell's voltage no faster
_AT_REST = 2.5  # times those two, since a load within the dead band moves it as well


@dataclass
class HeldCurrent(Part):
    """Under a steady current the voltage moves with the charge, or relaxes from the load before.

    A current is no reading once it has stood still far longer than is its habit, and the voltage
    has moved another way. That is so whether it was sent again or only held.
    """

    current_a: float = math.nan
    since_s: float = -math.inf
    read_s: float = -math.inf
    usual_s: float = 0.0
    """The longest recent spell under load that ended by itself."""
    fast_a: float = 0.0
    slow_a: float = 0.0
    unknown_a: float = 0.0
    """How far the slow lag may be off, after a gap."""
    first_v: Floats = field(default_factory=lambda: np.empty(0))
    """Each cell's first voltage in this spell. The next two are of the mean move since."""
    low_v: float = 0.0
    high_v: float = 0.0
    belied_from_s: float = math.inf
    belied_s: float = -math.inf
    is_false: bool = False

    def check(self, pack: PackDescription, snapshot: Snapshot, previous: Estimate) -> SensorStatus:
        now_s = snapshot.time_s
        if math.isnan(snapshot.current_a):
            return SOUND
        idle_a = IDLE_C * pack.model.capacity_ah
        before_s = self.read_s
        self._pass_time(now_s, snapshot.sample.after_gap is True, pack.model.capacity_ah)
        was_false = self.is_false
        is_loaded = abs(self.current_a) > idle_a
        if snapshot.current_a != self.current_a:
            seen_s = before_s - self.since_s if is_loaded and not was_false else 0.0
            self.usual_s = max(seen_s, (1 - _HABIT_MEMORY) * self.usual_s)
            self._begin(snapshot)
        elif self._is_belied(pack, snapshot, previous, now_s - before_s):
            self.belied_from_s = min(self.belied_from_s, before_s)
            self.belied_s = now_s
        elif not is_loaded and now_s - self.belied_s > _LONGEST_PATIENCE_S:
            self.belied_from_s = math.inf  # It may well be at rest again.
        patience_s = min(max(_TIMES_USUAL * self.usual_s, QUIET_LOAD_S), _LONGEST_PATIENCE_S)
        self.is_false = self.belied_from_s < now_s and now_s - self.since_s > patience_s
        if not (self.is_false or was_false):
            return SOUND
        text = (
            f"The current has stayed at {snapshot.current_a:.4g} A, and the voltage says "
            "otherwise. Check the sensor, and the program that passes it on."
        )
        # The step in which the fault ends still holds some of its charge.
        return SensorStatus(
            rejects_current=True,
            findings=[Verdict("current_stuck", self.is_false, text)],
            onset_s=None if was_false else self.belied_from_s,
        )

    def _pass_time(self, now_s: float, is_after_gap: bool, capacity_ah: float) -> None:
        elapsed_s = now_s - self.read_s
        self.read_s = now_s
        if is_after_gap or math.isnan(self.current_a):
            self.unknown_a = capacity_ah
            self.first_v = np.empty(0)
            return
        kept = math.exp(-elapsed_s / _SLOW_S)
        self.unknown_a *= kept
        self.slow_a = self.current_a + (self.slow_a - self.current_a) * kept
        self.fast_a += (self.fast_a - self.current_a) * math.expm1(-elapsed_s / _FAST_S)

    def _begin(self, snapshot: Snapshot) -> None:
        self.current_a = snapshot.current_a
        self.since_s = snapshot.time_s
        self.first_v = snapshot.sample.voltage_v
        self.low_v = self.high_v = 0.0
        self.belied_from_s = math.inf

    def _is_belied(
        self, pack: PackDescription, snapshot: Snapshot, previous: Estimate, elapsed_s: float
    ) -> bool:
        voltage_v = snapshot.sample.voltage_v
        if len(self.first_v) != len(voltage_v):
            self.first_v = voltage_v
            self.low_v = self.high_v = 0.0
        self.first_v = np.where(np.isnan(self.first_v), voltage_v, self.first_v)
        if math.isnan(moved_v := mean_of_known(voltage_v - self.first_v)):
            return False
        idle_a = IDLE_C * pack.model.capacity_ah
        is_at_rest = abs(self.current_a) <= idle_a
        margin_a = _SETTLED_SHARE * max(abs(self.current_a), idle_a)
        eased_a = self.fast_a - self.current_a, self.slow_a - self.current_a
        # At a knee, a current too small to read moves the voltage far.
        is_free = not previous.between_knees.any() and is_at_rest
        is_free |= self.unknown_a > IDLE_C * pack.model.capacity_ah and is_at_rest
        may_rise = is_free or self.current_a < -idle_a or max(eased_a) > margin_a
        may_fall = is_free or self.current_a > idle_a or min(eased_a) < -margin_a
        leeway = _AT_REST if is_at_rest else 1.0
        drift_v = leeway * _DRIFT_V_PER_S * elapsed_s
        self.low_v = moved_v if may_rise else min(moved_v, self.low_v + drift_v)
        self.high_v = moved_v if may_fall else max(moved_v, self.high_v - drift_v)
        drop_v = _DROP_SHARE * previous.r0_ohm.item(0) * abs(self.current_a)
        most_v = max(leeway * _LEAST_V, drop_v) + pack.resolution_v
        return max(moved_v - self.low_v, self.high_v - moved_v) > most_v
