"""How the voltage has answered the recent steps in current, and what that says of the current.

A step of current moves the voltage the other way, in proportion. Each way of misreading the
current breaks that in its own manner. If the two are merely sampled at different moments, no
pattern is clear, and nothing is said.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.model.cell import CellModel
from gateway.core.model.rest import LOADED_C, NO_CURRENT_C
from gateway.core.model.tables import RESISTANCE_PER_C
from gateway.core.values.part import Part

Fault = Literal["reversed", "scale", "wraps", "unsigned", "stuck", "implausible"]

_STEP_C = 0.04  # a step this large counts
_STEP_V = 0.008  # as does one of the voltage
_LEAST_STEP_C = 0.003
_LONGEST_STEP_S = 20.0  # a slower change is the curve's
_KEPT = 64
_NEWEST = 16
_KEPT_S = 7200.0
_JUDGED_EVERY_S = 5.0
_CLEAR_CORRELATION = 0.75
_SURE_T = 7.0  # Student's t of the slope
_LEAST_STEPS = 4
_EACH_WAY = 0.2  # of the steps
_FIT_SHARE = 0.3  # a resistance varies by this much with the load
_LEAST_ODD_STEPS = 3
_LEAST_SPAN_C = 0.1

_MOST_RATIO = 6.0  # of a sound pack's resistance to the model's
_LEAST_LIBRARY_RATIO = 1 / 12  # power cells have little
_LEAST_FITTED_RATIO = 1 / 5
_RATIO_MARGIN = 1.5  # for the fault to end
_LEAST_SCALE_STEPS = 8
_OFFSET_C = 0.05  # the largest that a sensor's could be
_MOST_CAPACITIES = 3.5  # in one direction; more is no wrong nameplate
_MOST_CAPACITIES_IF_LOW = 1.5
_LOW_RATIO = 1 / 3
_REMEMBERED_S = 86_400.0  # a signal keeps its width and sign, though few steps show them
_FIRST_WRAP_REMEMBERED_S = 1200.0  # a spell of wild readings can look like one
_BEYOND_SHARE = 0.25


class Point(NamedTuple):
    """A current as a C-rate, and the cells' mean voltage at that moment."""

    time_s: float
    current_c: float
    voltage_v: float


NO_POINT = Point(-math.inf, math.nan, math.nan)


class Slope(NamedTuple):
    resistance: float
    """Volts for each C. Negative if the voltage rises with the discharge current."""
    steps: int
    """How many were large enough to count."""


class Pattern(NamedTuple):
    since_s: float
    slope: Slope | None
    """Of the newest steps, where it is clear."""
    fault: Fault | None
    is_unanswered: bool
    """The current swings widely, and the voltage hardly at all."""
    range_c: tuple[float, float]


@dataclass
class Response(Part):
    steps: list[tuple[float, ...]] = field(default_factory=list)
    """Each is the time, the current before and after, and the change in voltage."""
    start: Point = NO_POINT
    last: Point = NO_POINT
    judged_s: float = -math.inf
    has_news: bool = False
    range_c: tuple[float, float] = math.inf, -math.inf
    """Of every current so far. A signal's sign and width do not change as it runs."""

    def interrupt(self) -> None:
        """The next point is not to be compared with the last."""
        self.start = self.last = NO_POINT

    def add(self, point: Point) -> None:
        start = self.start
        last = self.last
        self.last = point
        self.range_c = (
            min(self.range_c[0], point.current_c),
            max(self.range_c[1], point.current_c),
        )
        step_c = point.current_c - start.current_c
        step_v = point.voltage_v - start.voltage_v
        if abs(step_c) > _STEP_C or abs(step_v) > _STEP_V:
            is_drift = abs(point.voltage_v - last.voltage_v) < _STEP_V
            if abs(step_c) > _LEAST_STEP_C or not is_drift:
                step = start.time_s, start.current_c, point.current_c, step_v
                self.steps = [*self.steps[1 - _KEPT :], step]
                self.has_news = True
        elif point.time_s - start.time_s < _LONGEST_STEP_S:
            return
        self.start = point

    def pattern(self, now_s: float, least_resistance: float) -> Pattern | None:
        """None while there is nothing new to say."""
        if not self.has_news or now_s - self.judged_s < _JUDGED_EVERY_S:
            return None
        self.judged_s = now_s
        self.has_news = False
        self.steps = [step for step in self.steps if step[0] >= now_s - _KEPT_S]
        if len(self.steps) < _LEAST_STEPS:
            return None
        time_s, before_c, after_c, step_v = np.array(self.steps).T
        step_c = after_c - before_c
        range_c = self.range_c
        whole = _slope(step_c, step_v)
        newest = _slope(step_c[-_NEWEST:], step_v[-_NEWEST:]) or whole
        fault = None
        if whole is None or whole.resistance < 0:
            fault = _odd_steps(before_c, after_c, step_v, range_c)
        is_unanswered = len(step_c) >= _NEWEST and bool(
            np.abs(step_v).sum() < least_resistance * np.abs(step_c).sum()
        )
        return Pattern(time_s.item(0), newest, fault, is_unanswered, range_c)


