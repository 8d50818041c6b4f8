"""A screen for single readings of a cell that jump where nothing real could."""

import math

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.checks.screens.refusal import refuse
from gateway.core.values.description import PackDescription
from gateway.core.values.findings import Finding
from gateway.core.values.part import Part
from gateway.core.values.readings import Readings, Role

_AGREEMENT_V = 0.02
_SPIKE_V = 0.035
_SPIKE_SHARE = 0.15
_UNREST_SWEEPS = 10
_MOST_UNREST_V = 0.3


class CellSpikes(Part):
    """Refuses a voltage that moves unlike the others in its group, which share one current.

    Each cell's share of the common move is learned, so that a weak cell is no spike. Some BMSs
    scan their cells in turn, so while the load is moving them, they may differ by such a move.
    """

    def __init__(self, pack: PackDescription) -> None:
        self._pack = pack
        self._last_v = np.full(pack.cell_count, np.nan)
        self._response = [1.0] * pack.cell_count
        self._suspect_v: dict[int, float] = {}
        self._unrest_v = 0.0

    def screen(self, readings: Readings) -> tuple[Readings, list[Finding]]:
        rows = readings.rows(Role.CELL)
        if not len(rows):
            return readings, []
        cells = readings[rows]
        spikes = []
        moves_v, self._last_v = _changes(cells, self._last_v)
        starts = np.flatnonzero(np.diff(cells.group, prepend=-1))
        apart_v = np.maximum.reduceat(moves_v, starts) - np.minimum.reduceat(moves_v, starts)
        bounds = [*starts.tolist(), len(cells)]
        shared_v = np.nan_to_num(np.minimum.reduceat(np.abs(moves_v), starts)).clip(
            0, _MOST_UNREST_V
        )
        kept = np.exp(-np.diff(bounds) / (_UNREST_SWEEPS * self._pack.cell_count))
        columns = (apart_v >= _AGREEMENT_V).tolist(), shared_v.tolist(), kept.tolist()
        for group, (disagrees, move_v, share) in enumerate(zip(*columns, strict=True)):
            self._unrest_v = max(share * self._unrest_v, move_v)
            if disagrees or self._suspect_v:
                own = slice(bounds[group], bounds[group + 1])
                found = self._spikes_in_group(cells.index[own].tolist(), moves_v[own].tolist())
                spikes += [own.start + slot for slot in found]
        return refuse(self._pack, readings, rows[spikes], "spike")

    def _spikes_in_group(self, cells: list[int], changes_v: list[float]) -> list[int]:
        # A move is counted from where the cell would have been without its last spike.
        moves_v = [v + self._suspect_v.get(c, 0) for c, v in zip(cells, changes_v, strict=True)]
        if len(cells) < 3 or math.isnan(sum(moves_v)):
            for cell in self._suspect_v.keys() & cells:
                del self._suspect_v[cell]
            return []
        ordered_v = sorted(moves_v)
        common_v = (ordered_v[len(cells) // 2] + ordered_v[(len(cells) - 1) // 2]) / 2
        allowed_v = _SPIKE_V + max(_SPIKE_SHARE * abs(common_v), self._unrest_v)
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


def _changes(readings: Readings, last: Floats) -> tuple[Floats, Floats]:
    """Each reading's change since its sensor's previous one, and each sensor's last value."""
    order = readings.index.astype(np.int16).argsort(kind="stable")
    index = readings.index[order]
    value = readings.value[order]
    before = last[index]
    before[1:] = np.where(index[1:] == index[:-1], value[:-1], before[1:])
    changes = np.empty_like(value)
    last = last.copy()
    changes[order] = value - before
    last[index] = value
    return changes, last
