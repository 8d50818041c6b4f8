"""The align stage: readings that came at their own times in; one snapshot for each step out.

Each cell has its own clock. It steps to the moment of its newest voltage, with the current of
that moment, or to the step's time if it has no new voltage. No reading is used twice,
unless its source says that it still holds: then it is a reading of the step's own moment.
Arrays here are by step, then by cell.
"""

import math

import numpy as np

from gateway.core.alignment.clock import StepClock, Tick
from gateway.core.alignment.current import ChargeCounter, Totals
from gateway.core.alignment.layout import Layout
from gateway.core.alignment.newest import Newest
from gateway.core.alignment.statements import Statements
from gateway.core.alignment.temperatures import TemperatureField
from gateway.core.arrays import Bools, Floats
from gateway.core.model.rest import IDLE_C
from gateway.core.values.description import PackDescription
from gateway.core.values.part import Part
from gateway.core.values.readings import Readings, Role
from gateway.core.values.sample import LOST_SIGMA_C, Sample
from gateway.core.values.snapshot import Snapshot
from gateway.core.values.timing import LONGEST_PERIOD_S

_PAIRED_WITHIN_S = 5.0
_BMS_SOC_TIMEOUT_S = 30.0
_TEMPERATURE_TIMEOUT_S = 300.0
_STAND_INS = 2  # with no single cells, the first two stand for the string
_TOTALS = len(Totals._fields)


