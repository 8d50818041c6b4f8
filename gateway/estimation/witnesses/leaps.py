"""A witness for all cells at once: a BMS that is still starting, or a fault of its reference."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from gateway.estimation.estimate import Estimate
from gateway.estimation.witnesses.settling import SETTLING_S
from gateway.estimation.witnesses.testimony import Testimony, without_cells
from gateway.values.description import PackDescription
from gateway.values.findings import Verdict
from gateway.values.snapshot import Snapshot

_LEAP_V, _RESISTANCE_DOUBT, _KEPT = 0.15, 3.0, 30
# Volts for the whole of the SoC: at a knee, and on the way between the knees.
_STEEPEST_V, _USUAL_SLOPE_V, _RELAXATION_V_PER_S = 40.0, 1.5, 0.005
# Wide of them, since a knee that is withheld is never learned.
_CLEAR_OF_KNEES = 0.35, 0.85
_NAMED_AFTER_S, _LONGEST_S, _EMPTY_SOC = 30.0, 900.0, 0.07
_TEXT = "All cell voltages jumped together, by more than the current explains."


class _Level(NamedTuple):
    """The median cell at one step."""

    time_s: float
    voltage_v: float
    current_a: float
    moved_soc: float
    """Either way, since the start."""


class CommonLeaps:
    """Withholds voltages that leap together, until they return or have held for long.

    A step in load can hide a leap, so each reading is set against several before it. Just after
    the bus wakes it is the other way round: the readings before the leap were the false ones.
    """

    def __init__(self, pack: PackDescription) -> None:
        self._capacity_as, self._moved_soc = 3600 * pack.model.capacity_ah, 0.0
        self._believed: deque[_Level] = deque(maxlen=_KEPT)
        self._leap: tuple[_Level, _Level] | None = None
        """From where, and to where."""

    def check(self, snapshot: Snapshot, previous: Estimate) -> Testimony:
        sample, awake_s, was_leaping = snapshot.sample, snapshot.awake_s or 0.0, bool(self._leap)
        self._moved_soc += abs(snapshot.discharged_as) / self._capacity_as
        if sample.after_gap or math.isnan(snapshot.current_a):
            self._believed.clear()
        fresh = np.isfinite(sample.voltage_v)
        if not (count := np.count_nonzero(fresh)):
            return Testimony(snapshot)
        cell = sample.voltage_v.argsort().item(count // 2)
        voltage_v, current_a = sample.voltage_v.item(cell), sample.current_a.item(cell)
        now, r0_ohm = (
            _Level(snapshot.time_s, voltage_v, current_a, self._moved_soc),
            previous.r0_ohm.item(cell),
        )
        misled_s = None
        if self._leap is None and awake_s > SETTLING_S and previous.soc[cell] < _EMPTY_SOC:
            self._believed.clear()  # An empty cell's voltage does collapse.
        elif self._leap is None:
            doubt_a = math.sqrt(sample.current_variance_a2.item(cell))
            soc, sigma = previous.soc.item(cell), previous.soc_sigma.item(cell)
            is_clear = _CLEAR_OF_KNEES[0] + sigma < soc < _CLEAR_OF_KNEES[1] - sigma
            slope_v = _USUAL_SLOPE_V if is_clear else _STEEPEST_V
            far = (then for then in self._believed if abs(then.voltage_v - voltage_v) > _LEAP_V)
            origins = (then for then in far if _is_leap(then, now, r0_ohm, doubt_a, slope_v))
            self._leap = (origin, now) if (origin := next(origins, None)) else None
        elif not (self._believed and _still_away(*self._leap, now, r0_ohm)):
            self._leap = None
        elif awake_s - (now.time_s - self._leap[1].time_s) < SETTLING_S:
            self._leap, misled_s = None, now.time_s - awake_s
        if self._leap:
            return Testimony(without_cells(snapshot, fresh), [_verdict(True)])
        if was_leaping:
            self._believed.clear()
        self._believed.append(now)
        return Testimony(snapshot, [_verdict(False)] * was_leaping, misled_s)


def _is_leap(then: _Level, now: _Level, r0_ohm: float, doubt_a: float, slope_v: float) -> bool:
    """Either current may belong to another moment than its voltage."""
    load_a = _RESISTANCE_DOUBT * (abs(now.current_a - then.current_a) + doubt_a)
    return abs(now.voltage_v - then.voltage_v) > (
        _LEAP_V
        + r0_ohm * (load_a + abs(now.current_a) / 2)
        + slope_v * (now.moved_soc - then.moved_soc)
        + _RELAXATION_V_PER_S * (now.time_s - then.time_s)
    )


def _still_away(origin: _Level, leapt: _Level, now: _Level, r0_ohm: float) -> bool:
    leap_v, away_v = (
        abs(level.voltage_v - origin.voltage_v + r0_ohm * (level.current_a - origin.current_a))
        for level in (leapt, now)
    )
    allowed_v = max(_LEAP_V + _USUAL_SLOPE_V * (now.moved_soc - origin.moved_soc), leap_v / 3)
    return away_v > allowed_v and now.time_s - leapt.time_s < _LONGEST_S


def _verdict(holds: bool) -> Verdict:
    return Verdict("voltage_implausible", holds, _TEXT, subject="all", start_after_s=_NAMED_AFTER_S)
