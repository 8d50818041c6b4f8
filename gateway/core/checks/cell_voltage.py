"""Checks of single cells' voltages: one that freezes, spikes, or leaves the rest of its string."""

import math
from dataclasses import dataclass, field

import numpy as np

from gateway.core.arrays import Bools, Floats, middle
from gateway.core.model.knees import COLLAPSE_SOC
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Estimate
from gateway.core.values.findings import SOUND, Count, SensorStatus, Verdict, about_cells
from gateway.core.values.part import Part
from gateway.core.values.snapshot import Snapshot
from gateway.core.values.timing import REVIEW_S

_NAMED_AFTER_READINGS = 8
_DEPARTURE_V = 0.04  # no sound cell jumps this far by itself
_LEAST_PEERS = 3  # with fewer, there is no majority

_LEAST_DUE_V = 0.015  # a cell that should have moved this far cannot have stood still
_LEAST_DUE_BITS = 4
_FROZEN_AFTER_S = 5.0
_FROZEN_AFTER_READINGS = 3
_CREDIBLE_C = 5.0  # beyond it, a voltage that stands still speaks against the current instead

_JITTER_SHARE = 0.02
_SPIKE_SIGMAS = 4

_HELD_FOR_S = 30.0  # an older reading says nothing of the present
_DEPARTURE_BITS = 3
_MOVE_SHARE = 0.15  # cells' resistances differ by this much
_SCATTERS = 3.0
_SCATTER_SHARE = 0.05
_RETURN_SHARE = 0.6  # of the departure, within which a cell is back
_LEAST_MOVE_V = 0.005  # a smaller common move teaches no gain
_DRIFT_V_PER_S = 0.0002  # a sound cell changes its place this fast by itself
_MIDDLE_SLOPE_V = 2.0  # and by this much for the whole of the SoC: between the knees,
_SLOPE_V = 15.0  # near them,
_KNEE_SLOPE_V = 100.0  # and once it is running away on one
_AT_KNEE_V = 0.05
_FORGIVEN_V_PER_S = 0.01 / 3600  # a departure that lasts for days is the cell's new place
_FIRST_MOVES_V2 = 0.03**2  # the prior of the gains' least squares
_MOST_MOVES_V2 = 2.0**2  # and their memory
_GAIN_RANGE = -0.6, 3.0
_PARTED_V = 0.1
_NAMED_AFTER_S = 20.0
_MOST_SPIKES_AT_ONCE = 2  # when more cells jump, the frames are sound and the current was mistimed
_WIRE = "Cells {} have parted with their sum unchanged. Check the sense wire between them."
_OTHER = (
    "The voltage of cell {} left the others faster than charge could move it. Check its wiring."
)


def _by_cell() -> Floats:
    """Stands for an array that is sized at the first step."""
    return np.empty(0)


@dataclass
class FrozenCells(Part):
    """A cell should have moved if most others did, or if the discharge current changed.

    A charge is no evidence against a cell at or above the median: a charger or a balancer holds it.
    """

    # As they were when each cell last moved:
    value_v: Floats = field(default_factory=_by_cell)
    load_a: Floats = field(default_factory=_by_cell)
    median_v: Floats = field(default_factory=_by_cell)
    since_s: Floats = field(default_factory=_by_cell)
    stuck_readings: Floats = field(default_factory=_by_cell)
    is_named: bool = False

    def check(self, pack: PackDescription, snapshot: Snapshot, previous: Estimate) -> SensorStatus:
        now_s = snapshot.time_s
        sample = snapshot.sample
        if not len(self.value_v):
            self.value_v, self.load_a, self.median_v = np.full((3, pack.cell_count), np.nan)
            self.since_s, self.stuck_readings = np.zeros((2, pack.cell_count))
        same = sample.voltage_v == self.value_v
        moved = np.isfinite(sample.voltage_v) & ~same
        load_a = np.maximum(sample.current_a, 0)
        np.copyto(self.value_v, sample.voltage_v, where=moved)
        known_v = self.value_v[np.isfinite(self.value_v)]
        median_v = middle(known_v) if len(known_v) else np.nan
        np.copyto(self.load_a, load_a, where=moved)
        self.median_v[moved] = median_v
        self.stuck_readings[moved] = 0
        if same.any():
            is_credible = load_a < _CREDIBLE_C * pack.model.capacity_ah
            drop_v = previous.r0_ohm * np.abs(load_a - self.load_a) * is_credible
            is_held = (sample.current_a < 0) & (self.value_v >= median_v)
            self.median_v[is_held] = median_v
            due_v = np.maximum(drop_v, np.abs(median_v - self.median_v))
            self.since_s[self.stuck_readings == 0] = now_s
            least_v = max(_LEAST_DUE_V, _LEAST_DUE_BITS * pack.resolution_v)
            self.stuck_readings += same & (due_v > least_v)
        if not self.is_named and self.stuck_readings.max() < _FROZEN_AFTER_READINGS:
            return SOUND
        has_waited = now_s - self.since_s >= _FROZEN_AFTER_S
        named = has_waited & (self.stuck_readings >= _NAMED_AFTER_READINGS)
        verdict = about_cells("voltage_frozen", "The voltage of cell {} ignores the load.", named)
        # The frames are sound, so each spell counts once.
        counts = [] if self.is_named else pack.count_refused(now_s, named, "frozen")
        self.is_named = bool(verdict.holds)
        frozen = has_waited & (self.stuck_readings >= _FROZEN_AFTER_READINGS)
        return SensorStatus(frozen, findings=[*counts, verdict])


