"""Which rows of a lab file follow time that the cycler did not see."""

import numpy as np

from gateway.arrays import Bools, Floats
from gateway.cell.gaps import unusually_long
from gateway.cell.model import DIRECTION_THRESHOLD_C, CellModel

_REST_C, _LONGEST_REST_S, _STILL_V = 0.002, 600.0, 0.02
_STEADY_SHARE = 0.02
# Polarisation builds up and fades too, so the OCV gives only rough bounds on the voltage's move.
_LEAST_MOVE_SHARE, _MOVE_MARGIN_V = 0.25, 0.15


def after_gaps(time_s: Floats, current_a: Floats, voltage_v: Floats, model: CellModel) -> Bools:
    """A long interval is no gap if it is a rest or a steady current that was logged sparsely."""
    gaps = np.append(False, unusually_long(time_s))
    for row in np.flatnonzero(gaps):
        elapsed_s, fall_v = time_s[row] - time_s[row - 1], voltage_v[row - 1] - voltage_v[row]
        before_c, after_c = current_a[row - 1 : row + 1] / model.capacity_ah
        if abs(after_c) <= DIRECTION_THRESHOLD_C and elapsed_s <= _LONGEST_REST_S:
            gaps[row] = False
        elif max(abs(before_c), abs(after_c)) <= _REST_C:
            gaps[row] = not abs(fall_v) < _STILL_V
        elif abs(after_c - before_c) <= _STEADY_SHARE * abs(after_c):
            gaps[row] = not _follows_charge(after_c * elapsed_s / 3600, fall_v, model)
    return gaps


def _follows_charge(discharged: float, fall_v: float, model: CellModel) -> bool:
    """Whether that share of the capacity, anywhere on the curve, could move the voltage so."""
    if abs(discharged) > 1:
        return False
    soc, ocv_v = np.linspace(0, 1 - abs(discharged), 50), model.ocv_v.mean(axis=0)
    lower_v, upper_v = (np.interp(soc + n, model.ocv_soc, ocv_v) for n in (0, abs(discharged)))
    moves_v, move_v = upper_v - lower_v, fall_v * np.sign(discharged)
    return bool(_LEAST_MOVE_SHARE * moves_v.min() <= move_v <= moves_v.max() + _MOVE_MARGIN_V)
