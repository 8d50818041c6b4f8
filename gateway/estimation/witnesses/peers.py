"""A witness for cell voltages that leave the rest of their string."""

import math

import numpy as np

from gateway.arrays import Bools, Floats, middle
from gateway.estimation.estimate import Estimate
from gateway.estimation.tuning import MOST_SPIKES_AT_ONCE
from gateway.estimation.witnesses.testimony import Testimony, without_cells
from gateway.values.description import PackDescription
from gateway.values.findings import Count, Verdict, about_cells
from gateway.values.readings import Role
from gateway.values.snapshot import Snapshot
from gateway.values.timing import REVIEW_S, Every

_LEAST_CELLS, _HELD_FOR_S = 3, 30.0
_DEPARTURE_V, _LEAST_BITS, _MOVE_SHARE, _SCATTERS, _RETURN_SHARE = 0.04, 3, 0.15, 3.0, 0.6
_LEAST_MOVE_V, _SCATTER_SHARE = 0.005, 0.05
# How fast a sound cell can change its place: by itself, and in volts for the whole of the SoC.
_DRIFT_V_PER_S, _MIDDLE_SLOPE_V, _SLOPE_V, _KNEE_SLOPE_V = 0.0002, 2.0, 15.0, 100.0
_AT_KNEE_V, _AT_END_SOC = 0.05, 0.07
_FORGIVEN_V_PER_S = 0.01 / 3600
_FIRST_MOVES_V2, _MOST_MOVES_V2, _LEAST_GAIN, _MOST_GAIN = 0.03**2, 2.0**2, -0.6, 3.0
_PARTED_V = 0.1
_NAMED_AFTER_S, _NAMED_AFTER_READINGS = 20.0, 8
_WIRE = "Cells {} have parted with their sum unchanged. Check the sense wire between them."
_OTHER = (
    "The voltage of cell {} left the others faster than charge could move it. Check its wiring."
)


