"""A screen for two packs that send on the same identifiers."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats, Ints
from gateway.core.values.description import PackDescription
from gateway.core.values.findings import Finding, Verdict
from gateway.core.values.part import Part
from gateway.core.values.readings import Readings, Role

_LEAST_APART_V = 0.004
_LEAST_APART_PCT = 1.5
_LEAST_APART_SHARE = 0.1
_SURE = 10
_MOST = 20
_MISS_WEIGHT = 5  # a wobble then reaches the top score about once in a million readings
_TEXT = (
    "The readings alternate between two sets of values: two senders share these identifiers or "
    "topics. Give each pack its own address (and `id_offset`) or bus, or on MQTT its own topics."
)


class _Zigzag(Part):
    """A score that rises while a value keeps jumping to another level and back."""

    def __init__(self, score: float) -> None:
        self.score = score
        self._last = self._left = math.nan

    def see(self, value: float, least: float) -> None:
        """A reading that does not jump back undoes several of those that do."""
        jump = abs(value - self._last)
        returns = jump > least and abs(value - self._left) < 0.4 * jump
        self.score = min(self.score + 1, _MOST) if returns else max(self.score - _MISS_WEIGHT, 0)
        self._left = self._last if jump > least else self._left
        self._last = value

    def passes_over(self, values: Floats, least: float) -> bool:
        """Sees them all at once if they cannot change the score, as is nearly always so."""
        if self.score or not len(values):
            return False
        if is_steady := bool((np.abs(np.diff(values, prepend=self._last)) <= least).all()):
            self._last = values.item(-1)
        return is_steady


class Scores(NamedTuple):
    """How far each signal has zigzagged."""

    are_two: bool = False
    cell: float = 0.0
    soc: float = 0.0
    interval: float = 0.0


class TwoSenders(Part):
    """Makes the cells and the current unusable, since nothing tells whose each frame is.

    The first cell must zigzag. A pulsing load does that too, so the BMS's own SoC or the time
    between the frames must zigzag as well. Two senders take turns at nearly every reading, whereas
    a value that only wobbles between two levels jumps back at every second one at most.
    """

    def __init__(self, pack: PackDescription, scores: Scores) -> None:
        self._found = scores.are_two
        self._cell = _Zigzag(scores.cell)
        self._soc = _Zigzag(scores.soc)
        self._interval = _Zigzag(scores.interval)
        self._read_s = -math.inf
        self._ended: set[tuple[int, int]] = set()
        """The sensors whose held value has been ended since two senders were found."""
        # A history's cells are read only where something happens, so their times say nothing.
        self._is_timed = pack.step_times_s is None

    @property
    def scores(self) -> Scores:
        return Scores(self._found, self._cell.score, self._soc.score, self._interval.score)

    def screen(self, readings: Readings) -> tuple[Readings, list[Finding]]:
        rows = readings.either(Role.CELL, Role.BMS_SOC)
        rows = rows[readings.index[rows] == 0]
        of_soc = readings.role[rows] == Role.BMS_SOC
        if self._soc.passes_over(readings.value[rows[of_soc]], _LEAST_APART_PCT):
            rows = rows[~of_soc]
        columns = rows, readings.role[rows] == Role.CELL, readings.time_s[rows]
        findings: list[Finding] = []
        blended = np.full(len(readings), self._found)
        for row, of_cell, time_s in zip(*(column.tolist() for column in columns), strict=True):
            if not of_cell:
                self._soc.see(readings.value.item(row), _LEAST_APART_PCT)
            elif self._see_cell(time_s, readings.value.item(row)) != self._found:
                blended[row:] = self._found = not self._found
                findings.append(Verdict("two_senders", self._found, _TEXT, time_s=time_s))
        if not (self._found or findings):
            return readings, []
        rows = readings.either(Role.CELL, Role.CURRENT)
        return self._withheld(readings, rows[blended[rows]]), findings

    def _withheld(self, readings: Readings, rows: Ints) -> Readings:
        """A value that holds until its next would stand for good, so one more ends it."""
        holds_s = readings.holds_s.copy()
        is_withheld = np.ones(len(rows), bool)
        for position in np.flatnonzero(~np.isnan(holds_s[rows])):
            row = rows[position]
            sensor = readings.role.item(row), readings.index.item(row)
            if sensor not in self._ended:
                self._ended.add(sensor)
                holds_s[row] = 0
                is_withheld[position] = False
        if not self._found:
            self._ended.clear()
        return replace(readings, stated_holds_s=holds_s).recast(rows[is_withheld], Role.UNUSABLE)

    def _see_cell(self, time_s: float, voltage_v: float) -> bool:
        interval_s = time_s - self._read_s
        self._read_s = time_s
        self._cell.see(voltage_v, _LEAST_APART_V)
        if self._is_timed:
            self._interval.see(interval_s, _LEAST_APART_SHARE * interval_s)
        if self._found:
            return self._soc.score > 0 or min(self._cell.score, self._interval.score) > 0
        second = max(self._soc.score, self._interval.score) >= _MOST
        return second and self._cell.score >= _SURE