def _slope(step_c: Floats, step_v: Floats) -> Slope | None:
    """By least squares, if the steps leave no doubt of it.

    They must go both ways. Under a steady power, the current rises as the voltage runs down.
    """
    cc = float(step_c @ step_c)
    cv = float(step_c @ step_v)
    vv = float(step_v @ step_v)
    large_c = step_c[step_c**2 > 0.02 * (step_c**2).max()]
    steps = len(large_c)
    rises = np.count_nonzero(large_c > 0)
    if steps < _LEAST_STEPS or not cc * vv or min(rises, steps - rises) < _EACH_WAY * steps:
        return None
    explained = cv**2 / (cc * vv)
    is_sure = explained * (steps - 1) > _SURE_T**2 * (1 - explained)
    return Slope(-cv / cc, steps) if is_sure and explained > _CLEAR_CORRELATION**2 else None


def _odd_steps(
    before_c: Floats, after_c: Floats, step_v: Floats, range_c: tuple[float, float]
) -> Fault | None:
    """Whether most steps keep to one resistance, and a wrap or a lost sign explains the rest."""
    step_c = after_c - before_c
    span_c = range_c[1] - range_c[0]
    usable = (np.abs(step_c) > _STEP_C) & (step_v != 0)
    if span_c < _LEAST_SPAN_C or usable.sum() < 2 * _LEAST_STEPS:
        return None
    # Each step proposes a resistance. The one that most others agree with stands.
    true_c = -step_v / np.abs(step_v[usable] / step_c[usable])[:, None]
    true_c = true_c[_fits(np.abs(true_c), np.abs(step_c)).sum(axis=1).argmax()]
    counts = np.maximum(np.abs(step_c), np.abs(true_c)) > 0.05 * span_c
    plain = _fits(true_c, step_c) & counts
    odd = counts & ~plain
    if plain.sum() < _LEAST_STEPS:
        return None
    if range_c[0] > -NO_CURRENT_C or range_c[1] < NO_CURRENT_C:
        mirrored = odd & _fits(true_c, -step_c)
        crossing = odd & _fits(np.abs(true_c), np.abs(before_c + after_c))
        if mirrored.sum() >= _LEAST_ODD_STEPS and _is_most(plain | mirrored | crossing, counts):
            return "unsigned"
    # A voltage that is only late also misses a step, but neither of these comes with it.
    is_no_lag = (before_c * after_c < -0.01 * span_c**2) | (true_c * step_c < -0.02 * span_c**2)
    wrapped = odd & is_no_lag & (np.abs(true_c - step_c) > 0.75 * span_c)
    # It shows in a new step. Old ones that sound steps have come to outnumber were wild readings.
    is_shown = wrapped.sum() >= _LEAST_ODD_STEPS and wrapped[-_NEWEST:].any()
    if is_shown and _is_most(plain | wrapped, counts):
        return "wraps"
    return None


def _fits(true_c: Floats, step_c: Floats) -> Bools:
    return np.asarray(np.abs(true_c - step_c) <= _FIT_SHARE * np.abs(step_c) + _STEP_C / 2)


def _is_most(explained: Bools, counts: Bools) -> bool:
    return bool(explained.sum() >= 0.8 * counts.sum())


