"""A screen that tells a damaged frame from a sensor that stays out of range."""

import math
from collections import Counter

import numpy as np

from gateway.core.checks.screens.refusal import refuse
from gateway.core.values.description import PackDescription
from gateway.core.values.findings import Finding
from gateway.core.values.part import Part
from gateway.core.values.readings import Readings, Role

_MOST_DAMAGED_IN_A_ROW = 2


class RefusedValues(Part):
    """A sensor's first refused values in a row count as corrupt, and become unusable.

    If they go on, the frames are sound and the fault is in the sensor or the cell. They then
    pass on for the alarms, uncounted.
    """

    def __init__(self, pack: PackDescription) -> None:
        self._pack = pack
        self._runs = {Role.CELL: Counter[int](), Role.TEMPERATURE: Counter[int]()}

    def screen(self, readings: Readings) -> tuple[Readings, list[Finding]]:
        findings: list[Finding] = []
        if any(self._runs.values()) or len(
            readings.either(Role.REFUSED_CELL, Role.REFUSED_TEMPERATURE)
        ):
            readings, findings = self._screen(readings, Role.CELL, Role.REFUSED_CELL)
            readings, more = self._screen(readings, Role.TEMPERATURE, Role.REFUSED_TEMPERATURE)
            findings += more
        return readings, findings

    def _screen(
        self, readings: Readings, role: Role, refused: Role
    ) -> tuple[Readings, list[Finding]]:
        runs = self._runs[role]
        rows = readings.either(role, refused)
        rows = rows[np.isin(readings.index[rows], [*runs, *readings.only(refused).index])]
        damaged: dict[str, list[int]] = {"range": [], "not_available": []}
        causes: dict[int, str] = {}  # A frame counts once, under its first cause.
        for row, sensor in zip(rows.tolist(), readings.index[rows].tolist(), strict=True):
            if readings.role[row] == role:
                del runs[sensor]
                continue
            runs[sensor] += 1
            if runs[sensor] <= _MOST_DAMAGED_IN_A_ROW:
                cause = "not_available" if math.isnan(readings.value[row]) else "range"
                damaged[causes.setdefault(readings.group[row], cause)].append(row)
        findings: list[Finding] = []
        for cause, found in damaged.items():
            rows = np.array(found, np.intp)
            readings, counts = refuse(self._pack, readings.recast(rows, role), rows, cause)
            findings += counts
        return readings, findings
