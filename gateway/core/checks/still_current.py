"""A current that stands still holds only while the voltage bears it out.

A step in current moves the voltage at once. Under a steady current the voltage moves with the
charge, or relaxes from the load before. That is so whether the value was sent again or only held.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.core.checks.response import NO_POINT, Fault, Point
from gateway.core.model.rest import IDLE_C
from gateway.core.values.part import Part
from gateway.core.values.timing import QUIET_LOAD_S, QUIET_REST_S

_ANSWER_SHARE = 0.25  # of the step in voltage that is due
_CLEAR_DUE_V = 0.02  # a smaller step may hide in the noise, until relaxation has added to it
_PATIENCE_S = 15.0
_PATIENCE_READINGS = 4
_WILD_JUMP_C = 4.0  # few loads step so far
_STILL_C = 0.004  # the noise of a dead sensor
_FLICKER_S = 900.0
_FLICKER_POINTS = 20
_MOST_MISSED = 0.08  # a bus that misses more reads current and voltage at different moments
_MISSED_MEMORY = 0.01

_TIMES_USUAL = 4.0
_HABIT_MEMORY = 0.01  # each change's share in forgetting the longest spell
_LONGEST_PATIENCE_S = 3600.0
_FAST_S = 30.0  # the voltage of a change may be read this much after its current
_SLOW_S = 900.0  # and it relaxes over about this long
_SETTLED_SHARE = 0.1
_SETTLED_C = 0.5  # of an unseen load of 1 C; by then only its slowest polarisation is left,
_MOST_SLOW_V_PER_C = 0.1  # which is no more than this
_DROP_SHARE = 0.5  # a load that stops gives back all of its drop
_LEAST_MOVE_V = 0.01
_DRIFT_V_PER_S = 0.02 / 3600  # warming moves a cell's voltage no faster
_AT_REST = 2.5  # times those two, since a load within the dead band moves it as well
_SWING_V = 0.015
_SWINGS = 4
_LONGEST_SWING_S = 30.0


class Cell(NamedTuple):
    """What is known of the mean cell and its sensors at a point."""

    resistance: float
    """In volts for each C. Where it is not measured, it is a low guess."""
    least_v: float
    """A smaller move of the voltage cannot be told."""
    dead_band_c: float
    may_be_at_knee: bool
    had_zeros: bool
    """The current has read zero since the point before."""


class Jump(NamedTuple):
    """A step in current that the voltage has not answered so far."""

    before: Point
    earlier_v: float
    """The voltage may be read a moment before the current, so this one is from before that."""
    time_s: float
    readings: int = 1

    def answer(self, point: Point, resistance: float) -> float:
        """The change in voltage, as a share of what the change in current should have caused."""
        due_v = resistance * (self.before.current_c - point.current_c)
        if not due_v:
            return 1.0
        return max((point.voltage_v - v) / due_v for v in (self.before.voltage_v, self.earlier_v))

    def is_clear(self, point: Point, cell: Cell) -> bool:
        return cell.resistance * abs(point.current_c - self.before.current_c) > _CLEAR_DUE_V

    def has_waited(self, point: Point, cell: Cell) -> bool:
        patience_s = _PATIENCE_S if self.is_clear(point, cell) else QUIET_LOAD_S
        return self.readings >= _PATIENCE_READINGS and point.time_s - self.time_s > patience_s


@dataclass
class Course(Part):
    """Where the voltage has gone since the current last changed, and where it may go."""

    fast_c: float = 0.0
    slow_c: float = 0.0
    unknown_c: float = 1.0
    """How far the slow lag may be off, after a gap."""
    low_v: float = math.nan
    high_v: float = math.nan
    turn: Point = NO_POINT
    rising: float = 0.0
    swings_s: tuple[float, ...] = ()

    def pass_time(self, last: Point, now_s: float) -> None:
        if math.isnan(last.voltage_v):
            self.unknown_c = 1.0
            self.low_v = self.high_v = math.nan
            self.turn = NO_POINT
            return
        kept = math.exp((last.time_s - now_s) / _SLOW_S)
        self.unknown_c *= kept
        self.slow_c = last.current_c + (self.slow_c - last.current_c) * kept
        self.fast_c += (self.fast_c - last.current_c) * math.expm1((last.time_s - now_s) / _FAST_S)

    def begin(self, point: Point) -> None:
        self.low_v = self.high_v = point.voltage_v
        self.turn = point
        self.rising = 0.0
        self.swings_s = ()

    def goes_astray(self, point: Point, elapsed_s: float, cell: Cell) -> bool:
        """Near a knee the resistance changes fast, and a current too small to read moves it far."""
        _, current_c, voltage_v = point
        is_at_rest = abs(current_c) <= IDLE_C
        margin_c = _SETTLED_SHARE * max(abs(current_c), IDLE_C)
        eased_c = self.fast_c - current_c, self.slow_c - current_c
        is_free = math.isnan(self.low_v) or self.unknown_c > (IDLE_C if is_at_rest else _SETTLED_C)
        is_free |= cell.may_be_at_knee and is_at_rest
        may_rise = is_free or current_c < -IDLE_C or max(eased_c) > margin_c
        may_fall = is_free or current_c > IDLE_C or min(eased_c) < -margin_c
        may_fall |= cell.may_be_at_knee and self.slow_c > current_c + margin_c
        leeway = _AT_REST if is_at_rest else 1.0
        relaxing_v_per_s = _MOST_SLOW_V_PER_C * self.unknown_c / _SLOW_S
        drift_v = (leeway * _DRIFT_V_PER_S + relaxing_v_per_s) * elapsed_s
        self.low_v = voltage_v if may_rise else min(voltage_v, self.low_v + drift_v)
        self.high_v = voltage_v if may_fall else max(voltage_v, self.high_v - drift_v)
        drop_v = _DROP_SHARE * cell.resistance * abs(current_c)
        most_v = max(leeway * _LEAST_MOVE_V, drop_v) + cell.least_v / 2
        return max(voltage_v - self.low_v, self.high_v - voltage_v) > most_v

    def keeps_swinging(self, point: Point, cell: Cell) -> bool:
        """Notes each quick turn of the voltage. Relaxation and charge move it one way only."""
        move_v = point.voltage_v - self.turn.voltage_v
        self.swings_s = tuple(t for t in self.swings_s if point.time_s - t < _SLOW_S)
        if cell.may_be_at_knee and abs(point.current_c) <= IDLE_C:
            self.swings_s = ()
        if abs(move_v) > _SWING_V and move_v * self.rising <= 0:
            self.swings_s += (point.time_s,)
            self.turn = point
            self.rising = math.copysign(1, move_v)
        elif not move_v * self.rising <= 0 or point.time_s - self.turn.time_s > _LONGEST_SWING_S:
            self.turn = point
        return len(self.swings_s) >= _SWINGS


@dataclass
class StillCurrent(Part):
    """Follows the points one by one. `fault` is what holds now, since `onset_s`."""

    fault: Fault | None = None
    onset_s: float = -math.inf
    earlier_v: float = math.nan
    last: Point = NO_POINT
    first: Point = NO_POINT
    """Of the present spell."""
    entry: Jump | None = None
    exit: Jump | None = None
    """From the last spell, if that was long. It began at `left_since_s`."""
    left_since_s: float = -math.inf
    usual_s: float = 0.0
    """The longest recent spell under load that ended by itself."""
    missed: float = 0.0
    """The share of the recent steps between two loads that the voltage did not answer."""
    course: Course = field(default_factory=Course)
    belied_from_s: float = math.inf
    belied_s: float = -math.inf
    believed_c: float = 0.0
    """The last current before the zeros that drop-outs gave."""
    dropped_s: float = -math.inf
    """When the last one ended."""
    flickers_until_s: float = -math.inf
    has_dropped_out: bool = False
    """Since the point before."""
    was_false_from_s: float | None = None
    """Given once, for a spell that proved false as it ended."""

    @property
    def is_flickering(self) -> bool:
        return self.last.time_s < self.flickers_until_s

    @property
    def is_in_doubt(self) -> bool:
        """The last point's current may be a drop-out's zero."""
        return self.entry is not None and not self.last.current_c

    def interrupt(self) -> None:
        """The next point is not to be compared with the last."""
        self.last = self.last._replace(voltage_v=math.nan)
        self.entry = self.entry if self.fault else None
        self.exit = None

    def add(self, point: Point, cell: Cell) -> None:
        last = self.last
        self.course.pass_time(last, point.time_s)
        self.has_dropped_out = False
        self.was_false_from_s = None
        self._judge_exit(point, cell)
        if self.fault == "implausible" and self.entry:
            self._follow_error_code(self.entry, point, cell)
        elif _is_still(self.first, point):
            self._stay(point, cell)
        else:
            self._change(point, cell)
        self.earlier_v = last.voltage_v
        self.last = point

    def _follow_error_code(self, entry: Jump, point: Point, cell: Cell) -> None:
        has_moved = abs(point.current_c - self.first.current_c) > _STILL_C
        is_back = abs(point.current_c) < (abs(self.first.current_c) + _WILD_JUMP_C) / 2
        is_borne_out = entry.answer(point, cell.resistance) > 2 * _ANSWER_SHARE
        if has_moved and (is_back or is_borne_out):
            self._begin(point)

    def _change(self, point: Point, cell: Cell) -> None:
        last = self.last
        jump = self._unanswered(point, cell)
        size_c = abs(point.current_c - last.current_c)
        is_wild = size_c > _WILD_JUMP_C and abs(point.current_c) > abs(last.current_c) + size_c / 4
        if last.current_c and point.current_c and size_c * cell.resistance > 2 * cell.least_v:
            self.missed += _MISSED_MEMORY * ((jump is not None) - self.missed)
        if self.missed > _MOST_MISSED and not is_wild:
            jump = None
        was_false = self.fault is not None
        lasted_s = last.time_s - self.first.time_s
        is_loaded = abs(last.current_c) > IDLE_C
        is_exact = last.current_c == self.first.current_c
        if not was_false and self.is_in_doubt and (jump or self.is_flickering):
            self._note_drop_out(point)
        elif jump and not was_false and is_exact and lasted_s > self._patience_s:
            self.exit = jump
            self.left_since_s = self.first.time_s
        elif self.is_flickering and cell.had_zeros and is_loaded and abs(point.current_c) > IDLE_C:
            self._note_drop_out(point)
            self.believed_c = last.current_c
        seen_s = lasted_s if is_loaded and not was_false else 0.0
        self.usual_s = max(seen_s, (1 - _HABIT_MEMORY) * self.usual_s)
        self._begin(point)
        if was_false or jump is None:
            return
        self.entry = jump
        if not point.current_c:
            self.believed_c = last.current_c
        if is_wild:
            self.fault = "implausible"
            self.onset_s = point.time_s

    def _note_drop_out(self, point: Point) -> None:
        """After two, the sensor flickers: its zeros between two points are drop-outs as well."""
        within_s = max(_FLICKER_S, _FLICKER_POINTS * (point.time_s - self.last.time_s))
        if point.time_s - self.dropped_s < within_s:
            self.flickers_until_s = point.time_s + within_s
        self.dropped_s = point.time_s
        self.has_dropped_out = True

    def _unanswered(self, point: Point, cell: Cell) -> Jump | None:
        last = self.last
        size_c = abs(point.current_c - last.current_c)
        if not (last.current_c and point.current_c):
            size_c -= cell.dead_band_c
        earlier_v = last.voltage_v if math.isnan(self.earlier_v) else self.earlier_v
        jump = Jump(last, earlier_v, point.time_s)
        most_v = _ANSWER_SHARE * size_c * cell.resistance
        is_plain = size_c * cell.resistance > cell.least_v
        if self.is_flickering and not point.current_c and size_c > 0:
            return jump if jump.answer(point, cell.resistance) < 2 * _ANSWER_SHARE else None
        if not is_plain or not abs(point.voltage_v - last.voltage_v) < most_v:
            return None
        return jump if jump.answer(point, cell.resistance) < _ANSWER_SHARE else None

    def _begin(self, point: Point) -> None:
        self.fault = None
        self.first = point
        self.entry = None
        self.belied_from_s = math.inf
        self.course.begin(point)

    def _stay(self, point: Point, cell: Cell) -> None:
        now_s = point.time_s
        lasted_s = now_s - self.first.time_s
        is_loaded = abs(point.current_c) > IDLE_C
        is_unanswered = self._stays_unanswered(point, cell)
        self.has_dropped_out = self.is_in_doubt
        is_swinging = self.course.keeps_swinging(point, cell)
        if self.course.goes_astray(point, now_s - self.last.time_s, cell) or is_swinging:
            self.belied_from_s = min(self.belied_from_s, self.last.time_s, *self.course.swings_s)
            self.belied_s = now_s
        elif not is_loaded and now_s - self.belied_s > _LONGEST_PATIENCE_S:
            self.belied_from_s = math.inf  # It may well be at rest again.
        is_belied = self.belied_from_s < now_s and (
            is_swinging or lasted_s > self._patience_s or self.fault is not None
        )
        if self.fault is None:
            self.onset_s = self.first.time_s if is_unanswered else self.belied_from_s
            if is_loaded:
                self.onset_s = min(self.onset_s, self.first.time_s + self._patience_s)
        self.fault = "stuck" if is_unanswered or is_belied else None

    def _stays_unanswered(self, point: Point, cell: Cell) -> bool:
        if (entry := self.entry) is None:
            return False
        waited_s = point.time_s - entry.time_s
        is_answered = entry.answer(point, cell.resistance) > _ANSWER_SHARE
        is_alive = point.current_c != self.first.current_c and not entry.is_clear(point, cell)
        if ((is_answered or is_alive) and not self.fault) or waited_s > QUIET_REST_S:
            self.entry = None
            return False
        self.entry = entry._replace(readings=entry.readings + 1)
        is_unusual = not point.current_c or waited_s > _TIMES_USUAL * self.usual_s
        return self.fault is not None or (is_unusual and entry.has_waited(point, cell))

    def _judge_exit(self, point: Point, cell: Cell) -> None:
        if (jump := self.exit) is None:
            return
        self.exit = jump._replace(readings=jump.readings + 1)
        if jump.answer(point, cell.resistance) > _ANSWER_SHARE:
            self.exit = None
        elif jump.has_waited(point, cell):
            self.exit = None
            self.was_false_from_s = self.left_since_s

    @property
    def _patience_s(self) -> float:
        return min(max(_TIMES_USUAL * self.usual_s, QUIET_LOAD_S), _LONGEST_PATIENCE_S)


def _is_still(first: Point, point: Point) -> bool:
    """A dead sensor may show noise about zero. Elsewhere noise shows a live one."""
    is_zero = max(abs(first.current_c), abs(point.current_c)) <= IDLE_C
    return is_zero or point.current_c == first.current_c
