"""Checks of all voltages at once: they are not the cells' own, or leap together."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gateway.core.model.knees import CLEAR_OF_KNEES_SOC, COLLAPSE_SOC
from gateway.core.model.rest import IDLE_C
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Estimate
from gateway.core.values.findings import SOUND, SensorStatus, Verdict
from gateway.core.values.part import Part
from gateway.core.values.snapshot import Snapshot

_FASTEST_FALL_V_PER_S = 0.001  # of a cell at rest
_FALL_MARGIN_V = 0.03
_RELAXATION_V = 0.25  # after a charge
_OPEN_BY_V = 0.45
_LINK_SHARE = 0.8  # of the cells' sum
_OPEN = "The pack voltage has fallen away with no current: the contactor is open."

_BOOT_S = 60.0
_LONGEST_BELOW_EMPTY_S = 20.0
_LEAST_ALIKE = 3
_COARSE_V = 0.005  # with a coarser step, real cells often read alike
_PLACEHOLDER_V = 0.04  # the least leap from a default to the true voltages that matters

_LEAP_V = 0.15
_RESISTANCE_MARGIN = 3.0
_LEVELS_KEPT = 30
_STEEPEST_V = 40.0  # for the whole of the SoC: at a knee
_USUAL_SLOPE_V = 1.5  # and on the way between the knees
_RELAXATION_V_PER_S = 0.005
_LEAP_NAMED_AFTER_S = 30.0
_LONGEST_LEAP_S = 900.0
_LEAPT = "All cell voltages jumped together, by more than the current explains."


@dataclass
class OpenContactor(Part):
    """With no current, cells hold their voltage, while the link beyond a contactor runs down.

    Where the cells' voltage is only the pack's, it is withheld from filter and alarms alike.
    """

    least_v: float = math.nan
    """The lowest that a cell could be at by now."""
    read_s: float = -math.inf
    is_open: bool = False
    was_charging: bool = False

    def check(self, pack: PackDescription, snapshot: Snapshot, previous: Estimate) -> SensorStatus:
        is_loaded = abs(snapshot.current_a) > IDLE_C * pack.model.capacity_ah
        if snapshot.basis != "pack_voltage":
            cells_v = snapshot.series * snapshot.sample.voltage_v.item(0)
            if math.isnan(cells_v + snapshot.pack_v):
                return SOUND
            # A pack voltage that was never right is a wrong scale, unless it is next to nothing.
            is_low = snapshot.pack_v < cells_v * (0.05 if math.isnan(self.least_v) else _LINK_SHARE)
            if snapshot.pack_v > _LINK_SHARE * cells_v:
                self.least_v = 0.0
            return self._status(is_low and not is_loaded)
        if math.isnan(cell_v := snapshot.reported_v.item(0)):
            return SOUND
        elapsed_s = snapshot.time_s - self.read_s
        self.read_s = snapshot.time_s
        fallen_v = self.least_v - _FASTEST_FALL_V_PER_S * elapsed_s
        self.least_v = max(fallen_v, min(self.least_v, previous.model.voltage_min_v))
        if is_loaded:
            self.was_charging = snapshot.current_a < 0
        below_v = self.least_v - cell_v
        if not is_loaded and cell_v < previous.model.plausible_v[0]:
            below_v = math.inf
        elif is_loaded or math.isnan(snapshot.current_a):
            self.least_v = cell_v
            below_v = 0.0
        elif not below_v > 0:
            self.least_v = cell_v
        if below_v > _FALL_MARGIN_V + _RELAXATION_V * self.was_charging:
            return self._status(self.is_open or below_v > _OPEN_BY_V)._replace(hidden_cells=True)
        return self._status(False)

    def _status(self, is_open: bool) -> SensorStatus:
        was_open = self.is_open
        self.is_open = is_open
        verdict = Verdict("contactor_open", is_open, _OPEN)
        return SensorStatus(findings=[verdict]) if is_open or was_open else SOUND


@dataclass
class Booting(Part):
    """A BMS that has just woken may send zeros, or one default for every cell.

    A default that cells can have is used on trial, and taken back if the voltages leap from it.
    """

    trial_v: float = math.nan

    def check(self, pack: PackDescription, snapshot: Snapshot, previous: Estimate) -> SensorStatus:
        awake_s = snapshot.awake_s or 0.0
        model = previous.model
        if awake_s >= _BOOT_S:
            self.trial_v = math.nan
            return SOUND
        if not len(read_v := snapshot.reported_v[np.isfinite(snapshot.reported_v)]):
            return SOUND
        highest_v = float(read_v.max())
        is_alike = len(read_v) >= _LEAST_ALIKE and read_v.min() == highest_v
        is_alike &= pack.resolution_v < _COARSE_V
        is_empty = highest_v < model.voltage_min_v and awake_s < _LONGEST_BELOW_EMPTY_S
        if is_empty or (is_alike and model.voltage_max_v < highest_v < model.plausible_v[1]):
            return SensorStatus(hidden_cells=True)
        trial_v = self.trial_v
        self.trial_v = highest_v if is_alike else math.nan
        was_default = not is_alike and abs(highest_v - trial_v) > _PLACEHOLDER_V
        return SensorStatus(onset_s=snapshot.time_s - awake_s) if was_default else SOUND


class Level(NamedTuple):
    """The median cell at one step."""

    time_s: float
    voltage_v: float
    current_a: float
    moved_soc: float
    """Either way, since the start."""


@dataclass
class Leaps(Part):
    """Withholds voltages that leap together, until they return or have held for long.

    A step in load can hide a leap, so each reading is set against several before it. Just after
    the bus wakes it is the other way round: the readings before the leap were the false ones.
    """

    moved_soc: float = 0.0
    believed: list[Level] = field(default_factory=list)
    leap: tuple[Level, Level] | None = None
    """From where, and to where."""

    def check(self, pack: PackDescription, snapshot: Snapshot, previous: Estimate) -> SensorStatus:
        sample = snapshot.sample
        awake_s = snapshot.awake_s or 0.0
        was_leaping = bool(self.leap)
        self.moved_soc += abs(snapshot.discharged_as) / 3600 / pack.model.capacity_ah
        if sample.after_gap or math.isnan(snapshot.current_a):
            self.believed.clear()
        fresh = np.isfinite(sample.voltage_v)
        if not (count := np.count_nonzero(fresh)):
            return SOUND
        cell = sample.voltage_v.argsort().item(count // 2)
        voltage_v = sample.voltage_v.item(cell)
        current_a = sample.current_a.item(cell)
        now = Level(snapshot.time_s, voltage_v, current_a, self.moved_soc)
        r0_ohm = previous.r0_ohm.item(cell)
        onset_s = None
        if self.leap is None and awake_s > _BOOT_S and previous.soc[cell] < COLLAPSE_SOC:
            self.believed.clear()  # An empty cell's voltage does collapse.
        elif self.leap is None:
            sigma_a = math.sqrt(sample.current_variance_a2.item(cell))
            soc = previous.soc.item(cell)
            sigma = previous.soc_sigma.item(cell)
            is_clear = CLEAR_OF_KNEES_SOC[0] + sigma < soc < CLEAR_OF_KNEES_SOC[1] - sigma
            slope_v = _USUAL_SLOPE_V if is_clear else _STEEPEST_V
            far = (then for then in self.believed if abs(then.voltage_v - voltage_v) > _LEAP_V)
            origins = (then for then in far if _is_leap(then, now, r0_ohm, sigma_a, slope_v))
            self.leap = (origin, now) if (origin := next(origins, None)) else None
        elif not (self.believed and _still_away(*self.leap, now, r0_ohm)):
            self.leap = None
        elif awake_s - (now.time_s - self.leap[1].time_s) < _BOOT_S:
            self.leap = None
            onset_s = now.time_s - awake_s
        if self.leap:
            return SensorStatus(fresh, findings=[_verdict(True)])
        if was_leaping:
            self.believed.clear()
        self.believed = [*self.believed[1 - _LEVELS_KEPT :], now]
        return SensorStatus(findings=[_verdict(False)], onset_s=onset_s) if was_leaping else SOUND


def _is_leap(then: Level, now: Level, r0_ohm: float, sigma_a: float, slope_v: float) -> bool:
    """Either current may belong to another moment than its voltage."""
    load_a = _RESISTANCE_MARGIN * (abs(now.current_a - then.current_a) + sigma_a)
    return abs(now.voltage_v - then.voltage_v) > (
        _LEAP_V
        + r0_ohm * (load_a + abs(now.current_a) / 2)
        + slope_v * (now.moved_soc - then.moved_soc)
        + _RELAXATION_V_PER_S * (now.time_s - then.time_s)
    )


def _still_away(origin: Level, leapt: Level, now: Level, r0_ohm: float) -> bool:
    leap_v, away_v = (
        abs(level.voltage_v - origin.voltage_v + r0_ohm * (level.current_a - origin.current_a))
        for level in (leapt, now)
    )
    allowed_v = max(_LEAP_V + _USUAL_SLOPE_V * (now.moved_soc - origin.moved_soc), leap_v / 3)
    return away_v > allowed_v and now.time_s - leapt.time_s < _LONGEST_LEAP_S


def _verdict(holds: bool) -> Verdict:
    return Verdict(
        "voltage_implausible", holds, _LEAPT, subject="all", start_after_s=_LEAP_NAMED_AFTER_S
    )
