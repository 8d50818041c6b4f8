"""Patterns of the voltage's response in; the fault of the current's setting that holds, out."""

import math
from typing import NamedTuple

import numpy as np

from gateway.cell.model import CellModel
from gateway.estimation.witnesses.response import Fault, Pattern

# How far a sound pack's resistance may lie from the model's: a library's, and a fitted one's.
_MOST_RATIO, _LEAST_LIBRARY_RATIO, _LEAST_FITTED_RATIO, _RATIO_MARGIN = 6.0, 1 / 12, 1 / 5, 1.5
_LEAST_SCALE_STEPS, _RESISTANCE_PER_C = 8, -0.025
_OFFSET_C, _MOST_CAPACITIES, _MOST_CAPACITIES_IF_LOW, _LOW_RATIO = 0.05, 3.5, 1.5, 1 / 3
_WRAP_REMEMBERED_S, _SIGN_REMEMBERED_S, _BEYOND_SHARE, _BEYOND_C = 1200.0, 86_400.0, 0.1, 0.02


class Expected(NamedTuple):
    """The model's resistance at half charge, in volts for each C, and a pack's bounds about it."""

    instant: float
    lowest: float
    highest: float
    plateau_v: tuple[float, float]
    """Outside it lie the knees, where the resistance may be anything."""

    @classmethod
    def of(cls, model: CellModel, temperature_c: float, interval_s: float) -> "Expected":
        beyond_c = temperature_c - np.clip(temperature_c, *model.temperature_c[[0, -1]])
        r0_ohm, *branches = (
            float(np.interp(temperature_c, model.temperature_c, table[:, len(model.soc) // 2]))
            for table in (model.r0_ohm, *model.branch_ohm, *model.branch_tau_s)
        )
        branch_ohm, tau_s = np.reshape(branches, (2, -1))
        whole_ohm = r0_ohm - float(branch_ohm @ np.expm1(-interval_s / tau_s))
        scale = model.capacity_ah * math.exp(_RESISTANCE_PER_C * beyond_c)
        least = _LEAST_LIBRARY_RATIO if model.library_name else _LEAST_FITTED_RATIO
        low_v, high_v = np.interp([0.03, 0.97], model.ocv_soc, model.at_25_c(model.ocv_v))
        instant = scale * r0_ohm
        return cls(instant, least * instant, _MOST_RATIO * scale * whole_ohm, (low_v - 0.2, high_v))


class Diagnosis:
    """`fault` holds until the evidence clears it. Without new evidence it stays as it is."""

    def __init__(self) -> None:
        self.fault: Fault | None = None
        self.since_s = -math.inf
        """When the current was last seen to be sound."""
        self.resistance = math.nan
        """As last measured, in volts for each C."""
        self._is_clear, self._shown_s, self._range_c = False, -math.inf, (0.0, 0.0)
        self._discharged = self._charged = self._disproved_resistance = 0.0

    @property
    def sound_resistance(self) -> float | None:
        """Known only while the voltage clearly follows the current."""
        return self.resistance if self._is_clear and self.fault is None else None

    def count(self, now_s: float, current_c: float, elapsed_s: float) -> None:
        """Follows the most charge that has gone each way, and the range of the current."""
        moved, offset = current_c * elapsed_s / 3600, _OFFSET_C * elapsed_s / 3600
        self._discharged = max(self._discharged + moved - offset, 0)
        self._charged = max(self._charged - moved - offset, 0)
        low_c, high_c = self._range_c
        if self.fault == "wraps":
            is_beyond = abs(current_c) > (1 + _BEYOND_SHARE) * (high_c - low_c)
            if is_beyond or now_s - self._shown_s > _WRAP_REMEMBERED_S:
                self.fault = None
        elif self.fault == "unsigned":
            has_other_sign = current_c * math.copysign(1, low_c + high_c) < -_BEYOND_C
            if has_other_sign or now_s - self._shown_s > _SIGN_REMEMBERED_S:
                self.fault = None

    def out_of_sight(self) -> None:
        self._discharged = self._charged = 0.0

    def judge(self, now_s: float, pattern: Pattern, expected: Expected, at_knee: bool) -> None:
        slope, self._is_clear = pattern.slope, pattern.slope is not None
        if pattern.fault:
            self.fault, self._shown_s, self._range_c = pattern.fault, now_s, pattern.range_c
        elif self.fault in ("wraps", "unsigned"):
            return
        elif slope is None:
            if pattern.is_unanswered:
                self.fault = "implausible"
            elif self.fault == "implausible":
                self.fault = None
        elif slope.resistance < 0:
            self.fault, self.resistance = "reversed", slope.resistance
        elif at_knee or slope.steps < _LEAST_SCALE_STEPS:
            self.fault = self.fault if self.fault == "scale" else None
            self.resistance = slope.resistance
        else:
            self.resistance = slope.resistance
            self.fault = None if self._is_in_scale(expected) else "scale"
            if self.fault is None:
                self.since_s = pattern.since_s

    def _is_in_scale(self, expected: Expected) -> bool:
        """Power cells have little resistance too, but no cell gives more charge than it holds."""
        is_low = self.resistance < _LOW_RATIO * expected.instant
        if max(self._discharged, self._charged) > (
            _MOST_CAPACITIES_IF_LOW if is_low else _MOST_CAPACITIES
        ):
            self._disproved_resistance = 2 * self.resistance
            self.out_of_sight()
        margin = _RATIO_MARGIN if self.fault == "scale" else 1
        lowest = max(expected.lowest, self._disproved_resistance)
        if is_in := margin * lowest < self.resistance < expected.highest / margin:
            self._disproved_resistance = 0.0
        return is_in
