"""A witness for cell voltages that do not move by one bit, well after the load has changed."""

import numpy as np

from gateway.estimation.estimate import Estimate
from gateway.values.description import PackDescription
from gateway.values.findings import Finding, about_cells
from gateway.values.readings import Role
from gateway.values.snapshot import Snapshot
from gateway.values.timing import REVIEW_S, Every

_LEAST_MOVE_V, _LEAST_BITS = 0.015, 4
_PATIENCE_S, _PATIENCE_READINGS = 5.0, 3


class FrozenVoltage:
    """Takes those voltages out of a snapshot. R0 says how far each should have moved."""

    def __init__(self, pack: PackDescription) -> None:
        self._pack, self._review = pack, Every(REVIEW_S)
        resolution_v = np.array([cell.resolution for cell in pack.sensors[Role.CELL]])
        self._threshold_v = np.maximum(_LEAST_MOVE_V, _LEAST_BITS * resolution_v)
        self._value_v = np.full(pack.cell_count, np.nan)
        self._drop_v, self._since_s, self._stuck_readings = np.zeros((3, pack.cell_count))

    def check(self, snapshot: Snapshot, previous: Estimate) -> tuple[Snapshot, list[Finding]]:
        now_s, sample, voltage_v = snapshot.time_s, snapshot.sample, snapshot.sample.voltage_v
        drop_v, fresh = previous.r0_ohm * sample.current_a, np.isfinite(voltage_v)
        moved = fresh & (voltage_v != self._value_v)
        self._value_v[moved], self._drop_v[moved] = voltage_v[moved], drop_v[moved]
        self._stuck_readings[moved] = 0
        self._since_s[self._stuck_readings == 0] = now_s
        self._stuck_readings += fresh & (np.abs(drop_v - self._drop_v) > self._threshold_v)
        frozen = self._stuck_readings >= _PATIENCE_READINGS
        findings: list[Finding] = []
        if frozen.any():
            frozen &= now_s - self._since_s >= _PATIENCE_S
            findings += self._pack.count_refused(now_s, frozen & fresh, "frozen")
            sample = sample._replace(voltage_v=np.where(frozen, np.nan, voltage_v))
            snapshot = snapshot._replace(sample=sample)
        if self._review.is_due(now_s) and snapshot.awake_s:
            text = "The voltage of cell {} ignores the load."
            findings.append(about_cells("voltage_frozen", text, frozen))
        return snapshot, findings