class Aligner(Part):
    """Takes batches of screened readings, and returns a snapshot for every step that fell due."""

    def __init__(
        self, pack: PackDescription, dead_band_a: float = 0.0, known: Bools | bool = False
    ) -> None:
        """From an earlier run: the dead band that was found, and the cells that were seen."""
        self._clock = StepClock(pack)
        self._counter = ChargeCounter(pack, dead_band_a)
        self._temperatures = TemperatureField(pack)
        self._assumed_c = pack.assumed_c
        self._lost_a2 = (LOST_SIGMA_C * pack.model.capacity_ah) ** 2
        self._asleep_a2 = (IDLE_C * pack.model.capacity_ah) ** 2
        self._cells = Newest(pack.cell_count, extra_columns=_TOTALS + 4)
        self._sensors = Newest(len(pack.sensors.get(Role.TEMPERATURE, ())), extra_columns=2)
        self._statements = Statements(pack)
        self._layout = Layout(pack)
        self._pack_v = Newest(1)
        self._paired_v = Newest(1)
        self._bms_soc = Newest(1)
        self._fitted = pack.sure_cells | known
        # At the last step: its time and charge, and each cell's time and totals.
        self._stepped_s = -math.inf
        self._charge_as = 0.0
        self._cell_clocks = np.zeros((1 + _TOTALS, 1, pack.cell_count))

    @property
    def due_s(self) -> float:
        """The time of the next step."""
        return self._clock.due_s

    @property
    def dead_band_a(self) -> float:
        return self._counter.dead_band_a

    def align(self, readings: Readings) -> list[Snapshot]:
        """Each step takes the readings from before its time."""
        return self._snapshots(self._clock.ticks(readings), readings) if len(readings) else []

    def finish(self) -> Snapshot | None:
        """A last step, with the readings that no step has taken yet."""
        return next(iter(self._snapshots(self._clock.finish(), Readings.of([]))), None)

    def last_values(self) -> dict[Role, Floats]:
        """Each sensor's newest reading, however old. NaN if that was refused."""
        return {
            Role.CELL: self._cells.first_extra,
            Role.TEMPERATURE: self._sensors.first_extra,
            Role.CURRENT: np.array([self._counter.last_a]),
            Role.PACK_VOLTAGE: self._pack_v.values,
            Role.BMS_SOC: self._bms_soc.values,
        }

    def _snapshots(self, ticks: list[Tick], readings: Readings) -> list[Snapshot]:
        time_s, heard_s, silence_s, awake_s, slept_s, _ = np.array(ticks, float).reshape(-1, 6).T
        curve = self._counter.count(readings)
        cells, trusted_v = _with_refused(readings, Role.CELL, Role.REFUSED_CELL)
        pack = readings.only(Role.PACK_VOLTAGE)
        beside = trusted_v, self._pair(cells, pack), *curve.beside(cells)
        newest = self._cells.before(time_s, cells, *beside)
        pack_v = self._pack_v.recent(time_s, pack, silence_s)[0]
        bms_timeout_s = np.maximum(silence_s, _BMS_SOC_TIMEOUT_S)
        bms_soc_pct = self._bms_soc.recent(time_s, readings.only(Role.BMS_SOC), bms_timeout_s)[0]
        sensors, trusted_c = _with_refused(readings, Role.TEMPERATURE, Role.REFUSED_TEMPERATURE)
        fresh_until_s = sensors.time_s + np.fmax(sensors.holds_s, LONGEST_PERIOD_S)
        reported_c, sensors_c, fresh_until_s = self._sensors.recent(
            time_s, sensors, np.maximum(silence_s, _TEMPERATURE_TIMEOUT_S), trusted_c, fresh_until_s
        )
        slack_s = np.maximum(silence_s - LONGEST_PERIOD_S, 0)
        has_old_temperature = (fresh_until_s < (time_s - slack_s)[:, None]).any(axis=1)
        statements = self._statements.before(time_s, readings, LONGEST_PERIOD_S + slack_s)
        layouts = self._layout.before(time_s, readings)
        if not ticks:
            return []

        read_s, _, held_until_s, _, paired_v = newest[:5]
        at_reading = newest[5:]
        at_step = curve.before(time_s)
        is_new = read_s >= np.append(self._stepped_s, time_s[:-1])[:, None]
        if self._stepped_s == -math.inf:
            self._cell_clocks[0] = time_s[0] - (ticks[0].awake_s or 0)
        cell_s = np.where(is_new, read_s, time_s[:, None])
        moments = np.where(is_new, at_reading, at_step[..., None])
        currents = self._currents(cell_s, moments, slept_s[:, None], np.isnan(awake_s)[:, None])
        is_held = ~is_new & (held_until_s >= time_s[:, None])
        read_s = np.where(is_held, cell_s, read_s)
        paired_v = np.where(is_held, pack_v, paired_v)
        reported_v, voltage_v = np.where(is_new | is_held, newest[[1, 3]], np.nan)
        fitted = self._fitted | np.isfinite(read_s)
        fitted[[basis != "cells" for _, basis in layouts], _STAND_INS:] = False
        charge_as = at_step[0]
        current_a = at_step[_TOTALS]
        discharged_as = np.diff(charge_as, prepend=self._charge_as)
        current_lost = curve.is_lost(time_s, heard_s, awake_s)
        self._stepped_s = time_s[-1]
        self._charge_as = charge_as[-1]
        return [
            Snapshot(
                time_s=tick.time_s,
                sample=Sample._make(
                    (
                        *(column[step] for column in currents),
                        voltage_v[step],
                        self._temperatures.cells_c(sensors_c[step], fitted[step]),
                        tick.after_gap,
                    )
                ),
                read_s=read_s[step],
                paired_pack_v=paired_v[step],
                fitted=fitted[step],
                sensors_c=sensors_c[step],
                current_a=current_a.item(step),
                pack_v=pack_v.item(step),
                bms_soc_pct=bms_soc_pct.item(step),
                discharged_as=discharged_as.item(step),
                current_lost=current_lost.item(step),
                awake_s=tick.awake_s,
                reported_v=reported_v[step],
                reported_c=reported_c[step],
                series=series or int(np.count_nonzero(fitted[step])),
                basis=basis,
                stated=statements[step][0],
                bms_alarms=statements[step][1],
                temperatures_are_fresh=not has_old_temperature[step],
            )
            for step, (tick, (series, basis)) in enumerate(zip(ticks, layouts, strict=True))
        ]

    def _pair(self, cells: Readings, pack: Readings) -> Floats:
        """The pack voltage at the moment of each cell's reading."""
        newest = self._paired_v.at(len(cells), cells.group.searchsorted(pack.group), pack)
        read_s, pack_v, held_until_s = newest[..., 0]
        stands = cells.time_s <= np.fmax(read_s + _PAIRED_WITHIN_S, held_until_s)
        return np.where(stands, pack_v, np.nan)

    def _currents(
        self, cell_s: Floats, moments: Floats, slept_s: Floats, silent: Bools
    ) -> tuple[Floats, ...]:
        """The fields of `Sample` before the voltage, from each cell's moment at each step."""
        clocks = np.concatenate([cell_s[None], moments[:_TOTALS]])
        passed = np.diff(clocks, axis=1, prepend=self._cell_clocks)
        self._cell_clocks = clocks[:, -1:].copy()
        elapsed_s = passed[0]
        since = Totals(*passed[1:])
        current_a, variance_a2 = moments[-2:]
        unknown_s = np.maximum(elapsed_s - since.known_s, 0)
        asleep_s = np.minimum(slept_s, unknown_s)
        span_s = np.maximum(elapsed_s, 1e-6)
        unknown = np.isnan(current_a)
        return (
            np.maximum(elapsed_s, 0),
            since.charge_as / span_s,
            since.sampling_as2 / np.maximum(span_s, 0.1) ** 2,
            np.minimum(since.measured_s / span_s, 1),
            unknown_s - asleep_s,
            asleep_s,
            since.dead_band_as,
            np.where(unknown, 0, current_a),
            np.where(unknown, np.where(silent, self._asleep_a2, self._lost_a2), variance_a2),
        )


def _with_refused(readings: Readings, role: Role, refused: Role) -> tuple[Readings, Floats]:
    """The readings of both roles, and their values with NaN for the refused ones."""
    both = readings[readings.either(role, refused)]
    return both, np.where(both.role == role.value, both.value, np.nan)
