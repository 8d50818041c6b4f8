"""A voltage reading set against the model, and the model's slope there."""

from typing import NamedTuple

import numpy as np

from gateway.arrays import ZERO, Floats, clamp, constant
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

_SECANT_SIGMAS, _NARROWEST_SECANT = constant(tuning.SECANT_SIGMAS), constant(0.005)
_LOWEST_SOC, _HIGHEST_SOC, _LEAST_WIDTH = map(constant, (SOC_MIN, 1.01, 1e-6))
_LEAST_SLOPE_V = constant(0.005)
_POLARISATION_SLOPE_WEIGHT = constant(tuning.POLARISATION_SLOPE_WEIGHT)
_POLARISATION_PER_R0_CHANGE = constant(tuning.POLARISATION_PER_R0_CHANGE)
_BIAS_FLOOR_V2 = constant(tuning.BIAS_FLOOR_V**2)


class LocalModel(NamedTuple):
    circuit: Circuit
    slope_v: Floats
    curvature_v: Floats
    """How far the model bends away from the secant."""
    bias_sigma_v: Floats


class Observation(NamedTuple):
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
    resistance_change: Floats = ZERO,
) -> LocalModel:
    """The slope is a secant across the SoC's uncertainty: a tangent would miss a nearby knee."""
    soc = np.maximum(state[SOC], _LOWEST_SOC)
    reach = np.maximum(_SECANT_SIGMAS * np.sqrt(soc_variance), _NARROWEST_SECANT)
    below = np.maximum(state[SOC] - reach, _LOWEST_SOC)
    above = clamp(
        state[SOC] + reach, _LOWEST_SOC, np.maximum(soc + _NARROWEST_SECANT, _HIGHEST_SOC)
    )
    circuit, slow = tables.around(np.array([soc, below, above]), temperature_c)
    slow_v = slow[2] * state[BRANCHES.start + 1] + slow[3] * state[BRANCHES.start + 2]
    level_v = slow[0] + slow[1] * state[HYSTERESIS] - _POLARISATION_SLOPE_WEIGHT * slow_v
    slope_v = (level_v[2] - level_v[1]) / np.maximum(above - below, _LEAST_WIDTH)
    # A cell whose R0 is off the model probably has its slow resistances off too.
    polarisation_variance = (
        tables.model.uncertainty.polarisation**2
        + (_POLARISATION_PER_R0_CHANGE * resistance_change) ** 2
    )
    bias_sigma_v = np.sqrt(
        circuit.bias_sigma_v**2 + polarisation_variance * slow_v[0] ** 2 + _BIAS_FLOOR_V2
    )
    curvature_v = level_v[1] + slope_v * (soc - below) - level_v[0]
    return LocalModel(circuit, np.maximum(slope_v, _LEAST_SLOPE_V), curvature_v, bias_sigma_v)


def voltage_jacobian(local: LocalModel, circuit: Circuit) -> Floats:
    jacobian = np.zeros((STATE_SIZE, len(local.slope_v)))
    jacobian[SOC] = local.slope_v
    jacobian[BRANCHES] = -circuit.branch_r
    jacobian[HYSTERESIS] = circuit.hysteresis_v
    jacobian[BIAS] = local.bias_sigma_v
    jacobian[OFFSET] = circuit.r0
    return jacobian
