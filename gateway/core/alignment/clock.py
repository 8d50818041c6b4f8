"""When the steps fall: at a steady rate while the pack talks, and rarely while it is silent."""

import math
from typing import NamedTuple

import numpy as np

from gateway.core.alignment.pace import Pace
from gateway.core.arrays import Floats
from gateway.core.values.description import PackDescription
from gateway.core.values.part import Part
from gateway.core.values.readings import Readings, Role, is_paced
from gateway.core.values.timing import LONG_SILENCE_S, hold_s

_SILENT_STEP_S = 30.0
_IS_SIGN_OF_LIFE = ~np.isin(list(Role), [Role.CLOCK, Role.STATED, Role.BMS_ALARM])


class Tick(NamedTuple):
    time_s: float
    heard_s: float
    """The time of the pack's last reading before it."""
    silence_s: float
    awake_s: float | None
    slept_s: float
    """The silent time since the previous tick."""
    after_gap: bool


class StepClock(Part):
    """Takes readings, and returns the ticks that fall due up to the last of them."""

    def __init__(self, pack: PackDescription) -> None:
        self._step_s = pack.estimator.step_s
        self._pace = Pace(pack.period_s)
        self._planned_s = pack.step_times_s
        self._pacing = Role.CURRENT if Role.CURRENT in pack.sensors else Role.CELL
        self._silence_s = float(hold_s(pack.period_s))
        self.due_s = math.inf
        self._now_s = self._heard_s = -math.inf
        self._ticked_s = math.inf
        self._holds_end_s = [-math.inf, -math.inf]
        self._woke_s: float | None = None
        self._slept_s = 0.0
        self._after_gap = False

    def ticks(self, readings: Readings) -> list[Tick]:
        clock_s = readings.time_s
        ticks = []
        heard_s = np.append(self._heard_s, clock_s[_IS_SIGN_OF_LIFE[readings.role]])
        pacing = readings[(readings.role == self._pacing) & (readings.index == 0)]
        paced_s = pacing.time_s[is_paced(pacing.holds_s)]
        # While its current or its first cell holds, a source is heard.
        holding = pacing, readings[(readings.role == Role.CELL) & (readings.index == 0)]
        holds_end_s = [
            np.append(before_s, each.time_s + each.holds_s)
            for before_s, each in zip(self._holds_end_s, holding, strict=True)
        ]
        silences_s = hold_s(self._pace.periods_s(paced_s))
        if self._now_s == -math.inf:
            self.due_s = clock_s.item(0) + self._silence_s
        self._now_s = clock_s.item(-1)
        while True:
            due_s = self.due_s
            if self._woke_s is None:
                # However long the silence, one step covers it.
                due_s = _first(clock_s, clock_s.searchsorted(due_s))
                wakes_s = _first(heard_s, heard_s.searchsorted(self._heard_s, "right"))
                if wakes_s < due_s:
                    self._wake(wakes_s)
                    continue
            if due_s > self._now_s:
                break
            self._heard_s = heard_s.item(heard_s.searchsorted(due_s) - 1)
            self._silence_s = silences_s.item(paced_s.searchsorted(due_s))
            if readings.stated_holds_s is not None:
                self._holds_end_s = [
                    ends_s.item(each.time_s.searchsorted(due_s))
                    for ends_s, each in zip(holds_end_s, holding, strict=True)
                ]
            ticks.append(self._tick(due_s))
        self._heard_s = heard_s.item(-1)
        self._holds_end_s = [ends_s.item(-1) for ends_s in holds_end_s]
        return ticks

    def finish(self) -> list[Tick]:
        """A last tick at the newest time seen, if there is one."""
        return [self._tick(self._now_s)] if self._now_s > -math.inf else []

    def _wake(self, now_s: float) -> None:
        self._slept_s = max(now_s - self._ticked_s, 0.0)
        self._after_gap = now_s - self._heard_s > LONG_SILENCE_S
        self.due_s = self._next_s(now_s)
        self._woke_s = now_s

    def _tick(self, now_s: float) -> Tick:
        known_s = (end_s for end_s in self._holds_end_s if not math.isnan(end_s))
        held_until_s = max(known_s, default=-math.inf)
        if self._woke_s is None:
            self._slept_s = max(now_s - self._ticked_s, 0.0)
        elif now_s - self._heard_s > self._silence_s and now_s > held_until_s:
            self._woke_s = None
            if held_until_s >= self._heard_s:
                self._slept_s = now_s - max(held_until_s, self._ticked_s)
        awake_s = None if self._woke_s is None else now_s - self._woke_s
        tick = Tick(now_s, self._heard_s, self._silence_s, awake_s, self._slept_s, self._after_gap)
        self._ticked_s = now_s
        self._slept_s = 0.0
        self._after_gap = False
        self.due_s = now_s + _SILENT_STEP_S if awake_s is None else self._next_s(now_s)
        return tick

    def _next_s(self, now_s: float) -> float:
        if self._planned_s is None:
            return now_s + self._step_s
        return _first(self._planned_s, self._planned_s.searchsorted(now_s, "right"))


def _first(times_s: Floats, position: np.intp) -> float:
    return times_s.item(position) if position < len(times_s) else math.inf
