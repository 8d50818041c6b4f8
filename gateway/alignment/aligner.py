"""Readings that arrive at their own times, turned into estimator steps.

Each cell has its own clock: it steps to the moment of its newest voltage, with the current of
that moment, or to the present if it has none.
"""

import math

import numpy as np

from gateway.alignment.current import (
    CURRENT_A,
    CURRENT_VARIANCE_A2,
    MOMENT_SIZE,
    TOTALS,
    CurrentIntegrator,
)
from gateway.alignment.temperatures import TemperatureField
from gateway.arrays import NAN, ONE, ZERO, Bools, Floats, constant, every, some
from gateway.decoding.mapping import Mapping, Role
from gateway.decoding.readings import Backlog, Faults, LatestValue, Readings
from gateway.estimation.sample import Sample
from gateway.integrity.plausibility import FrozenCells, FrozenCurrent, NeighbourCheck

_LEAST_TIMEOUT_S, _TIMEOUT_SWEEPS, _FIRST_TIMEOUT_S = 10.0, 3.5, 60.0
_PAIRED_WITHIN_S = 5.0
_SHORTEST_S, _MOST_PER_S = constant(1e-6), constant(10)
# What is kept of a cell's reading: the current's moment, then these.
_PACK_V, _CELL_V, _RECORD_SIZE = range(MOMENT_SIZE, MOMENT_SIZE + 3)