@dataclass
class LoneSpikes(Part):
    """Where there are too few cells to compare, a jump that the load does not explain is held back.

    It was a spike if the next reading is back where the last but one was.
    """

    level_v: Floats = field(default_factory=_by_cell)
    """The voltage without the drop over R0."""
    current_a: Floats = field(default_factory=_by_cell)
    is_held: Floats = field(default_factory=_by_cell)
    jitter_v2: float = 0.0

    def check(self, pack: PackDescription, snapshot: Snapshot, previous: Estimate) -> SensorStatus:
        sample = snapshot.sample
        r0_ohm = previous.r0_ohm
        if snapshot.basis == "cells" and snapshot.series >= _LEAST_PEERS:
            return SOUND
        if not len(self.level_v) or sample.after_gap:
            self.level_v = np.full(pack.cell_count, np.nan)
            self.current_a, self.is_held = np.zeros((2, pack.cell_count))
        level_v = sample.voltage_v + r0_ohm * sample.current_a
        jump_v = np.abs(level_v - self.level_v)
        moved_as = np.abs(snapshot.discharged_as)
        noise_v2 = self.jitter_v2 + r0_ohm**2 * sample.current_variance_a2 + pack.resolution_v**2
        is_far = jump_v > (
            _DEPARTURE_V
            + r0_ohm * np.abs(sample.current_a - self.current_a)
            + _SLOPE_V * moved_as / 3600 / previous.model.capacity_ah
            + _SPIKE_SIGMAS * np.sqrt(noise_v2)
        )
        was_held = self.is_held > 0
        fresh = np.isfinite(level_v)
        held = is_far & ~was_held
        spikes = was_held & fresh & ~is_far
        np.copyto(self.is_held, held, where=fresh)
        np.copyto(self.level_v, level_v, where=fresh & ~held)
        np.copyto(self.current_a, sample.current_a, where=fresh & ~held)
        if (usual := np.isfinite(jump_v) & ~held).any():
            self.jitter_v2 += _JITTER_SHARE * (jump_v[usual].item(0) ** 2 - self.jitter_v2)
        if not (held | spikes).any():
            return SOUND
        counts = pack.count_refused(snapshot.time_s, spikes, "spike")
        return SensorStatus(hidden_cells=held, findings=counts)


