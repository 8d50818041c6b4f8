"""Voltages that hang. A signal is fresh by evidence, whether it was sent again or only held.

One that has stood still while a partner moved, far further than is its habit, is no reading.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from gateway.core.arrays import Floats, mean_of_known
from gateway.core.model.rest import IDLE_C
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Estimate
from gateway.core.values.findings import SOUND, SensorStatus, Verdict
from gateway.core.values.part import Part
from gateway.core.values.snapshot import Snapshot

_TIMES_USUAL = 4.0
_HABIT_MEMORY = 0.01  # each change's share in forgetting the habit
_LEAST_S = 300.0
_LEAST_READINGS = 4
_SLOW_SOURCE_S = 900.0  # a spell that ends by then may be the source's own pace

_LEAST_SOC = 0.01
_FIRST_USUAL_SOC = 0.06  # before any habit is known: a coarse reading on a plateau
_SURELY_HUNG_SOC = 0.4  # no curve is flat for so long
_PLATEAU_SLOPE_V = 0.04  # for the whole of the SoC
_LEAST_BITS = 3
_LEAST_V = 0.003
_FIRST_USUAL_V = 0.01
_AGREED_SHARE = 0.1  # the two extreme cells may be all that is read
_TAPERED_SHARE = 0.8  # of the largest charge current; below it, a charger may hold the voltage

_ALL = "Every value has stayed the same to the last digit, under a load that should move them."
_CELLS = "Every cell voltage has stayed the same to the last digit, while the battery moved on."


@dataclass
class Spell(Part):
    """The time in which a signal has not changed."""

    usual: Floats
    """For each partner, its furthest recent move in a spell that ended by itself."""
    moves: tuple[float, ...] = ()
    values: Floats = field(default_factory=lambda: np.empty(0))
    since_s: float = -math.inf
    readings: int = 0
    beyond_s: float = math.inf
    """Since when a partner has been too far."""
    is_held: bool = False

    def has_changed(self, now_s: float, values: Floats) -> bool:
        """If so, a new spell begins. NaN is no reading."""
        if len(self.values) != len(values):
            self.values = np.full(len(values), np.nan)
        fresh = np.isfinite(values)
        if not (fresh & (values != self.values)).any():
            return False
        self.usual *= 1 - _HABIT_MEMORY
        if self.moves and (not self.is_held or now_s - self.since_s < _SLOW_SOURCE_S):
            self.usual = np.fmax(self.usual, self.moves)
        np.copyto(self.values, values, where=fresh)
        self.moves = ()
        self.since_s = now_s
        self.readings = 0
        self.beyond_s = math.inf
        self.is_held = False
        return True

    def judge(
        self, now_s: float, moves: tuple[float, ...], least: tuple[float, ...], late_s: float = 0.0
    ) -> None:
        """By how far each partner has moved in this spell, and how far it must at the least.

        The signal may follow a partner so `late_s`.
        """
        self.moves = moves
        self.readings += 1
        for move, usual, at_least in zip(moves, self.usual.tolist(), least, strict=True):
            if move > min(max(_TIMES_USUAL * usual, at_least), _SURELY_HUNG_SOC):
                self.beyond_s = min(self.beyond_s, now_s)
        has_lasted = self.readings >= _LEAST_READINGS and now_s - self.since_s >= _LEAST_S
        self.is_held = has_lasted and now_s - self.beyond_s >= late_s


def _spell(*first_usual: float) -> Spell:
    return Spell(np.array(first_usual))


@dataclass
class FrozenReadings(Part):
    """A BMS or its reader may hang, and repeat all its last values. The partner is the charge."""

    spell: Spell = field(default_factory=lambda: _spell(_FIRST_USUAL_SOC))

    def check(self, pack: PackDescription, snapshot: Snapshot, previous: Estimate) -> SensorStatus:
        spell = self.spell
        was_held = spell.is_held
        values = np.append(snapshot.reported_v, (snapshot.current_a, snapshot.pack_v))
        if not spell.has_changed(snapshot.time_s, values):
            is_loaded = abs(snapshot.current_a) > IDLE_C * pack.model.capacity_ah
            if is_loaded and np.isfinite(snapshot.reported_v).any():
                moved_soc = sum(spell.moves) + _moved_soc(snapshot, previous)
                # A charger holds its current to the last digit, so then only the voltage must move.
                least_soc = _flat_soc(pack) if snapshot.current_a < 0 else _LEAST_SOC
                spell.judge(snapshot.time_s, (moved_soc,), (least_soc,))
        if not (spell.is_held or was_held):
            return SOUND
        # The step in which the fault ends still holds some of its charge.
        return SensorStatus(
            rejected_cells=spell.is_held,
            rejects_current=True,
            findings=[Verdict("readings_frozen", spell.is_held, _ALL)],
            onset_s=None if was_held else spell.since_s,
        )


@dataclass
class FrozenString(Part):
    """All cells may hang while the rest goes on. The pack's voltage then stands in for them.

    Their partners are the charge, the current and the pack's voltage. A charger may hold the
    voltage while its current tapers, so that is no evidence.
    """

    spell: Spell = field(
        default_factory=lambda: _spell(_FIRST_USUAL_SOC, _FIRST_USUAL_V, _FIRST_USUAL_V)
    )
    pack_v: float = math.nan
    """When the spell began."""
    lowest_a: float = math.nan
    highest_a: float = math.nan

    def check(self, pack: PackDescription, snapshot: Snapshot, previous: Estimate) -> SensorStatus:
        spell = self.spell
        was_held = spell.is_held
        current_a = snapshot.current_a
        if spell.has_changed(snapshot.time_s, snapshot.reported_v):
            self.pack_v = snapshot.pack_v
            self.lowest_a = self.highest_a = current_a
            return SensorStatus(findings=[_verdict(False)]) if was_held else SOUND
        is_read = np.isfinite(snapshot.sample.voltage_v)
        if not is_read.any():
            return SOUND
        self.lowest_a = float(np.fmin(self.lowest_a, current_a))
        self.highest_a = float(np.fmax(self.highest_a, current_a))
        moved_soc, load_v, pack_v = spell.moves or (0.0, 0.0, 0.0)
        is_loaded = abs(current_a) > IDLE_C * pack.model.capacity_ah
        if is_loaded and not _TAPERED_SHARE * self.lowest_a < current_a < 0:
            moved_soc += _moved_soc(snapshot, previous)
        step_a = max(self.highest_a - current_a, max(current_a, 0) - max(self.lowest_a, 0))
        load_v = max(load_v, step_a * previous.r0_ohm.item(0))
        shift_v = self._shift_v(snapshot, previous)
        if is_loaded:  # At rest it may be read beyond an open switch.
            pack_v = max(pack_v, abs(shift_v))
        least_v = _least_v(pack)
        least = 2 * _flat_soc(pack), least_v, least_v
        spell.judge(snapshot.time_s, (moved_soc, load_v, pack_v), least, _LEAST_S)
        if not spell.is_held:
            return SOUND
        return SensorStatus(
            rejected_cells=True,
            findings=[_verdict(True)],
            onset_s=None if was_held else spell.since_s,
            stand_in_v=snapshot.sample.voltage_v + shift_v if pack_v > least_v else None,
        )

    def _shift_v(self, snapshot: Snapshot, previous: Estimate) -> float:
        """Of the mean cell, by a pack voltage that agreed with the cells and is still possible."""
        began_v = self.pack_v / snapshot.series
        now_v = snapshot.pack_v / snapshot.series
        has_agreed = abs(began_v - mean_of_known(self.spell.values)) < _AGREED_SHARE * began_v
        is_possible = began_v / 2 < now_v < previous.model.plausible_v[1]
        return now_v - began_v if has_agreed and is_possible else math.nan


@dataclass
class FrozenPackVoltage(Part):
    """Its partner is the mean cell, which then gives the pack's voltage."""

    spell: Spell = field(default_factory=lambda: _spell(_FIRST_USUAL_V))
    cells_v: Floats = field(default_factory=lambda: np.empty(0))
    """When the spell began."""

    def check(self, pack: PackDescription, snapshot: Snapshot, previous: Estimate) -> SensorStatus:
        if snapshot.basis == "pack_voltage" or not snapshot.pack_v > 0:
            return SOUND
        spell = self.spell
        if spell.has_changed(snapshot.time_s, np.array([snapshot.pack_v])):
            self.cells_v = snapshot.sample.voltage_v
            return SOUND
        moved_v = abs(mean_of_known(snapshot.sample.voltage_v - self.cells_v))
        spell.judge(snapshot.time_s, (max(sum(spell.moves), moved_v),), (_least_v(pack),))
        return SensorStatus(rejects_pack_v=True) if spell.is_held else SOUND


def _moved_soc(snapshot: Snapshot, previous: Estimate) -> float:
    return abs(snapshot.discharged_as) / 3600 / previous.model.capacity_ah


def _flat_soc(pack: PackDescription) -> float:
    """The charge that a plateau may hide within the readings' last digit."""
    return max(2 * pack.resolution_v / _PLATEAU_SLOPE_V, _LEAST_SOC)


def _least_v(pack: PackDescription) -> float:
    return max(_LEAST_BITS * pack.resolution_v, _LEAST_V)


def _verdict(holds: bool) -> Verdict:
    return Verdict("voltage_frozen", holds, _CELLS, subject="all")
