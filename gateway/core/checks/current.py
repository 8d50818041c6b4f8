"""The check of the current. The cells' voltage says whether it can be true."""

import math
from dataclasses import dataclass, field

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.checks import remedies
from gateway.core.checks.response import NO_POINT, Diagnosis, Expected, Fault, Point, Response
from gateway.core.model.rest import IDLE_C
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Estimate
from gateway.core.values.findings import SOUND, SensorStatus, Verdict
from gateway.core.values.part import Part
from gateway.core.values.snapshot import Snapshot
from gateway.core.values.timing import LONGEST_PERIOD_S, hold_s

_SAME_MOMENT_C = 0.02  # cells that were read under currents this close are averaged
_EXPECTED_EVERY_S = 600.0  # a pack's temperature changes no faster
_STILL_C = 0.004  # the noise of a dead sensor
_WILD_JUMP_C = 4.0  # few loads step so far
_ANSWER_SHARE = 0.2  # of the step in voltage that is due
_LEAST_DUE_V = 0.02
_PATIENCE_S = 15.0
_PATIENCE_READINGS = 4
_SWING_V = 0.015
_SWINGS = 4
_SWING_MEMORY_S = 900.0
_LONGEST_SWING_S = 30.0


@dataclass
class Stillness(Part):
    """Follows the points one by one. `fault` is what holds now, since `since_s`.

    An error code is a wild jump. A sensor that drops out jumps to a value, and stays there.
    """

    fault: Fault | None = None
    since_s: float = -math.inf
    earlier: Point = NO_POINT
    last: Point = NO_POINT
    still: Point = NO_POINT
    turn: Point = NO_POINT
    before: Point | None = None
    """The point before a jump that the voltage has not answered yet."""
    readings: int = 0
    rising: float = 0.0
    swings_s: list[float] = field(default_factory=list)

    def interrupt(self) -> None:
        """The next point is not to be compared with the last."""
        self.last = self.last._replace(voltage_v=math.nan)
        self.turn = self.turn._replace(voltage_v=math.nan)

    def add(self, point: Point, resistance: float, is_measured: bool) -> None:
        """`resistance` is in volts for each C. Unless it `is_measured`, it is a low guess."""
        earlier = self.earlier
        last = self.last
        self.earlier = self.last
        self.last = point
        if self.fault == "implausible" and self.before is not None:
            has_moved = abs(point.current_c - self.still.current_c) > _STILL_C
            is_back = abs(point.current_c) < (abs(self.still.current_c) + _WILD_JUMP_C) / 2
            if has_moved and (is_back or _answer(self.before, point, resistance) > 0.5):
                self._begin(point)
        elif not _is_still(self.still, point):
            self._jump(earlier, last, point, resistance, is_measured)
        elif self.fault is None:
            self.readings += 1
            self._follow(point)
            if self.before and _answer(self.before, point, resistance) > _ANSWER_SHARE:
                self.before = None
            waited = point.time_s - self.since_s > _PATIENCE_S
            is_unanswered = self.before and waited and self.readings >= _PATIENCE_READINGS
            if is_unanswered or len(self.swings_s) >= _SWINGS:
                self.fault = "stuck"

    def _jump(
        self, earlier: Point, last: Point, point: Point, resistance: float, is_measured: bool
    ) -> None:
        jump_c = abs(point.current_c - last.current_c)
        was_false = self.fault is not None
        self._begin(point)
        if was_false or math.isnan(last.voltage_v):
            return
        is_wild = jump_c > _WILD_JUMP_C and abs(point.current_c) > abs(last.current_c) + jump_c / 4
        if is_wild and abs(_answer(last, point, resistance)) < _ANSWER_SHARE:
            self.before = last
            self.fault = "implausible"
        elif is_measured and resistance * jump_c > _LEAST_DUE_V:
            # The voltage may have been read a moment before the current.
            answers = (
                _answer(last, point, resistance),
                _answer(last._replace(voltage_v=earlier.voltage_v), point, resistance),
            )
            is_answered = max(answers) > _ANSWER_SHARE
            self.before = None if is_answered else last

    def _begin(self, point: Point) -> None:
        self.fault = None
        self.since_s = point.time_s
        self.before = None
        self.still = self.turn = point
        self.readings = 0
        self.rising = 0.0
        self.swings_s = []

    def _follow(self, point: Point) -> None:
        """Notes each quick turn of the voltage. Relaxation and charge move it one way only."""
        move_v = point.voltage_v - self.turn.voltage_v
        if abs(move_v) > _SWING_V and move_v * self.rising <= 0:
            recent_s = [t for t in self.swings_s if point.time_s - t < _SWING_MEMORY_S]
            self.swings_s = [*recent_s, point.time_s]
            self.turn = point
            self.rising = math.copysign(1, move_v)
        elif not move_v * self.rising <= 0 or point.time_s - self.turn.time_s > _LONGEST_SWING_S:
            self.turn = point


def _is_still(first: Point, point: Point) -> bool:
    """A dead sensor may show noise about zero. Elsewhere noise shows a live one."""
    is_zero = max(abs(first.current_c), abs(point.current_c)) <= IDLE_C
    return is_zero or point.current_c == first.current_c