@dataclass
class Peers(Part):
    """Each cell has a place beside the common voltage, which it can change only slowly.

    A cell that is found far from its place is withheld until it is back. Its gain, the extra share
    of each common move that it makes, is learned, so that a resistive cell keeps its place.
    """

    held_v: Floats = field(default_factory=_by_cell)
    """Each cell's newest voltage; then its current and time, and its distance from the common."""
    held_a: Floats = field(default_factory=_by_cell)
    read_s: Floats = field(default_factory=_by_cell)
    apart_v: Floats = field(default_factory=_by_cell)
    place_v: Floats = field(default_factory=_by_cell)
    """Each cell's place; then the common voltage and the time at which it was last seen there."""
    placed_at_v: Floats = field(default_factory=_by_cell)
    placed_s: Floats = field(default_factory=_by_cell)
    gain: Floats = field(default_factory=_by_cell)
    odd_readings: Floats = field(default_factory=_by_cell)
    suspect: Bools = field(default_factory=lambda: np.empty(0, bool))
    common_v: float = math.nan
    pack_v: float = math.nan
    current_a: float = math.nan
    moves_v2: float = _FIRST_MOVES_V2
    scatter_v: float = 0.0
    centred_s: float = -math.inf

    def check(self, pack: PackDescription, snapshot: Snapshot, previous: Estimate) -> SensorStatus:
        sample = snapshot.sample
        count = pack.cell_count
        fresh = np.isfinite(sample.voltage_v)
        if snapshot.basis != "cells" or snapshot.series < _LEAST_PEERS or not fresh.any():
            return SOUND
        if not len(self.gain):
            self.held_v, self.held_a, self.read_s, self.apart_v = np.full((4, count), np.nan)
            self.place_v, self.placed_at_v, self.placed_s = np.full((3, count), np.nan)
            self.gain, self.odd_readings = np.zeros((2, count))
            self.suspect = np.zeros(count, bool)
        least_v = max(_DEPARTURE_V, _DEPARTURE_BITS * pack.resolution_v)
        if sample.after_gap:
            self.held_v[:] = self.apart_v[:] = self.place_v[~self.suspect] = np.nan
        if snapshot.time_s - self.centred_s >= REVIEW_S:
            self._centre(snapshot.time_s)
        level_v, blur_v = self._levels_v(snapshot, fresh, previous.r0_ohm.item(0))
        common_v = self._common(snapshot, level_v, previous.r0_ohm.item(0), least_v)
        move_v = 0.0 if math.isnan(self.common_v) else common_v - self.common_v
        self.common_v = common_v
        apart_v = np.where(fresh, level_v - common_v, np.nan)
        self._learn_gains(apart_v, move_v)
        if (new := fresh & np.isnan(self.place_v)).any():
            self._place(new, level_v - common_v, snapshot.time_s)

        expected_v = self.place_v + self.gain * (common_v - self.placed_at_v)
        odd_v = apart_v - expected_v
        since_s = snapshot.time_s - self.placed_s
        allowed_v = least_v + _MOVE_SHARE * abs(move_v) + _SCATTERS * self.scatter_v + blur_v
        reach_v = self._reach_v(snapshot, previous, expected_v)
        size_v = np.abs(odd_v)
        was_suspect = self.suspect.any()
        spikes = list[Count]()
        if was_suspect or (size_v > allowed_v).any():
            limit_v = np.where(
                self.suspect,
                _RETURN_SHARE * allowed_v + _FORGIVEN_V_PER_S * since_s,
                allowed_v + reach_v,
            )
            # A cell that has come nearer to the others was wrong before, if at all.
            nearer = np.abs(apart_v) < np.abs(self.place_v) + _RETURN_SHARE * least_v
            self.suspect = np.where(fresh, (size_v > limit_v) & ~nearer, self.suspect)
            spikes = self._count_spikes(pack, snapshot.time_s)
            self.odd_readings = (self.odd_readings + fresh) * self.suspect
            reach_v = np.where(nearer, np.inf, reach_v)
        sound = fresh & ~self.suspect
        if abs(move_v) > _LEAST_MOVE_V:
            widest_v = min(size_v.max(where=sound, initial=0), allowed_v)
            self.scatter_v += _SCATTER_SHARE * (widest_v - self.scatter_v)
        np.copyto(self.place_v, expected_v + odd_v.clip(-reach_v, reach_v), where=sound)
        self.placed_at_v[sound] = common_v
        self.placed_s[sound] = snapshot.time_s
        if not (was_suspect or self.suspect.any()):
            return SOUND
        verdict = self._verdict(snapshot, since_s, least_v)
        return SensorStatus(self.suspect, findings=[verdict, *spikes])

    def _centre(self, now_s: float) -> None:
        """A slow rise moves one cell at a time, so it escapes the median and enters the places."""
        self.centred_s = now_s
        if (known := np.isfinite(self.place_v) & ~self.suspect).any():
            shared_v = middle(self.place_v[known])
            self.place_v -= shared_v
            self.apart_v -= shared_v
            self.placed_at_v += shared_v
            self.common_v += shared_v

    def _count_spikes(self, pack: PackDescription, now_s: float) -> list[Count]:
        """A cell that is back after one odd reading had a corrupt one, unless many did."""
        is_back = (self.odd_readings == 1) & ~self.suspect
        is_back &= is_back.sum() <= _MOST_SPIKES_AT_ONCE
        return pack.count_refused(now_s, is_back, "spike")

    def _levels_v(self, snapshot: Snapshot, fresh: Bools, r0_ohm: float) -> tuple[Floats, float]:
        """The newest voltages, as if read under one current, and how far off that may be."""
        sample = snapshot.sample
        np.copyto(self.held_v, sample.voltage_v, where=fresh)
        np.copyto(self.held_a, sample.current_a, where=fresh)
        if not fresh.all():
            # A reading that was withheld since, or has stopped, says nothing of the present.
            is_old = snapshot.read_s < snapshot.time_s - _HELD_FOR_S
            self.held_v[~fresh & (is_old | (snapshot.read_s != self.read_s))] = np.nan
        self.read_s = snapshot.read_s
        drop_v = r0_ohm * (self.held_a - self.held_a[fresh.argmax()])
        blur_v = 2 * np.abs(drop_v).max(where=np.isfinite(self.held_v), initial=0)
        return self.held_v + drop_v, float(blur_v)

    def _common(self, snapshot: Snapshot, level_v: Floats, r0_ohm: float, least_v: float) -> float:
        """The median of the trusted cells. If they split, the side that the pack bears out."""
        votes_v = np.where(np.isnan(self.place_v), level_v, level_v - self.place_v)
        known = np.isfinite(votes_v)
        trusted = known & ~self.suspect
        votes_v = np.sort(votes_v[trusted if trusted.any() else known])
        by_pack_v = self.common_v + (snapshot.pack_v - self.pack_v) / snapshot.series
        by_load_v = self.common_v - r0_ohm * (snapshot.current_a - self.current_a)
        self.pack_v = snapshot.pack_v
        self.current_a = snapshot.current_a
        low_v = votes_v.item((len(votes_v) - 1) // 2)
        high_v = votes_v.item(len(votes_v) // 2)
        if votes_v[-1] - votes_v[0] > least_v:
            borne_out_v = votes_v[np.abs(votes_v - by_pack_v) < least_v / 4]
            if 4 * len(borne_out_v) >= len(votes_v) and len(borne_out_v) > 1:
                return middle(borne_out_v)
        return float(high_v if abs(high_v - by_load_v) < abs(low_v - by_load_v) else low_v)

    def _learn_gains(self, apart_v: Floats, move_v: float) -> None:
        """Least squares on the changes, which a constant error of a sensor does not enter."""
        if abs(move_v) > _LEAST_MOVE_V:
            self.moves_v2 = min(self.moves_v2, _MOST_MOVES_V2) + move_v**2
            seen = ((apart_v - self.apart_v) / move_v).clip(*_GAIN_RANGE)
            share = move_v**2 / self.moves_v2
            np.copyto(self.gain, self.gain + share * (seen - self.gain), where=np.isfinite(seen))
        self.apart_v = apart_v

    def _place(self, cells: Bools, apart_v: Floats, now_s: float) -> None:
        """Where they are first seen, unless two neighbours show a loose wire already."""
        self.place_v[cells] = np.where(_parted(apart_v, _PARTED_V), 0, apart_v)[cells]
        self.placed_at_v[cells] = self.common_v
        self.placed_s[cells] = now_s

    def _reach_v(self, snapshot: Snapshot, previous: Estimate, place_v: Floats) -> Floats:
        """How far each cell could have moved since its last reading. One at a knee runs away."""
        sample = snapshot.sample
        elapsed_s = np.where(self.suspect, sample.elapsed_s, snapshot.time_s - self.placed_s)
        load_c = sample.mean_current_a.item(0) / previous.model.capacity_ah
        is_ahead = place_v * -math.copysign(1, load_c) > _AT_KNEE_V
        slope_v = np.where(is_ahead | (previous.soc < COLLAPSE_SOC), _KNEE_SLOPE_V, _SLOPE_V)
        slope_v[previous.between_knees] = _MIDDLE_SLOPE_V
        return np.asarray((_DRIFT_V_PER_S + slope_v * (abs(load_c) / 3600)) * elapsed_s)

    def _verdict(self, snapshot: Snapshot, since_s: Floats, least_v: float) -> Verdict:
        named = (self.odd_readings >= _NAMED_AFTER_READINGS) & (since_s >= _NAMED_AFTER_S)
        # The other end of a loose wire may be out of range, and so never have come this far.
        newest_v = np.where(np.isnan(snapshot.reported_v), self.held_v, snapshot.reported_v)
        parted = _parted(newest_v - self.common_v - self.place_v, least_v)
        if (parted & named).any():
            return about_cells("voltage_implausible", _WIRE, named | parted)
        return about_cells("voltage_implausible", _OTHER, named)


def _parted(apart_v: Floats, least_v: float) -> Bools:
    """The neighbours of which one is as much too high as the other is too low."""
    size_v = np.minimum(np.abs(apart_v[1:]), np.abs(apart_v[:-1]))
    pairs = (size_v > least_v) & (np.abs(apart_v[1:] + apart_v[:-1]) < size_v / 4)
    return np.asarray(np.append(pairs, False) | np.append(False, pairs))
