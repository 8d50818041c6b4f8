"""How the voltage has answered the recent steps in current, and what that says of the current.

A step of current moves the voltage the other way, in proportion. Each way of misreading the
current breaks that in its own manner. If the two are merely sampled at different moments, no
pattern is clear, and nothing is said.
"""

import math
from collections import deque
from typing import Literal, NamedTuple

import numpy as np

from gateway.arrays import Bools, Floats

Fault = Literal["reversed", "scale", "wraps", "unsigned", "stuck", "implausible"]

_STEP_C, _STEP_V, _LEAST_STEP_C, _LONGEST_STEP_S = 0.04, 0.008, 0.003, 20.0
_KEPT, _NEWEST, _KEPT_S, _JUDGED_EVERY_S = 64, 16, 7200.0, 5.0
_CLEAR_CORRELATION, _SURE_T, _LEAST_STEPS = 0.75, 7.0, 4
_FIT_SHARE, _LEAST_ODD_STEPS, _LEAST_SPAN_C, _ZERO_C = 0.3, 3, 0.1, 0.005


class Point(NamedTuple):
    """A current as a C-rate, and the cells' mean voltage at that moment."""

    time_s: float
    current_c: float
    voltage_v: float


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


class Response:
    def __init__(self) -> None:
        # Each is the time, the current before and after, and the change in voltage.
        self._steps: deque[tuple[float, float, float, float]] = deque(maxlen=_KEPT)
        self._from = self._last = Point(-math.inf, math.nan, math.nan)
        self._judged_s, self._has_news = -math.inf, False
        self._range_c = math.inf, -math.inf
        """Of every current so far. A signal's sign and width do not change as it runs."""

    def interrupt(self) -> None:
        """The next point is not to be compared with the last."""
        self._from = self._last = Point(-math.inf, math.nan, math.nan)

    def add(self, point: Point) -> None:
        start, last, self._last = self._from, self._last, point
        self._range_c = (
            min(self._range_c[0], point.current_c),
            max(self._range_c[1], point.current_c),
        )
        step_c, step_v = point.current_c - start.current_c, point.voltage_v - start.voltage_v
        if abs(step_c) > _STEP_C or abs(step_v) > _STEP_V:
            is_drift = abs(point.voltage_v - last.voltage_v) < _STEP_V
            if abs(step_c) > _LEAST_STEP_C or not is_drift:
                self._steps.append((start.time_s, start.current_c, point.current_c, step_v))
                self._has_news = True
        elif point.time_s - start.time_s < _LONGEST_STEP_S:
            return
        self._from = point

    def pattern(self, now_s: float, least_resistance: float) -> Pattern | None:
        """None while there is nothing new to say."""
        if not self._has_news or now_s - self._judged_s < _JUDGED_EVERY_S:
            return None
        self._judged_s, self._has_news = now_s, False
        while self._steps and self._steps[0][0] < now_s - _KEPT_S:
            self._steps.popleft()
        if len(self._steps) < _LEAST_STEPS:
            return None
        time_s, before_c, after_c, step_v = np.array(self._steps).T
        step_c, range_c = after_c - before_c, self._range_c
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
    """By least squares, if the steps leave no doubt of it."""
    cc, cv, vv = float(step_c @ step_c), float(step_c @ step_v), float(step_v @ step_v)
    steps = int(np.count_nonzero(step_c**2 > 0.02 * (step_c**2).max()))
    if steps < _LEAST_STEPS or not cc * vv:
        return None
    explained = cv**2 / (cc * vv)
    is_sure = explained * (steps - 1) > _SURE_T**2 * (1 - explained)
    return Slope(-cv / cc, steps) if is_sure and explained > _CLEAR_CORRELATION**2 else None


def _odd_steps(
    before_c: Floats, after_c: Floats, step_v: Floats, range_c: tuple[float, float]
) -> Fault | None:
    """Whether most steps keep to one resistance, and a wrap or a lost sign explains the rest."""
    step_c, span_c = after_c - before_c, range_c[1] - range_c[0]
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
    if range_c[0] > -_ZERO_C or range_c[1] < _ZERO_C:
        mirrored = odd & _fits(true_c, -step_c)
        crossing = odd & _fits(np.abs(true_c), np.abs(before_c + after_c))
        if mirrored.sum() >= _LEAST_ODD_STEPS and _is_most(plain | mirrored | crossing, counts):
            return "unsigned"
    # A voltage that is only late also misses a step, but neither of these comes with it.
    is_no_lag = (before_c * after_c < -0.01 * span_c**2) | (true_c * step_c < -0.02 * span_c**2)
    wrapped = odd & is_no_lag & (np.abs(true_c - step_c) > 0.75 * span_c)
    if wrapped.sum() >= _LEAST_ODD_STEPS and _is_most(plain | wrapped, counts):
        return "wraps"
    return None


def _fits(true_c: Floats, step_c: Floats) -> Bools:
    return np.asarray(np.abs(true_c - step_c) <= _FIT_SHARE * np.abs(step_c) + _STEP_C / 2)


def _is_most(explained: Bools, counts: Bools) -> bool:
    return bool(explained.sum() >= 0.8 * counts.sum())
