"""Recognising the end of a charge, as owners' chargers end one."""

import numpy as np

from gateway.arrays import Floats, Value
from gateway.cell.model import CellModel
from gateway.values.interval import Interval

_TAPERED_C, _IDLE_C = 0.1, 0.01
_CHARGER_TOLERANCE_V = 0.02
# Home chargers stop LFP near 3.45 V. Its plateau ends below this, by less under a small current.
_PLATEAU_BELOW_V, _PAST_PLATEAU_V, _PAST_PLATEAU_V_PER_C = 3.8, 3.40, 0.6
# At constant voltage the current dies away in about this time, which gives the charge to come.
_TAPER_H = 0.2
_SIGMA, _INDEPENDENT_S = 0.003, 900.0


def is_full(row: Interval[float], model: CellModel) -> bool:
    """The current has tapered, at a voltage that only a full cell holds."""
    charging_c = -min(row.current_a, row.middle_a) / model.capacity_ah
    sure = row.current_variance_a2 < (_TAPERED_C * model.capacity_ah) ** 2
    if not (sure and -_IDLE_C < charging_c < _TAPERED_C):
        return False
    full_v = model.voltage_max_v - _CHARGER_TOLERANCE_V
    if _PAST_PLATEAU_V <= model.voltage_max_v < _PLATEAU_BELOW_V:
        full_v = _PAST_PLATEAU_V + _PAST_PLATEAU_V_PER_C * max(charging_c, 0)
    return full_v <= row.voltage_v < model.voltage_max_v + 0.15


def soc_when_full(row: Interval[Value], capacity_ah: float) -> tuple[Floats, Floats]:
    """The SoC of a full row, and its variance. Rows within some minutes share one vote."""
    to_come = _TAPER_H * np.maximum(-row.current_a / capacity_ah, 0)
    shared = np.maximum(_INDEPENDENT_S / np.maximum(row.elapsed_s, 1), 1)
    return np.asarray(1 - to_come), np.asarray((_SIGMA + to_come / 2) ** 2 * shared)
