"""A voltage reading set against the model, and the model's slope there."""

from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats, clamp
from gateway.cell.tables import SOC_MIN, CellTables, Circuit
from gateway.estimation import tuning
from gateway.estimation.dynamics import (
    BIAS,
    BRANCHES,
    HYSTERESIS,
    OFFSET,
    SLOW_BRANCHES,
    SOC,
    STATE_SIZE,
)

_SPREAD = np.array([[0.0], [-1.0], [1.0]])
_NARROWEST_SECANT = 0.005
_LEAST_SLOPE_V = 0.005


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
    resistance_change: Floats | float = 0.0,
) -> LocalModel:
    """The slope is a secant across the SoC's uncertainty: a tangent would miss a nearby knee."""
    reach = np.maximum(tuning.SECANT_SIGMAS * np.sqrt(soc_variance), _NARROWEST_SECANT)
    soc = clamp(
        state[SOC] + _SPREAD * reach, SOC_MIN, np.maximum(state[SOC] + _NARROWEST_SECANT, 1.01)
    )
    rows = tables.rows(soc, temperature_c)
    around = Circuit.of(rows)
    slow_v = (around.branch_r[1:] * state[SLOW_BRANCHES, None]).sum(axis=0)
    level_v = (
        around.ocv_v
        + around.hysteresis_v * state[HYSTERESIS]
        - tuning.POLARISATION_SLOPE_WEIGHT * slow_v
    )
    slope_v = (level_v[2] - level_v[1]) / np.maximum(soc[2] - soc[1], 1e-6)
    circuit = Circuit.of(rows[:, 0])
    # A cell whose R0 is off the model probably has its slow resistances off too.
    polarisation_variance = (
        tables.model.uncertainty.polarisation**2
        + (tuning.POLARISATION_PER_R0_CHANGE * resistance_change) ** 2
    )
    bias_sigma_v = np.sqrt(
        circuit.bias_sigma_v**2 + polarisation_variance * slow_v[0] ** 2 + tuning.BIAS_FLOOR_V**2
    )
    curvature_v = level_v[1] + slope_v * (soc[0] - soc[1]) - level_v[0]
    return LocalModel(circuit, np.maximum(slope_v, _LEAST_SLOPE_V), curvature_v, bias_sigma_v)


def voltage_jacobian(local: LocalModel, circuit: Circuit) -> Floats:
    jacobian = np.zeros((STATE_SIZE, len(local.slope_v)))
    jacobian[SOC] = local.slope_v
    jacobian[BRANCHES] = -circuit.branch_r
    jacobian[HYSTERESIS] = circuit.hysteresis_v
    jacobian[BIAS] = local.bias_sigma_v
    jacobian[OFFSET] = circuit.r0
    return jacobian
