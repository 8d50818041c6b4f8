"""Readings that arrive at their own times, turned into estimator steps.

Each cell has its own clock: it steps to the moment of its newest voltage, with the current of
that moment, or to the present if it has none.
"""

import math

import numpy as np

from gateway.arrays import Bools, Floats
from gateway.bus.current import CurrentIntegrator, Moment
from gateway.bus.mapping import Mapping
from gateway.bus.plausibility import FrozenCells, FrozenCurrent, NeighbourCheck
from gateway.bus.temperatures import TemperatureField
from gateway.estimation.sample import Sample

_LEAST_TIMEOUT_S, _TIMEOUT_SWEEPS, _FIRST_TIMEOUT_S = 10.0, 3.5, 60.0
_PAIRED_WITHIN_S = 5.0
_MOMENT_SIZE = 8
"""The current's `Moment`, then the pack voltage."""


class Latest:
    def __init__(self) -> None:
        self.value, self.read_s = math.nan, -math.inf

    def set(self, time_s: float, value: float) -> None:
        self.value, self.read_s = value, time_s

    def get(self, now_s: float, timeout_s: float = 30.0) -> float:
        return self.value if now_s - self.read_s <= timeout_s else math.nan


class Aligner:
    def __init__(self, mapping: Mapping, capacity_ah: float, key: str) -> None:
        cells = mapping.of_role("cell")
        self.cell_count = len(cells)
        self.current = CurrentIntegrator(mapping.pack.current, capacity_ah)
        self.temperatures = TemperatureField(
            mapping.pack.temperatures, mapping.of_role("temperature"), len(cells), key
        )
        self.pack_voltage, self.bms_soc = Latest(), Latest()
        self._neighbours = NeighbourCheck(len(cells))
        self.frozen_cells = FrozenCells(np.abs([source.field.scale for source in cells]))
        self._frozen_current = FrozenCurrent()
        self._moments: list[float] = []
        self._moment_of = [-1] * len(cells)
        self._new_v = [math.nan] * len(cells)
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

    @property
    def cells_shown(self) -> int:
        """Up to the last cell that exists."""
        return len(self.fitted) - int(self.fitted[::-1].argmax()) if self.fitted.any() else 0

    def add_cells(self, time_s: float, cells: list[int], values_v: list[float]) -> str | None:
        spikes = self._neighbours.spikes(cells, values_v)
        place = len(self._moments) // _MOMENT_SIZE
        self._moments += self.current.moment(time_s)
        self._moments.append(self.pack_voltage.get(time_s, _PAIRED_WITHIN_S))
        for slot, cell in enumerate(cells):
            if cell not in spikes:
                self._new_v[cell], self._moment_of[cell] = values_v[slot], place
        return "spike" if spikes else None

    def sample(self, now_s: float, r0_ohm: Floats) -> Sample:
        """No reading is handed out twice."""
        now: Moment = self.current.moment(now_s)
        moments = (
            np.array([*self._moments, *now, math.nan])
            .reshape(-1, _MOMENT_SIZE)
            .T.take(self._moment_of, axis=1)
        )
        voltage_v = np.array(self._new_v)
        self._moments.clear()
        self._moment_of = [-1] * self.cell_count
        self._new_v = [math.nan] * self.cell_count

        totals, (current_a, variance_a2, pack_v) = moments[:5], moments[5:]
        if self._clocks is None:
            self._clocks = np.array([[self.current.began_s], [0], [0], [0], [0]])
        elapsed_s, charge_as, charge_variance, measured_s, unseen_as2 = totals - self._clocks
        self._clocks = totals
        per_s = 1 / np.maximum(elapsed_s, 1e-6)
        fresh = np.isfinite(voltage_v)
        self.fitted |= fresh
        self._check_current(now_s, float(voltage_v[0]))
        self.frozen = self.frozen_cells.check(now_s, voltage_v, r0_ohm * current_a)
        voltage_v[self.frozen] = np.nan
        self._pending = voltage_v, totals[0], pack_v
        self.sensors_c = self.temperatures.sensors_c(now_s)
        return Sample(
            elapsed_s=np.maximum(elapsed_s, 0),
            mean_current_a=charge_as * per_s,
            mean_variance_a2=charge_variance * np.minimum(per_s, 10) ** 2,
            measured_share=np.minimum(measured_s * per_s, 1),
            unseen_variance_as2=unseen_as2,
            current_a=current_a,
            current_variance_a2=variance_a2,
            voltage_v=voltage_v,
            temperature_c=self.temperatures.cells_c(self.sensors_c, max(self.cells_shown, 1)),
        )

    def _check_current(self, now_s: float, cell_v: float) -> None:
        """One cell is watched, so that differences between cells do not pass for swings."""
        current = self.current
        watching = math.isfinite(cell_v) and current.is_known(now_s)
        if watching and self._frozen_current.check(current.current_a, cell_v):
            current.frozen_a = current.current_a

    def commit(self, rejected: Bools) -> None:
        """Keep the last step's voltages for display, except those that the estimator refused."""
        if self._pending is None:
            return
        voltage_v, time_s, pack_v = self._pending
        good = np.isfinite(voltage_v) & ~rejected
        np.copyto(self._interval_s, time_s - self._read_s, where=good)
        np.copyto(self._voltage_v, voltage_v, where=good)
        np.copyto(self._read_s, time_s, where=good)
        np.copyto(self._pack_v, pack_v, where=good)

    def learn_sweep(self) -> None:
        intervals_s = np.sort(self._interval_s[np.isfinite(self._interval_s)])
        if len(intervals_s):
            self.timeout_s = max(
                _LEAST_TIMEOUT_S, _TIMEOUT_SWEEPS * intervals_s[len(intervals_s) // 2]
            )

    def voltages_v(self, now_s: float) -> Floats:
        """The newest good readings; NaN where that is too old to show."""
        return np.where(self._read_s >= now_s - self.timeout_s, self._voltage_v, np.nan)

    def sum_mismatch(self, now_s: float, series: int) -> float:
        """The cells' sum over the pack voltage, less one. Each is taken at its own moment."""
        voltage_v = self.voltages_v(now_s)[self.fitted]
        pack_v = self._pack_v[self.fitted]
        swept_twice = np.isfinite(self._interval_s[self.fitted]).all()
        if not len(pack_v) or not swept_twice or not (pack_v > 0.25 * series * voltage_v).all():
            return math.nan
        return float((voltage_v / pack_v).mean() * series - 1)