class Peers:
    """Each cell has a place beside the common voltage, which it can change only slowly.

    A cell that is found far from its place is withheld until it is back. Its gain, the extra share
    of each common move that it makes, is learned, so that a resistive cell keeps its place.
    """

    def __init__(self, pack: PackDescription) -> None:
        self._pack, count, self._capacity_ah = pack, pack.cell_count, pack.model.capacity_ah
        resolution_v = max(cell.resolution for cell in pack.sensors[Role.CELL])
        self._least_v = max(_DEPARTURE_V, _LEAST_BITS * resolution_v)
        self._held_v, self._held_a, self._read_s, self._apart_v = np.full((4, count), np.nan)
        # A cell's place, with the common voltage and the time at which it was last seen there.
        self._place_v, self._placed_at_v, self._placed_s = np.full((3, count), np.nan)
        self._gain, self._odd_readings = np.zeros((2, count))
        self._suspect = np.zeros(count, dtype=bool)
        self._common_v = self._pack_v = self._current_a = math.nan
        self._moves_v2, self._scatter_v = _FIRST_MOVES_V2, 0.0
        self._centring = Every(REVIEW_S)

    def check(self, snapshot: Snapshot, previous: Estimate) -> Testimony:
        sample = snapshot.sample
        fresh = np.isfinite(sample.voltage_v)
        if snapshot.basis != "cells" or snapshot.series < _LEAST_CELLS or not fresh.any():
            return Testimony(snapshot)
        if sample.after_gap:
            self._held_v[:] = self._apart_v[:] = self._place_v[~self._suspect] = np.nan
        if self._centring.is_due(snapshot.time_s):
            self._centre()
        level_v, blur_v = self._levels_v(snapshot, fresh, previous.r0_ohm.item(0))
        common_v = self._common(snapshot, level_v, previous.r0_ohm.item(0))
        move_v = 0.0 if math.isnan(self._common_v) else common_v - self._common_v
        self._common_v, apart_v = common_v, np.where(fresh, level_v - common_v, np.nan)
        self._learn_gains(apart_v, move_v)
        if (new := fresh & np.isnan(self._place_v)).any():
            self._place(new, level_v - common_v, snapshot.time_s)

        expected_v = self._place_v + self._gain * (common_v - self._placed_at_v)
        odd_v, since_s = apart_v - expected_v, snapshot.time_s - self._placed_s
        allowed_v = self._least_v + _MOVE_SHARE * abs(move_v) + _SCATTERS * self._scatter_v + blur_v
        reach_v = self._reach_v(snapshot, previous, expected_v)
        size_v, was_suspect, spikes = np.abs(odd_v), self._suspect.any(), list[Count]()
        if was_suspect or (size_v > allowed_v).any():
            limit_v = np.where(
                self._suspect,
                _RETURN_SHARE * allowed_v + _FORGIVEN_V_PER_S * since_s,
                allowed_v + reach_v,
            )
            # A cell that has come nearer to the others was wrong before, if at all.
            nearer = np.abs(apart_v) < np.abs(self._place_v) + _RETURN_SHARE * self._least_v
            self._suspect = np.where(fresh, (size_v > limit_v) & ~nearer, self._suspect)
            spikes = self._count_spikes(snapshot.time_s)
            self._odd_readings = (self._odd_readings + fresh) * self._suspect
            reach_v = np.where(nearer, np.inf, reach_v)
        sound = fresh & ~self._suspect
        if abs(move_v) > _LEAST_MOVE_V:
            widest_v = min(size_v.max(where=sound, initial=0), allowed_v)
            self._scatter_v += _SCATTER_SHARE * (widest_v - self._scatter_v)
        np.copyto(self._place_v, expected_v + odd_v.clip(-reach_v, reach_v), where=sound)
        self._placed_at_v[sound], self._placed_s[sound] = common_v, snapshot.time_s
        if not (was_suspect or self._suspect.any()):
            return Testimony(snapshot)
        verdict = self._verdict(snapshot, since_s)
        return Testimony(without_cells(snapshot, self._suspect), [verdict, *spikes])

    def _centre(self) -> None:
        """A slow rise moves one cell at a time, so it escapes the median and enters the places."""
        if (known := np.isfinite(self._place_v) & ~self._suspect).any():
            shared_v = middle(self._place_v[known])
            self._place_v -= shared_v
            self._apart_v -= shared_v
            self._placed_at_v += shared_v
            self._common_v += shared_v

    def _count_spikes(self, now_s: float) -> list[Count]:
        """A cell that is back after one odd reading had a corrupt one, unless many did."""
        is_back = (self._odd_readings == 1) & ~self._suspect
        is_back &= is_back.sum() <= MOST_SPIKES_AT_ONCE
        return self._pack.count_refused(now_s, is_back, "spike")

    def _levels_v(self, snapshot: Snapshot, fresh: Bools, r0_ohm: float) -> tuple[Floats, float]:
        """The newest voltages, as if read under one current, and how far off that may be."""
        sample = snapshot.sample
        np.copyto(self._held_v, sample.voltage_v, where=fresh)
        np.copyto(self._held_a, sample.current_a, where=fresh)
        if not fresh.all():
            # A reading that was withheld since, or has stopped, says nothing of the present.
            is_old = snapshot.read_s < snapshot.time_s - _HELD_FOR_S
            self._held_v[~fresh & (is_old | (snapshot.read_s != self._read_s))] = np.nan
        self._read_s = snapshot.read_s
        drop_v = r0_ohm * (self._held_a - self._held_a[fresh.argmax()])
        blur_v = 2 * np.abs(drop_v).max(where=np.isfinite(self._held_v), initial=0)
        return self._held_v + drop_v, float(blur_v)

    def _common(self, snapshot: Snapshot, level_v: Floats, r0_ohm: float) -> float:
        """The median of the trusted cells. If they split, the side that the pack bears out."""
        votes_v = np.where(np.isnan(self._place_v), level_v, level_v - self._place_v)
        known = np.isfinite(votes_v)
        trusted = known & ~self._suspect
        votes_v = np.sort(votes_v[trusted if trusted.any() else known])
        by_pack_v = self._common_v + (snapshot.pack_v - self._pack_v) / snapshot.series
        by_load_v = self._common_v - r0_ohm * (snapshot.current_a - self._current_a)
        self._pack_v, self._current_a = snapshot.pack_v, snapshot.current_a
        low_v, high_v = votes_v.item((len(votes_v) - 1) // 2), votes_v.item(len(votes_v) // 2)
        if votes_v[-1] - votes_v[0] > self._least_v:
            borne_out_v = votes_v[np.abs(votes_v - by_pack_v) < self._least_v / 4]
            if 4 * len(borne_out_v) >= len(votes_v) and len(borne_out_v) > 1:
                return middle(borne_out_v)
        return float(high_v if abs(high_v - by_load_v) < abs(low_v - by_load_v) else low_v)

    def _learn_gains(self, apart_v: Floats, move_v: float) -> None:
        """Least squares on the changes, which a constant error of a sensor does not enter."""
        if abs(move_v) > _LEAST_MOVE_V:
            self._moves_v2 = min(self._moves_v2, _MOST_MOVES_V2) + move_v**2
            seen = ((apart_v - self._apart_v) / move_v).clip(_LEAST_GAIN, _MOST_GAIN)
            share = move_v**2 / self._moves_v2
            np.copyto(self._gain, self._gain + share * (seen - self._gain), where=np.isfinite(seen))
        self._apart_v = apart_v

    def _place(self, cells: Bools, apart_v: Floats, now_s: float) -> None:
        """Where they are first seen, unless two neighbours show a loose wire already."""
        self._place_v[cells] = np.where(_parted(apart_v, _PARTED_V), 0, apart_v)[cells]
        self._placed_at_v[cells], self._placed_s[cells] = self._common_v, now_s

    def _reach_v(self, snapshot: Snapshot, previous: Estimate, place_v: Floats) -> Floats:
        """How far each cell could have moved since its last reading. One at a knee runs away."""
        sample = snapshot.sample
        elapsed_s = np.where(self._suspect, sample.elapsed_s, snapshot.time_s - self._placed_s)
        load_c = sample.mean_current_a.item(0) / self._capacity_ah
        is_ahead = place_v * -math.copysign(1, load_c) > _AT_KNEE_V
        slope_v = np.where(is_ahead | (previous.soc < _AT_END_SOC), _KNEE_SLOPE_V, _SLOPE_V)
        slope_v[previous.between_knees] = _MIDDLE_SLOPE_V
        return np.asarray((_DRIFT_V_PER_S + slope_v * (abs(load_c) / 3600)) * elapsed_s)

    def _verdict(self, snapshot: Snapshot, since_s: Floats) -> Verdict:
        named = (self._odd_readings >= _NAMED_AFTER_READINGS) & (since_s >= _NAMED_AFTER_S)
        # The other end of a loose wire may be out of range, and so never have come this far.
        newest_v = np.where(np.isnan(snapshot.reported_v), self._held_v, snapshot.reported_v)
        parted = _parted(newest_v - self._common_v - self._place_v, self._least_v)
        if (parted & named).any():
            return about_cells("voltage_implausible", _WIRE, named | parted)
        return about_cells("voltage_implausible", _OTHER, named)


def _parted(apart_v: Floats, least_v: float) -> Bools:
    """The neighbours of which one is as much too high as the other is too low."""
    size_v = np.minimum(np.abs(apart_v[1:]), np.abs(apart_v[:-1]))
    pairs = (size_v > least_v) & (np.abs(apart_v[1:] + apart_v[:-1]) < size_v / 4)
    return np.asarray(np.append(pairs, False) | np.append(False, pairs))
