"""Charge integrated from every current frame, and what is known of it at any moment."""

import math

from gateway.estimation import current_quality
from gateway.estimation.current_quality import LOAD_MEMORY_S, RESOLVED_S
from gateway.pack_settings import Current

Moment = tuple[float, float, float, float, float, float, float]
"""Time; then running totals of charge (A s), its sampling variance, time measured and unseen
variance; then the current and its variance."""

_LEAST_TIMEOUT_S, _TIMEOUT_PERIODS = 2.0, 4
# While the current is lost but the pack is awake, it may be anything like this, for minutes.
_LOST_SIGMA_C, _LOST_CORRELATION_S = 0.5, 600.0
# A silent bus usually means a pack at rest: one point per root hour.
ASLEEP_SIGMA_C, ASLEEP_CORRELATION_S = 0.01, 3600.0
_WIDEST_DEAD_BAND_C, _DEAD_BAND_CORRELATION_S = 0.02, 4 * 3600.0


class CurrentIntegrator:
    def __init__(self, settings: Current, capacity_ah: float) -> None:
        self._capacity_ah = capacity_ah
        self._calm_step_a = current_quality.LEAST_SUSPECT_JUMP_C * capacity_ah
        self._charge_values = settings.charge_values
        self._sign: float | None = None if settings.direction_signal else 1.0
        self._stated_dead_band_a = settings.dead_band_a
        self._smallest_a = math.inf
        self.timeout_s = _LEAST_TIMEOUT_S
        self.current_a = 0.0
        self.read_s = -math.inf
        self.asleep = True
        self.frozen_a: float | None = None
        self._held: tuple[float, float] | None = None
        self.began_s = self._time_s = -math.inf
        self._charge_as = self._variance_as2 = self._measured_s = self._unseen_as2 = 0.0
        self._recent_step_a2 = 0.0

    def set_period(self, period_s: float) -> None:
        self.timeout_s = max(_LEAST_TIMEOUT_S, _TIMEOUT_PERIODS * period_s)

    def set_direction(self, time_s: float, code: float) -> None:
        self._sign = -1.0 if code in self._charge_values else 1.0

    def is_known(self, now_s: float) -> bool:
        return now_s - self.read_s <= self.timeout_s

    def add(self, time_s: float, current_a: float) -> str | None:
        if self._charge_values:
            if self._sign is None:
                return None
            current_a = self._sign * abs(current_a)
        if self.frozen_a is not None:
            if current_a == self.frozen_a:
                return "frozen"
            self.frozen_a = None
        if self._held is None and abs(current_a - self.current_a) <= self._calm_step_a:
            self._accept(time_s, current_a)
            return None
        cause = None
        if self._held is not None:
            held, self._held = self._held, None
            if current_quality.was_spike(self.current_a, held[1], current_a):
                cause = "spike"
            else:
                self._accept(*held)
        jump_c = (current_a - self.current_a) / self._capacity_ah
        if current_quality.is_suspect(jump_c, time_s - self.read_s):
            self._held = time_s, current_a
        else:
            self._accept(time_s, current_a)
        return cause

    def _accept(self, time_s: float, current_a: float) -> None:
        gap_s = time_s - self.read_s
        if gap_s <= self.timeout_s and abs(self.current_a) > 1e-9 and time_s >= self._time_s:
            self._charge_as += self.current_a * (time_s - self._time_s)
            self._measured_s += time_s - self._time_s
            self._time_s = time_s
        else:
            self._integrate_to(time_s)
        if gap_s <= self.timeout_s:
            step_a2 = (current_a - self.current_a) ** 2
            self._recent_step_a2 += (
                gap_s / (LOAD_MEMORY_S + gap_s) * (step_a2 - self._recent_step_a2)
            )
            unresolved = 1 - RESOLVED_S / gap_s if gap_s > RESOLVED_S else 0.0
            variance_a2 = current_quality.mean_variance(step_a2, self._recent_step_a2, unresolved)
            self._variance_as2 += variance_a2 * gap_s * gap_s
        if 1e-9 < abs(current_a) < self._smallest_a:
            self._smallest_a = abs(current_a)
        self.current_a, self.read_s = current_a, time_s

    def _integrate_to(self, time_s: float) -> None:
        """A reading holds until it times out. After that nothing is counted, and doubt grows."""
        if self._time_s == -math.inf:
            self.began_s = self._time_s = time_s
        from_s = self._time_s
        self._time_s = max(time_s, from_s)
        known_s = max(0.0, min(time_s, self.read_s + self.timeout_s) - from_s)
        self._charge_as += self.current_a * known_s
        # A flat zero is the sensor's dead band speaking, and its offset has no part in that.
        if abs(self.current_a) > 1e-9:
            self._measured_s += known_s
        else:
            self._unseen_as2 += self._dead_band_a() ** 2 / 3 * _DEAD_BAND_CORRELATION_S * known_s
        correlation_s = ASLEEP_CORRELATION_S if self.asleep else _LOST_CORRELATION_S
        self._unseen_as2 += (
            self._lost_variance_a2() * correlation_s * (self._time_s - from_s - known_s)
        )

    def _dead_band_a(self) -> float:
        """A sensor that reads zero or at least x may hide anything up to x."""
        if self._stated_dead_band_a is not None:
            return self._stated_dead_band_a
        return (
            self._smallest_a if self._smallest_a < _WIDEST_DEAD_BAND_C * self._capacity_ah else 0.0
        )

    def _lost_variance_a2(self) -> float:
        return ((ASLEEP_SIGMA_C if self.asleep else _LOST_SIGMA_C) * self._capacity_ah) ** 2

    def moment(self, time_s: float) -> Moment:
        if time_s != self._time_s:
            self._integrate_to(time_s)
        age_s = time_s - self.read_s
        if age_s > self.timeout_s:
            current_a, variance_a2 = 0.0, self._lost_variance_a2()
        elif self._held is not None:
            current_a, variance_a2 = self.current_a, (self._held[1] - self.current_a) ** 2
        else:
            current_a = self.current_a
            variance_a2 = self._recent_step_a2 * (age_s / RESOLVED_S if age_s < RESOLVED_S else 1.0)
        return (
            time_s,
            self._charge_as,
            self._variance_as2,
            self._measured_s,
            self._unseen_as2,
            current_a,
            variance_a2,
        )