class Expected(NamedTuple):
    """The model's resistance at half charge, in volts for each C, and a pack's bounds about it."""

    instant: float
    lowest: float
    highest: float
    plateau_v: tuple[float, float]
    """Outside it lie the knees, where the resistance may be anything."""
    answer: float = 0.0
    """To a step, by the next reading."""

    @classmethod
    def of(
        cls, model: CellModel, rated_ah: float, temperature_c: float, interval_s: float
    ) -> "Expected":
        beyond_c = temperature_c - np.clip(temperature_c, *model.temperature_c[[0, -1]])
        r0_ohm, *branches = (
            float(np.interp(temperature_c, model.temperature_c, table[:, len(model.soc) // 2]))
            for table in (model.r0_ohm, *model.branch_ohm, *model.branch_tau_s)
        )
        branch_ohm, tau_s = np.reshape(branches, (2, -1))
        whole_ohm = r0_ohm - float(branch_ohm @ np.expm1(-interval_s / tau_s))
        scale = rated_ah * math.exp(RESISTANCE_PER_C * beyond_c)
        least = _LEAST_LIBRARY_RATIO if model.library_name else _LEAST_FITTED_RATIO
        low_v, high_v = np.interp([0.03, 0.97], model.ocv_soc, model.at_25_c(model.ocv_v))
        instant = scale * r0_ohm
        answer = scale * whole_ohm
        return cls(instant, least * instant, _MOST_RATIO * answer, (low_v - 0.2, high_v), answer)


@dataclass
class Diagnosis(Part):
    """`fault` holds until the evidence clears it. Without new evidence it lapses in a day."""

    fault: Fault | None = None
    since_s: float = -math.inf
    """When the current was last seen to be sound."""
    resistance: float = math.nan
    """As last measured, in volts for each C."""
    is_clear: bool = False
    lapses_s: float = -math.inf
    has_wrapped: bool = False
    """In an earlier spell than the present one."""
    range_c: tuple[float, float] = 0.0, 0.0
    discharged: float = 0.0
    charged: float = 0.0
    disproved_resistance: float = 0.0

    @property
    def sound_resistance(self) -> float | None:
        """Known only while the voltage clearly follows the current."""
        return self.resistance if self.is_clear and self.fault is None else None

    def count(self, now_s: float, current_c: float, elapsed_s: float, size: float) -> None:
        """Follows the most charge that has gone each way, in capacities of this `size`."""
        moved = current_c * elapsed_s / 3600 / size
        offset = _OFFSET_C * elapsed_s / 3600
        self.discharged = max(self.discharged + moved - offset, 0)
        self.charged = max(self.charged - moved - offset, 0)
        low_c, high_c = self.range_c
        if self.fault == "wraps":
            beyond_c = max(low_c - current_c, current_c - high_c)
            is_disproved = beyond_c > _BEYOND_SHARE * (high_c - low_c)
        else:
            is_disproved = current_c * math.copysign(1, low_c + high_c) < -LOADED_C
        if self.fault in ("wraps", "unsigned") and (is_disproved or now_s > self.lapses_s):
            self.fault = None
            self.has_wrapped = not is_disproved
        elif self.fault and now_s > self.lapses_s:
            self.fault = None
            self.disproved_resistance = 0.0

    def out_of_sight(self) -> None:
        self.discharged = self.charged = 0.0

    def judge(self, now_s: float, pattern: Pattern, expected: Expected, at_knee: bool) -> None:
        slope = pattern.slope
        self.is_clear = pattern.slope is not None
        if pattern.fault:
            is_first = pattern.fault == "wraps" and not self.has_wrapped
            self.lapses_s = now_s + (_FIRST_WRAP_REMEMBERED_S if is_first else _REMEMBERED_S)
            self.fault = pattern.fault
            self.range_c = pattern.range_c
        elif self.fault in ("wraps", "unsigned"):
            return
        elif slope is None:
            if pattern.is_unanswered:
                self._name("implausible", now_s)
            elif self.fault == "implausible":
                self.fault = None
        elif slope.resistance < 0:
            self._name("reversed", now_s)
            self.resistance = slope.resistance
        elif at_knee or slope.steps < _LEAST_SCALE_STEPS:
            self.fault = self.fault if self.fault == "scale" else None
            self.resistance = slope.resistance
        else:
            self.resistance = slope.resistance
            if self._is_in_scale(expected):
                self.fault = None
                self.since_s = pattern.since_s
            else:
                self._name("scale", now_s)

    def _name(self, fault: Fault, now_s: float) -> None:
        self.fault = fault
        self.lapses_s = now_s + _REMEMBERED_S

    def _is_in_scale(self, expected: Expected) -> bool:
        """Power cells have little resistance too, but no cell gives more charge than it holds."""
        is_low = self.resistance < _LOW_RATIO * expected.instant
        if max(self.discharged, self.charged) > (
            _MOST_CAPACITIES_IF_LOW if is_low else _MOST_CAPACITIES
        ):
            self.disproved_resistance = 2 * self.resistance
            self.out_of_sight()
        margin = _RATIO_MARGIN if self.fault == "scale" else 1
        lowest = max(expected.lowest, self.disproved_resistance)
        if is_in := margin * lowest < self.resistance < expected.highest / margin:
            self.disproved_resistance = 0.0
        return is_in