class Aligner:
    def __init__(self, mapping: Mapping, capacity_ah: float, key: str) -> None:
        cells = mapping.of_role("cell")
        self.cell_count = len(cells)
        self.current = CurrentIntegrator(mapping.pack.current, capacity_ah)
        self.temperatures = TemperatureField(
            mapping.pack.temperatures, mapping.of_role("temperature"), len(cells), key
        )
        self.pack_voltage, self.bms_soc = LatestValue(), LatestValue()
        self._neighbours = NeighbourCheck(len(cells))
        self.frozen_cells = FrozenCells(np.abs([source.field.scale for source in cells]))
        self._frozen_current = FrozenCurrent()
        self._backlog, self._records = Backlog(), np.empty((0, _RECORD_SIZE))
        self._newest = np.full((len(cells), _RECORD_SIZE), np.nan)
        self._is_ahead = False
        self._clocks: Floats | None = None

        self.fitted = np.array([not source.optional for source in cells])
        """The cells that exist; an optional slot does from its first reading."""
        self.sensors_c = self.temperatures.sensors_c(0)
        self.frozen = np.zeros(len(cells), dtype=bool)
        """The readings that the last step refused as frozen."""
        self._voltage_v, self._pack_v, self._interval_s = np.full((3, len(cells)), np.nan)
        self._read_s = np.full(len(cells), np.nan)
        self._pending: tuple[Floats, Floats, Floats] | None = None
        self.timeout_s = _FIRST_TIMEOUT_S
        self.charge_as = 0.0
        """Discharged up to the last step."""

    @property
    def cells_shown(self) -> int:
        """Up to the last cell that exists."""
        return len(self.fitted) - int(self.fitted[::-1].argmax()) if some(self.fitted) else 0

    def take(self, readings: dict[Role, Readings], faults: Faults) -> None:
        """They may run some steps ahead. Those that cannot be true are entered in `faults`."""
        self.current.take(readings["current"], readings["direction"], faults)
        self.pack_voltage.take(readings["pack_voltage"])
        self.bms_soc.take(readings["bms_soc"])
        self.temperatures.take(readings["temperature"], faults)
        cells = readings["cell"]
        if len(cells.place):
            cells = cells.without_spikes(self._neighbours.spikes(cells), faults)
        pack_v, pack_read_s = self.pack_voltage.at(cells.place)
        records = np.empty((_RECORD_SIZE, len(cells.place)))
        records[:MOMENT_SIZE] = self.current.moments(cells.place, cells.time_s)
        records[_PACK_V] = np.where(cells.time_s - pack_read_s <= _PAIRED_WITHIN_S, pack_v, np.nan)
        records[_CELL_V] = cells.value
        self._backlog, self._records, self._is_ahead = Backlog(cells), records.T, True

    def reach(self, before_s: float) -> None:
        """Lets the readings before this time count."""
        if self._is_ahead:
            for follower in (self.current, self.pack_voltage, self.bms_soc, self.temperatures):
                follower.reach(before_s)
            due = self._backlog.due(before_s)
            self._newest[self._backlog.readings.source[due]] = self._records[due]
            self._is_ahead = before_s < math.inf

    def sample(self, now_s: float, r0_ohm: Floats) -> Sample:
        """No reading is handed out twice."""
        self.reach(now_s)
        self.charge_as = self.current.step_to(now_s)
        records = self._newest.T.copy()
        self._newest[:, _PACK_V:] = np.nan
        pack_v, voltage_v = records[_PACK_V], records[_CELL_V]
        fresh = voltage_v == voltage_v
        if not every(fresh):
            np.copyto(records[:MOMENT_SIZE], self.current.moment()[:, None], where=~fresh)

        totals, current_a = records[TOTALS], records[CURRENT_A]
        if self._clocks is None:
            self._clocks = np.array([[self.current.began_s], [0], [0], [0], [0]])
        elapsed_s, charge_as, measured_s, unseen_as2, charge_variance = totals - self._clocks
        self._clocks = totals
        per_s = ONE / np.maximum(elapsed_s, _SHORTEST_S)
        self.fitted |= fresh
        # One cell is watched, so that differences between cells do not pass for swings.
        if fresh[0] and self.current.is_known(now_s):
            self._frozen_current.watch(self.current.current_a, voltage_v.item(0))
        self.frozen = self.frozen_cells.check(now_s, voltage_v, r0_ohm * current_a)
        np.putmask(voltage_v, self.frozen, NAN)
        self._pending = voltage_v, totals[0], pack_v
        self.sensors_c = self.temperatures.sensors_c(now_s)
        return Sample(
            elapsed_s=np.maximum(elapsed_s, ZERO),
            mean_current_a=charge_as * per_s,
            mean_variance_a2=charge_variance * np.minimum(per_s, _MOST_PER_S) ** 2,
            measured_share=np.minimum(measured_s * per_s, ONE),
            unseen_variance_as2=unseen_as2,
            current_a=current_a,
            current_variance_a2=records[CURRENT_VARIANCE_A2],
            voltage_v=voltage_v,
            temperature_c=self.temperatures.cells_c(self.sensors_c, max(self.cells_shown, 1)),
        )

    def commit(self, rejected: Bools) -> None:
        """Keep the last step's voltages for display, except those that the estimator refused."""
        if self._pending is None:
            return
        voltage_v, time_s, pack_v = self._pending
        good = np.isfinite(voltage_v) & ~rejected
        np.putmask(self._interval_s, good, time_s - self._read_s)
        np.putmask(self._voltage_v, good, voltage_v)
        np.putmask(self._read_s, good, time_s)
        np.putmask(self._pack_v, good, pack_v)

    def review(self) -> None:
        """Changes how readings are judged, so none may be waiting."""
        if self._frozen_current.frozen_a == self.current.current_a:
            self.current.screen.frozen_a = self.current.current_a
        intervals_s = np.sort(self._interval_s[np.isfinite(self._interval_s)])
        if len(intervals_s):
            self.timeout_s = max(
                _LEAST_TIMEOUT_S, _TIMEOUT_SWEEPS * intervals_s[len(intervals_s) // 2]
            )

    def voltages_v(self, now_s: float) -> Floats:
        """The newest good readings; NaN where that is too old to show."""
        return np.where(self._read_s >= now_s - self.timeout_s, self._voltage_v, NAN)

    def sum_mismatch(self, now_s: float, series: int) -> float:
        """The cells' sum over the pack voltage, less one. Each is taken at its own moment."""
        voltage_v = self.voltages_v(now_s)[self.fitted]
        pack_v = self._pack_v[self.fitted]
        swept_twice = every(np.isfinite(self._interval_s[self.fitted]))
        if not len(pack_v) or not swept_twice or not every(pack_v > 0.25 * series * voltage_v):
            return math.nan
        return float((voltage_v / pack_v).sum()) / len(pack_v) * series - 1
