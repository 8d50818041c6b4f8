"""Charge integrated from every current frame, and what is known of it at any moment."""

import math
from typing import Any

import numpy as np

from gateway.arrays import ONE, ZERO, Floats, Ints
from gateway.decoding.readings import Faults, Latest, LatestValue, Readings
from gateway.estimation import current_quality
from gateway.estimation.current_quality import LOAD_MEMORY_S, RESOLVED_S
from gateway.integrity.current_screen import CurrentScreen
from gateway.settings.pack import Current

_LEAST_TIMEOUT_S, _TIMEOUT_PERIODS = 2.0, 4
# While the current is lost but the pack is awake, it may be anything like this, for minutes.
_LOST_SIGMA_C, _LOST_CORRELATION_S = 0.5, 600.0
# A silent bus usually means a pack at rest: one point per root hour.
ASLEEP_SIGMA_C, ASLEEP_CORRELATION_S = 0.01, 3600.0
_WIDEST_DEAD_BAND_C, _DEAD_BAND_CORRELATION_S = 0.02, 4 * 3600.0
_ZERO_A = 1e-9

# The state after a reading. A moment has the first six, which are the time, the running totals
# up to it and the current, and then the current's variance.
_TIME_S, _CHARGE_AS, _MEASURED_S, _UNSEEN_AS2, _SAMPLING_AS2, CURRENT_A, _STEP_A2 = range(7)
_READ_S, _DEAD_BAND_A, _HELD_A2 = range(7, 10)
CURRENT_VARIANCE_A2, MOMENT_SIZE = _STEP_A2, 7
TOTALS = slice(_TIME_S, CURRENT_A)
_ACCRUING = slice(_CHARGE_AS, _SAMPLING_AS2)


