"""The current that drives hysteresis, and the doubt about it after the current reverses."""

import numpy as np

from gateway.arrays import Bools, Floats
from gateway.cell.model import DIRECTION_THRESHOLD_C, CellModel
from gateway.estimation import tuning

_SLOW_TURN_PER_C_S = -tuning.SLOW_HYSTERESIS_RATE / 3600


class Turning:
    """Tests barely show how fast hysteresis turns over, so a slower turn is followed as well."""

    def __init__(self, model: CellModel, cell_count: int) -> None:
        self._model = model
        self._net_c, self._gross_c, self._slow = np.zeros((3, cell_count))
        fast = model.hysteresis_rate > tuning.SLOW_HYSTERESIS_RATE
        self._weight = tuning.TURNING_WEIGHT * fast

    def begin(self, cells: Bools, net_c: Floats, hysteresis: Floats) -> None:
        # Under load, the doubt about where hysteresis stands is in the filter's variance already.
        loaded = (np.abs(net_c) > DIRECTION_THRESHOLD_C) & (np.sign(net_c) == -np.sign(hysteresis))
        self._gross_c[cells] = 2 * np.abs(net_c)
        self._net_c[cells], self._slow[cells] = net_c, np.where(loaded, -np.sign(net_c), hysteresis)

    def advance(self, current_c: Floats, elapsed_s: Floats, branch_tau_s: Floats) -> Floats:
        """Returns the current that drives hysteresis."""
        faded = np.expm1(-elapsed_s / branch_tau_s[len(self._model.branch_ohm) - 1])
        self._net_c += (self._net_c - current_c) * faded
        self._gross_c += (self._gross_c - np.abs(current_c)) * faded
        if self._model.net_hysteresis:
            current_c = self._net_c
        turned = np.expm1(np.abs(current_c) * elapsed_s * _SLOW_TURN_PER_C_S)
        self._slow += (self._slow + np.sign(current_c)) * turned
        return current_c

    def doubt(self, hysteresis: Floats) -> Floats:
        """A sigma of h, from its gap to the slower turn. Short reversals' gaps do not count."""
        reversing = (self._gross_c - np.abs(self._net_c)) / (self._gross_c + DIRECTION_THRESHOLD_C)
        usual = np.minimum(reversing, tuning.USUAL_TURNING_GAP)
        unusual: Floats = np.maximum(np.abs(hysteresis - self._slow) - usual, 0)
        return self._weight * unusual
