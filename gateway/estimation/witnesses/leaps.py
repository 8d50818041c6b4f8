"""A witness for all cells at once: a BMS that is still starting, or a fault of its reference."""

import math

import numpy as np

from gateway.arrays import Floats
from gateway.estimation.estimate import Estimate
from gateway.estimation.witnesses.testimony import Testimony, without_cells, without_voltages
from gateway.values.description import PackDescription
from gateway.values.findings import Verdict
from gateway.values.snapshot import Snapshot

_SETTLING_S, _LONGEST_BELOW_EMPTY_S = 60.0, 20.0
_ROUND_V, _LEAST_ALIKE = 0.1, 3
_LEAP_V, _RESISTANCE_DOUBT, _MOST_OF_THE_CELLS = 0.15, 3.0, 0.75
# Volts for the whole of the SoC: at a knee, and on the way between the knees.
_STEEPEST_V, _USUAL_SLOPE_V, _RELAXATION_V_PER_S = 40.0, 1.0, 0.005
_NAMED_AFTER_S, _LONGEST_S = 30.0, 900.0
_TEXT = "All cell voltages jumped together, by more than the current explains."


class CommonLeaps:
    """Withholds voltages that leap together, until they return or have held for long.

    Just after the bus wakes it is the other way round: the readings before the leap were false.
    Those that look it are not even started from.
    """

    def __init__(self, pack: PackDescription) -> None:
        self._capacity_as = 3600 * pack.model.capacity_ah
        self._believed_v, self._believed_a = np.full((2, pack.cell_count), np.nan)
        self._read_s, self._leapt_s, self._moved_as = -math.inf, math.inf, 0.0

    def check(self, snapshot: Snapshot, previous: Estimate) -> Testimony:
        now_s, sample, awake_s = snapshot.time_s, snapshot.sample, snapshot.awake_s or 0.0
        self._moved_as += abs(snapshot.discharged_as)
        if sample.after_gap:
            self._believed_v[:] = np.nan
        if awake_s < _SETTLING_S and _looks_unsettled(snapshot, previous):
            return Testimony(without_voltages(snapshot))
        fresh, misled_s = np.isfinite(sample.voltage_v), None
        if not fresh.any():
            return Testimony(snapshot)
        moves_v, was_leaping = np.abs(sample.voltage_v - self._believed_v), self._leapt_s < now_s
        if (moves_v > _LEAP_V).any() and self._is_leap(snapshot, previous, moves_v):
            self._leapt_s = min(self._leapt_s, now_s)
            if was_leaping and awake_s - (now_s - self._leapt_s) < _SETTLING_S:
                misled_s, self._believed_v[:] = now_s - awake_s, np.nan
            elif now_s - self._leapt_s < _LONGEST_S:
                return Testimony(without_cells(snapshot, fresh), [_verdict(True)])
        np.copyto(self._believed_v, sample.voltage_v, where=fresh)
        np.copyto(self._believed_a, sample.current_a, where=fresh)
        self._read_s, self._leapt_s, self._moved_as = now_s, math.inf, 0.0
        return Testimony(snapshot, [_verdict(False)] * was_leaping, misled_s)

    def _is_leap(self, snapshot: Snapshot, previous: Estimate, moves_v: Floats) -> bool:
        sample, is_first = snapshot.sample, self._leapt_s == math.inf
        # Either current may belong to another moment than its voltage, or may itself be false.
        load_a = np.abs(sample.current_a - self._believed_a) + np.sqrt(sample.current_variance_a2)
        allowed_v = (
            _LEAP_V
            + previous.r0_ohm * (_RESISTANCE_DOUBT * load_a + np.abs(sample.current_a) / 2)
            + (_STEEPEST_V if is_first else _USUAL_SLOPE_V) * self._moved_as / self._capacity_as
            + _RELAXATION_V_PER_S * (min(self._leapt_s, snapshot.time_s) - self._read_s)
        )
        return bool((moves_v > allowed_v).sum() > _MOST_OF_THE_CELLS * np.isfinite(moves_v).sum())


def _looks_unsettled(snapshot: Snapshot, previous: Estimate) -> bool:
    """All cells at one round value, or all below empty."""
    read_v = snapshot.reported_v[np.isfinite(snapshot.reported_v)]
    if not len(read_v):
        return False
    highest_v = float(read_v.max())
    if highest_v < previous.model.voltage_min_v:
        return (snapshot.awake_s or 0) < _LONGEST_BELOW_EMPTY_S
    is_round = abs(math.remainder(highest_v, _ROUND_V)) < 1e-6
    is_possible = highest_v < previous.model.plausible_v[1]
    return is_round and is_possible and len(read_v) >= _LEAST_ALIKE and read_v.min() == highest_v


def _verdict(holds: bool) -> Verdict:
    return Verdict("voltage_implausible", holds, _TEXT, subject="all", start_after_s=_NAMED_AFTER_S)