class CurrentIntegrator:
    """A reading holds until it times out. After that nothing is counted, and doubt grows."""

    def __init__(self, settings: Current, capacity_ah: float) -> None:
        self._settings, self._capacity_ah = settings, capacity_ah
        self.screen = CurrentScreen(capacity_ah)
        self._direction = LatestValue()
        self._latest = Latest(-math.inf, *[0] * 6, -math.inf, settings.dead_band_a or 0, math.nan)
        self.timeout_s = _LEAST_TIMEOUT_S
        self.began_s = self._stepped_s = -math.inf
        self._asleep = True

    @property
    def current_a(self) -> float:
        return self._latest.now[CURRENT_A]

    @property
    def read_s(self) -> float:
        return self._latest.now[_READ_S]

    def is_known(self, now_s: float) -> bool:
        return now_s - self.read_s <= self.timeout_s

    def set_period(self, period_s: float) -> None:
        if (timeout_s := max(_LEAST_TIMEOUT_S, _TIMEOUT_PERIODS * period_s)) != self.timeout_s:
            self._close_books()
            self.timeout_s = timeout_s

    def set_asleep(self, asleep: bool) -> None:
        """From the last `step_to` on."""
        self._close_books()
        self._asleep = asleep

    def _close_books(self) -> None:
        """What has accrued so far stands, though the rules are about to change."""
        now = self._latest.now
        if self._stepped_s > now[_TIME_S]:
            now[TOTALS] = self.moment()[TOTALS].tolist()

    def take(self, currents: Readings, directions: Readings, faults: Faults) -> None:
        if self._settings.direction_signal:
            currents = self._signed(currents, directions)
        states = np.array(self._latest.now)[:, None]
        if len(currents.place):
            screened = self.screen.check(currents, faults)
            states = self._integrate(screened.time_s, screened.current_a)
            states = states[:, screened.accepted_so_far]
            states[_HELD_A2] = screened.held_variance_a2
        self._latest.expect(currents, states)

    def reach(self, before_s: float) -> None:
        self._latest.reach(before_s)

    def step_to(self, now_s: float) -> float:
        """Returns the charge so far."""
        now = self._latest.now
        if self.began_s == -math.inf:
            self.began_s = now[_TIME_S] = now_s
        self._stepped_s = now_s
        return float(now[_CHARGE_AS] + self._accrued(now, now_s)[0])

    def moment(self) -> Floats:
        """That of the last `step_to`."""
        return self._moments(self._latest.now, self._stepped_s)

    def moments(self, places: Ints, times_s: Floats) -> Floats:
        """Those of frames ahead, one a column."""
        return self._moments(self._latest.at(places), times_s)

    def _signed(self, currents: Readings, directions: Readings) -> Readings:
        self._direction.take(directions)
        codes = self._direction.at(currents.place)[0]
        self._direction.reach(math.inf)
        sign = np.where(np.isin(codes, self._settings.charge_values), -1.0, 1.0)
        return currents._replace(value=sign * np.abs(currents.value)).select(~np.isnan(codes))

    def _integrate(self, time_s: Floats, current_a: Floats) -> Floats:
        now = self._latest.now
        states = np.empty((len(now), len(time_s) + 1))
        before, after = states[:, :-1], states[:, 1:]
        states[:, 0], after[_READ_S], after[CURRENT_A] = now, time_s, current_a
        after[_TIME_S] = np.maximum(time_s, now[_TIME_S])
        after[_DEAD_BAND_A] = self._dead_band_a(current_a)
        after[_ACCRUING] = self._accrued(before, after[_TIME_S])

        gap_s = time_s - before[_READ_S]
        gap_s[gap_s > self.timeout_s] = 0
        step_a2, recent_a2 = (current_a - before[CURRENT_A]) ** 2, now[_STEP_A2]
        shares = (gap_s / (LOAD_MEMORY_S + gap_s)).tolist()
        after[_STEP_A2] = [
            recent_a2 := recent_a2 + share * (new_a2 - recent_a2)
            for share, new_a2 in zip(shares, step_a2.tolist(), strict=True)
        ]
        unresolved = 1 - RESOLVED_S / np.maximum(gap_s, RESOLVED_S)
        variance_a2 = current_quality.mean_variance(step_a2, after[_STEP_A2], unresolved)
        after[_SAMPLING_AS2] = variance_a2 * gap_s * gap_s
        totals = states[_CHARGE_AS : TOTALS.stop]
        np.add.accumulate(totals, axis=1, out=totals)
        return states

    def _dead_band_a(self, current_a: Floats) -> Floats | float:
        """A sensor that reads zero or at least x may hide anything up to x."""
        if self._settings.dead_band_a is not None:
            return self._settings.dead_band_a
        widest_a, size_a = _WIDEST_DEAD_BAND_C * self._capacity_ah, np.abs(current_a)
        so_far_a = self._latest.now[_DEAD_BAND_A] or widest_a
        least_a = np.minimum.accumulate(np.where(size_a > _ZERO_A, size_a, widest_a))
        least_a = np.minimum(least_a, so_far_a)
        return np.asarray(least_a * (least_a < widest_a))

    def _accrued(self, state: Any, until_s: Any) -> tuple[Any, Any, Any]:
        """Charge, time measured and unseen variance. It takes one state or columns of them."""
        elapsed_s = until_s - state[_TIME_S]
        lasts_s = np.maximum(state[_READ_S] + self.timeout_s - state[_TIME_S], ZERO)
        known_s = np.minimum(lasts_s, elapsed_s)
        # A flat zero is the sensor's dead band speaking, and its offset has no part in that.
        measured_s = known_s * (abs(state[CURRENT_A]) > _ZERO_A)
        hidden_a2s = state[_DEAD_BAND_A] ** 2 * (_DEAD_BAND_CORRELATION_S / 3)
        lost_a2s = self._lost_variance_a2() * (
            ASLEEP_CORRELATION_S if self._asleep else _LOST_CORRELATION_S
        )
        unseen_as2 = hidden_a2s * (known_s - measured_s) + lost_a2s * (elapsed_s - known_s)
        return state[CURRENT_A] * known_s, measured_s, unseen_as2

    def _lost_variance_a2(self) -> float:
        return ((ASLEEP_SIGMA_C if self._asleep else _LOST_SIGMA_C) * self._capacity_ah) ** 2

    def _moments(self, state: Any, time_s: Any) -> Floats:
        charge_as, measured_s, unseen_as2 = self._accrued(state, time_s)
        age_s = time_s - state[_READ_S]
        known = age_s <= self.timeout_s
        drift_a2 = state[_STEP_A2] * np.minimum(age_s / RESOLVED_S, ONE)
        variance_a2 = np.where(state[_HELD_A2] >= 0, state[_HELD_A2], drift_a2)
        return np.array(
            [
                time_s,
                state[_CHARGE_AS] + charge_as,
                state[_MEASURED_S] + measured_s,
                state[_UNSEEN_AS2] + unseen_as2,
                state[_SAMPLING_AS2],
                state[CURRENT_A] * known,
                np.where(known, variance_a2, self._lost_variance_a2()),
            ]
        )
