"""A witness for cell voltages that do not move by one bit, well after they should have."""

import numpy as np

from gateway.arrays import middle
from gateway.estimation.estimate import Estimate
from gateway.estimation.witnesses.testimony import Testimony, without_cells
from gateway.values.description import PackDescription
from gateway.values.findings import Finding, about_cells
from gateway.values.readings import Role
from gateway.values.snapshot import Snapshot
from gateway.values.timing import REVIEW_S, Every

_LEAST_MOVE_V, _LEAST_BITS = 0.015, 4
_PATIENCE_S, _PATIENCE_READINGS, _NAMED_AFTER_READINGS = 5.0, 3, 8
# Beyond this C-rate, a voltage that stands still speaks against the current instead.
_CREDIBLE_C = 5.0


class FrozenVoltage:
    """A cell should have moved if most others did, or if the discharge current changed.

    A charging current is no evidence, since a charger varies it to hold the voltage still.
    """

    def __init__(self, pack: PackDescription) -> None:
        self._pack, self._review = pack, Every(REVIEW_S)
        resolution_v = np.array([cell.resolution for cell in pack.sensors[Role.CELL]])
        self._threshold_v = np.maximum(_LEAST_MOVE_V, _LEAST_BITS * resolution_v)
        self._credible_a = _CREDIBLE_C * pack.model.capacity_ah
        # The last three are as they were when each cell last moved.
        self._value_v, self._load_a, self._median_v = np.full((3, pack.cell_count), np.nan)
        self._since_s, self._stuck_readings = np.zeros((2, pack.cell_count))
        self._any_stuck = False

    def check(self, snapshot: Snapshot, previous: Estimate) -> Testimony:
        now_s, voltage_v = snapshot.time_s, snapshot.sample.voltage_v
        fresh, same = np.isfinite(voltage_v), voltage_v == self._value_v
        moved, load_a = fresh & ~same, np.maximum(snapshot.sample.current_a, 0)
        np.copyto(self._value_v, voltage_v, where=moved)
        known_v = self._value_v[np.isfinite(self._value_v)]
        median_v = middle(known_v) if len(known_v) else np.nan
        np.copyto(self._load_a, load_a, where=moved)
        self._median_v[moved], self._stuck_readings[moved] = median_v, 0
        if same.any():
            drop_v = previous.r0_ohm * np.abs(load_a - self._load_a) * (load_a < self._credible_a)
            due_v = np.maximum(drop_v, np.abs(median_v - self._median_v))
            self._since_s[self._stuck_readings == 0] = now_s
            self._stuck_readings += same & (due_v > self._threshold_v)
            self._any_stuck = bool(self._stuck_readings.max() >= _PATIENCE_READINGS)
        findings: list[Finding] = []
        if self._any_stuck:
            frozen = self._stuck_readings >= _PATIENCE_READINGS
            self._any_stuck = bool(frozen.any())
            snapshot = without_cells(snapshot, frozen & (now_s - self._since_s >= _PATIENCE_S))
        if self._review.is_due(now_s) and snapshot.awake_s:
            named = self._stuck_readings >= _NAMED_AFTER_READINGS
            named &= now_s - self._since_s >= _PATIENCE_S
            findings += self._pack.count_refused(now_s, named & fresh, "frozen")
            text = "The voltage of cell {} ignores the load."
            findings.append(about_cells("voltage_frozen", text, named))
        return Testimony(snapshot, findings)
