"""A voltage reading set against the model, and the model's slope there."""

from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats
from gateway.cell.tables import SOC_MIN, CellTables, Circuit
from gateway.estimation import tuning
from gateway.estimation.dynamics import (
    BIAS,
    BRANCHES,
    HYSTERESIS,
    OFFSET,
    SOC,
    STATE_SIZE,
)

_NARROWEST_SECANT, _HIGHEST_SOC, _LEAST_SLOPE_V = 0.005, 1.01, 0.005


class LocalModel(NamedTuple):
    """The model made linear about each cell's state."""

    circuit: Circuit
    slope_v: Floats
    curvature_v: Floats
    """How far the model bends away from the secant."""
    bias_sigma_v: Floats
    soc: Floats

    def moved_to(self, soc: Floats) -> "LocalModel":
        """For a SoC that is close by: the OCV follows the slope, and the rest holds."""
        ocv_v = self.circuit.ocv_v + self.slope_v * (soc - self.soc)
        return self._replace(circuit=self.circuit._replace(ocv_v=ocv_v), soc=soc)


class Observation(NamedTuple):
    """What a measurement update needs: H, the innovation and R, and where they came from."""

    circuit: Circuit
    """With the online corrections."""
    jacobian: Floats
    innovation_v: Floats
    noise_variance_v2: Floats
    used: Floats
    """1 for an accepted reading, else 0."""
    gap_s: Floats
    measured_c: Floats
    direction: Floats
    temperature_c: Floats


def local_model(
    tables: CellTables,
    state: Floats,
    soc_variance: Floats,
    temperature_c: Floats,
    resistance_change: Floats | float = 0.0,
) -> LocalModel:
    """The slope is a secant across the SoC's uncertainty: a tangent would miss a nearby knee."""
    soc = np.maximum(state[SOC], SOC_MIN)
    reach = np.maximum(tuning.SECANT_SIGMAS * np.sqrt(soc_variance), _NARROWEST_SECANT)
    below = np.maximum(state[SOC] - reach, SOC_MIN)
    above = (state[SOC] + reach).clip(SOC_MIN, np.maximum(soc + _NARROWEST_SECANT, _HIGHEST_SOC))
    circuit, slow = tables.around(np.array([soc, below, above]), temperature_c)
    ocv_v, hysteresis_v, second_r, third_r = slow
    _, second_c, third_c = state[BRANCHES]
    slow_v = second_r * second_c + third_r * third_c
    at_v, below_v, above_v = (
        ocv_v + hysteresis_v * state[HYSTERESIS] - tuning.POLARISATION_SLOPE_WEIGHT * slow_v
    )
    slope_v = (above_v - below_v) / np.maximum(above - below, 1e-6)
    # A cell whose R0 is off the model probably has its slow resistances off too.
    polarisation_variance = (
        tables.model.uncertainty.polarisation**2
        + (tuning.POLARISATION_PER_R0_CHANGE * resistance_change) ** 2
    )
    bias_sigma_v = np.sqrt(
        circuit.bias_sigma_v**2 + polarisation_variance * slow_v[0] ** 2 + tuning.BIAS_FLOOR_V**2
    )
    curvature_v = below_v + slope_v * (soc - below) - at_v
    return LocalModel(circuit, np.maximum(slope_v, _LEAST_SLOPE_V), curvature_v, bias_sigma_v, soc)


def voltage_jacobian(local: LocalModel, circuit: Circuit) -> Floats:
    jacobian = np.zeros((STATE_SIZE, len(local.slope_v)))
    jacobian[SOC] = local.slope_v
    jacobian[BRANCHES] = -circuit.branch_r
    jacobian[HYSTERESIS] = circuit.hysteresis_v
    jacobian[BIAS] = local.bias_sigma_v
    jacobian[OFFSET] = circuit.r0
    return jacobian