def _answer(before: Point, after: Point, resistance: float) -> float:
    """The change in voltage, as a share of what the change in current should have caused."""
    due_v = resistance * (before.current_c - after.current_c)
    return (after.voltage_v - before.voltage_v) / due_v if due_v else 1.0


@dataclass
class Probe(Part):
    """Gives a point whenever one chosen cell is read, averaged with the cells read beside it."""

    cell: int = 0
    interval_s: float = math.inf
    """Since the point before; infinite if the two cannot be compared."""
    last_v: Floats = field(default_factory=lambda: np.full(1, np.nan))
    read_s: float = -math.inf
    level_v: float = math.nan

    def read(self, snapshot: Snapshot, rated_ah: float) -> Point | None:
        sample = snapshot.sample
        elapsed_s = snapshot.time_s - self.read_s
        if math.isnan(snapshot.current_a):
            return None
        if math.isnan(sample.voltage_v.item(self.cell)):
            if elapsed_s < min(hold_s(self.interval_s), LONGEST_PERIOD_S):
                return None
            self.cell = int(np.isfinite(sample.voltage_v).argmax())
            if math.isnan(sample.voltage_v.item(self.cell)):
                return None
        current_a = sample.current_a.item(self.cell)
        beside = np.abs(sample.current_a - current_a) < _SAME_MOMENT_C * rated_ah
        voltage_v = np.where(beside, sample.voltage_v, np.nan)
        moves_v = voltage_v - self.last_v
        self.last_v = voltage_v
        moves_v = moves_v[np.isfinite(moves_v)]
        self.read_s = snapshot.time_s
        if len(moves_v) and elapsed_s <= LONGEST_PERIOD_S:
            self.interval_s = elapsed_s
            self.level_v += float(moves_v.sum()) / len(moves_v)
        else:
            self.interval_s = math.inf
            self.level_v = sample.voltage_v.item(self.cell)
        return Point(snapshot.time_s, current_a / rated_ah, self.level_v)


@dataclass
class CurrentCheck(Part):
    """While the current is false, it is treated as lost."""

    probe: Probe = field(default_factory=Probe)
    response: Response = field(default_factory=Response)
    stillness: Stillness = field(default_factory=Stillness)
    diagnosis: Diagnosis = field(default_factory=Diagnosis)
    expected: Expected | None = None
    expected_s: float = -math.inf
    fault: Fault | None = None

    def check(self, pack: PackDescription, snapshot: Snapshot, previous: Estimate) -> SensorStatus:
        rated_ah = pack.model.capacity_ah
        if snapshot.sample.after_gap:
            self.diagnosis.out_of_sight()
        if point := self.probe.read(snapshot, rated_ah):
            is_due = point.time_s - self.expected_s >= _EXPECTED_EVERY_S
            if self.expected is None or is_due or self.probe.interval_s == math.inf:
                temperature_c = snapshot.sample.temperature_c.item(self.probe.cell)
                interval_s = min(self.probe.interval_s, pack.period_s + LONGEST_PERIOD_S)
                self.expected = Expected.of(previous.model, rated_ah, temperature_c, interval_s)
                self.expected_s = point.time_s if self.probe.interval_s < math.inf else -math.inf
            self._weigh(point, self.expected, previous.model.capacity_ah / rated_ah)
        before = self.fault
        self.fault = self.stillness.fault or self.diagnosis.fault
        if self.expected is None or not (before or self.fault):
            return SOUND
        findings = [Verdict(f"current_{before}", False)] if before and before != self.fault else []
        if self.fault and math.isfinite(snapshot.current_a):
            ratio = abs(self.diagnosis.resistance) / self.expected.instant
            findings.append(
                remedies.of_current(
                    self.fault, pack.current_setting, ratio, snapshot.current_a, rated_ah
                )
            )
        onset_s = self.stillness.since_s if self.stillness.fault else self.diagnosis.since_s
        # A wild jump is caught at once, and then there is nothing to take back.
        is_prompt = onset_s == snapshot.time_s and self.probe.interval_s < 2 * pack.estimator.step_s
        # The step in which a fault ends still holds some of its charge.
        return SensorStatus(
            rejects_current=True,
            findings=findings,
            onset_s=None if before or is_prompt else onset_s,
        )

    def _weigh(self, point: Point, expected: Expected, size: float) -> None:
        stillness = self.stillness
        diagnosis = self.diagnosis
        if self.probe.interval_s == math.inf:
            stillness.interrupt()
            self.response.interrupt()
        at_knee = not expected.plateau_v[0] < point.voltage_v < expected.plateau_v[1]
        if at_knee and abs(point.current_c) <= IDLE_C:
            stillness.swings_s = []  # There, a pulse too short to be read moves the voltage far.
        sound = diagnosis.sound_resistance
        stillness.add(point, sound or 3 * expected.lowest, sound is not None)
        if stillness.fault:
            self.response.interrupt()
            return
        self.response.add(point)
        if self.probe.interval_s < math.inf:
            diagnosis.count(point.time_s, point.current_c, self.probe.interval_s, size)
        if pattern := self.response.pattern(point.time_s, expected.lowest):
            diagnosis.judge(point.time_s, pattern, expected, at_knee)
