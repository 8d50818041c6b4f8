"""Readings that are well-formed but cannot be true."""

import math

import numpy as np

from gateway.arrays import ZERO, Bools, Floats, some
from gateway.decoding.readings import Readings

_AGREEMENT_V = 0.02
_SPIKE_V, _SPIKE_SHARE = 0.035, 0.15


class NeighbourCheck:
    """Cells in one frame were measured together under one current, so they move together.

    Each cell's share of the common move is learned, so that a weak cell is no spike.
    """

    def __init__(self, cell_count: int) -> None:
        self._last_v = np.full(cell_count, np.nan)
        self._response = [1.0] * cell_count
        self._suspect_v: dict[int, float] = {}

    def spikes(self, readings: Readings) -> list[int]:
        """The rows to refuse."""
        place, moves_v = readings.place, readings.changes(self._last_v)
        starts = np.append(0, (place[1:] != place[:-1]).nonzero()[0] + 1)
        apart_v = np.maximum.reduceat(moves_v, starts) - np.minimum.reduceat(moves_v, starts)
        if not self._suspect_v and not (apart_v >= _AGREEMENT_V).any():
            return []
        cells, moves, spikes = readings.source.tolist(), moves_v.tolist(), []
        ends = [*starts[1:].tolist(), len(cells)]
        for start, end, frame_apart_v in zip(starts.tolist(), ends, apart_v.tolist(), strict=True):
            if frame_apart_v >= _AGREEMENT_V or self._suspect_v:
                found = self._spikes_in_frame(cells[start:end], moves[start:end])
                spikes += [start + slot for slot in found]
        return spikes

    def _spikes_in_frame(self, cells: list[int], changes_v: list[float]) -> list[int]:
        # A move is counted from where the cell would have been without its last spike.
        moves_v = [v + self._suspect_v.get(c, 0) for c, v in zip(cells, changes_v, strict=True)]
        if len(cells) < 3 or math.isnan(sum(moves_v)):
            for cell in self._suspect_v.keys() & cells:
                del self._suspect_v[cell]
            return []
        ordered_v = sorted(moves_v)
        common_v = (ordered_v[len(cells) // 2] + ordered_v[(len(cells) - 1) // 2]) / 2
        allowed_v = _SPIKE_V + _SPIKE_SHARE * abs(common_v)
        spikes = []
        for slot, (cell, move_v) in enumerate(zip(cells, moves_v, strict=True)):
            odd_v = move_v - self._response[cell] * common_v
            earlier_v = self._suspect_v.pop(cell, math.inf)
            # The same departure twice running is a change in the cell.
            if abs(odd_v) > allowed_v and abs(odd_v - earlier_v) > allowed_v:
                self._suspect_v[cell] = odd_v
                spikes.append(slot)
            clipped_v = max(-allowed_v, min(odd_v, allowed_v))
            self._response[cell] += 0.2 * clipped_v * common_v / (common_v**2 + _SPIKE_V**2)
        return spikes


class FrozenCells:
    """A voltage that does not move by one bit, well after the load has changed."""

    _LEAST_MOVE_V, _LEAST_BITS = 0.015, 4
    _PATIENCE_S, _PATIENCE_READINGS = 5.0, 3

    def __init__(self, resolution_v: Floats) -> None:
        self._threshold_v = np.maximum(self._LEAST_MOVE_V, self._LEAST_BITS * resolution_v)
        self._value_v = np.full(len(resolution_v), np.nan)
        self._drop_v, self._since_s, self._readings = np.zeros((3, len(resolution_v)))
        self.frozen = np.zeros(len(resolution_v), dtype=bool)

    def check(self, now_s: float, voltage_v: Floats, drop_v: Floats) -> Bools:
        """`drop_v` is the model's ohmic drop at each reading. Returns the readings to refuse."""
        fresh = np.isfinite(voltage_v)
        same = voltage_v == self._value_v
        moved = fresh & ~same
        np.putmask(self._value_v, moved, voltage_v)
        np.putmask(self._drop_v, moved, drop_v)
        np.putmask(self._readings, moved, ZERO)
        stuck: Bools = same & (np.abs(drop_v - self._drop_v) > self._threshold_v)
        if not some(stuck) and not np.count_nonzero(self._readings):
            self.frozen = stuck
            return stuck
        self._since_s[self._readings == 0] = now_s
        self._readings += stuck
        self.frozen = (self._readings >= self._PATIENCE_READINGS) & (
            now_s - self._since_s >= self._PATIENCE_S
        )
        return self.frozen & fresh


class FrozenCurrent:
    """A current that stays the same to the bit while the cells swing up and down."""

    _SWING_V, _SWINGS = 0.04, 4

    def __init__(self) -> None:
        self._current_a = self._turn_v = math.nan
        self._rising, self._swings = 0.0, 0

    @property
    def frozen_a(self) -> float | None:
        return self._current_a if self._swings >= self._SWINGS else None

    def watch(self, current_a: float, cell_v: float) -> None:
        if current_a != self._current_a:
            self._current_a, self._turn_v, self._rising, self._swings = current_a, cell_v, 0.0, 0
        move_v = cell_v - self._turn_v
        if move_v * self._rising > 0:
            self._turn_v = cell_v
        elif abs(move_v) > self._SWING_V:
            self._turn_v, self._rising = cell_v, math.copysign(1, move_v)
            self._swings += 1
