"""A current that jumps with no answer from the voltage, or stands still while the voltage moves."""

import math

from gateway.estimation.witnesses.response import Fault, Point

_STILL_C = 0.004
_WILD_JUMP_C, _WILD_ANSWER_SHARE = 4.0, 0.2
_LEAST_DUE_V, _ANSWER_SHARE, _PATIENCE_S, _PATIENCE_READINGS = 0.02, 0.2, 15.0, 4
_SWING_V, _SWINGS, _SWING_MEMORY_S, _LONGEST_SWING_S = 0.015, 4, 900.0, 30.0


class Stillness:
    """Follows the points one by one. `fault` is what holds now, since `since_s`.

    An error code is a wild jump. A sensor that drops out jumps to a value, and stays there.
    """

    def __init__(self) -> None:
        self.fault: Fault | None = None
        self.since_s = -math.inf
        self._earlier = self._last = self._still = self._turn = Point(-math.inf, math.nan, math.nan)
        self._before: Point | None = None
        """The point before a jump that the voltage has not answered yet."""
        self._readings, self._rising, self._swings_s = 0, 0.0, list[float]()

    def interrupt(self) -> None:
        """The next point is not to be compared with the last."""
        self._last = self._last._replace(voltage_v=math.nan)
        self._turn = self._turn._replace(voltage_v=math.nan)

    def add(self, point: Point, resistance: float, is_measured: bool) -> None:
        """`resistance` is in volts for each C. Unless it `is_measured`, it is a low guess."""
        earlier, last, self._earlier, self._last = self._earlier, self._last, self._last, point
        if self.fault == "implausible" and self._before is not None:
            has_moved = abs(point.current_c - self._still.current_c) > _STILL_C
            is_back = abs(point.current_c) < (abs(self._still.current_c) + _WILD_JUMP_C) / 2
            if has_moved and (is_back or _answer(self._before, point, resistance) > 0.5):
                self._begin(point)
        elif not _is_still(self._still, point):
            self._jump(earlier, last, point, resistance, is_measured)
        elif self.fault is None:
            self._readings += 1
            self._follow(point)
            if self._before and _answer(self._before, point, resistance) > _ANSWER_SHARE:
                self._before = None
            waited = point.time_s - self.since_s > _PATIENCE_S
            is_unanswered = self._before and waited and self._readings >= _PATIENCE_READINGS
            if is_unanswered or len(self._swings_s) >= _SWINGS:
                self.fault = "stuck"

    def _jump(
        self, earlier: Point, last: Point, point: Point, resistance: float, is_measured: bool
    ) -> None:
        jump_c, was_false = abs(point.current_c - last.current_c), self.fault is not None
        self._begin(point)
        if was_false or math.isnan(last.voltage_v):
            return
        is_wild = jump_c > _WILD_JUMP_C and abs(point.current_c) > abs(last.current_c) + jump_c / 4
        if is_wild and abs(_answer(last, point, resistance)) < _WILD_ANSWER_SHARE:
            self._before, self.fault = last, "implausible"
        elif is_measured and resistance * jump_c > _LEAST_DUE_V:
            # The voltage may have been read a moment before the current.
            answers = (
                _answer(last, point, resistance),
                _answer(last._replace(voltage_v=earlier.voltage_v), point, resistance),
            )
            is_answered = max(answers) > _ANSWER_SHARE
            self._before = None if is_answered else last

    def _begin(self, point: Point) -> None:
        self.fault, self.since_s, self._before = None, point.time_s, None
        self._still = self._turn = point
        self._readings, self._rising, self._swings_s = 0, 0.0, []

    def _follow(self, point: Point) -> None:
        """Notes each quick turn of the voltage. Relaxation and charge move it one way only."""
        move_v = point.voltage_v - self._turn.voltage_v
        if abs(move_v) > _SWING_V and move_v * self._rising <= 0:
            recent_s = [t for t in self._swings_s if point.time_s - t < _SWING_MEMORY_S]
            self._swings_s = [*recent_s, point.time_s]
            self._turn, self._rising = point, math.copysign(1, move_v)
        elif not move_v * self._rising <= 0 or point.time_s - self._turn.time_s > _LONGEST_SWING_S:
            self._turn = point


def _is_still(first: Point, point: Point) -> bool:
    """A dead sensor may show noise about zero. Elsewhere noise shows a live one."""
    is_zero = abs(first.current_c) <= _STILL_C
    return abs(point.current_c - first.current_c) <= (_STILL_C if is_zero else 0)


def _answer(before: Point, after: Point, resistance: float) -> float:
    """The change in voltage, as a share of what the change in current should have caused."""
    due_v = resistance * (before.current_c - after.current_c)
    return (after.voltage_v - before.voltage_v) / due_v if due_v else 1.0
