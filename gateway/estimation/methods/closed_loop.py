"""Coulomb counting, alone and under the feedback loops of Wu et al. 2024.

Their gains are fixed, not optimal. The covariance follows whatever gain is used, so these
methods have a band too.
"""

import numpy as np

from gateway.arrays import Floats
from gateway.cell.tables import CellTables
from gateway.estimation.dynamics import SOC
from gateway.estimation.ekf import Ekf
from gateway.estimation.observation import Observation

# Per second, not per sample: the sampling-time correction that the paper calls for.
_SOC_PER_VOLT_SECOND = 0.002
_ERROR_MEMORY_S = 120.0
_EXPECTED_ERROR_V = 0.02
_MOST_BOOST = 10.0


class Coulomb(Ekf):
    optimal_gain = False

    def gain(self, cross: Floats, weight: Floats, seen: Observation) -> Floats:
        return np.zeros_like(cross)


class Clcs(Coulomb):
    """The voltage error, times a fixed gain, corrects the count."""

    def gain(self, cross: Floats, weight: Floats, seen: Observation) -> Floats:
        gain = np.zeros_like(cross)
        wanted = _SOC_PER_VOLT_SECOND * seen.gap_s * self._boost(seen)
        # Correcting more than half the error at once would ring where the OCV is steep.
        gain[SOC] = seen.used * np.minimum(wanted, 0.5 / seen.jacobian[SOC])
        return gain

    def _boost(self, seen: Observation) -> Floats:
        return np.ones_like(seen.used)


class Dclcs(Clcs):
    """Our reading of the dual loop, which the paper gives only in words.

    The outer loop compares the lasting part of the error with what the model can explain, and
    raises or lowers the inner loop's gain in proportion.
    """

    def __init__(self, tables: CellTables, cell_count: int) -> None:
        super().__init__(tables, cell_count)
        self._lasting_v = np.zeros(cell_count)

    def _boost(self, seen: Observation) -> Floats:
        share = np.minimum(seen.used, seen.gap_s / _ERROR_MEMORY_S)
        self._lasting_v = np.nan_to_num(
            self._lasting_v + share * (seen.innovation_v - self._lasting_v)
        )
        return np.minimum(0.3 + np.abs(self._lasting_v) / _EXPECTED_ERROR_V, _MOST_BOOST)
