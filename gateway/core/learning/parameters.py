"""What the learner fits: a vector of corrections to a base model; its prior, and its model."""

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from gateway.core.arrays import Floats
from gateway.core.model.cell import CellModel
from gateway.core.model.chemistry import SOC, Family, kernel
from gateway.core.model.tables import CellTables
from gateway.core.model.uncertain_model import UncertainModel

KNOTS = np.array([0, 0.05, 0.12, 0.25, 0.45, 0.65, 0.85, 1])
"""The SoC at which everything but the OCV is fitted."""
_EDGES = np.cumsum([0, len(SOC), len(KNOTS), len(KNOTS), 4 * len(KNOTS), 4]).tolist()
OCV, OCV_PER_C, LOG_HYSTERESIS, LOG_R, LOG_R_PER_C = map(slice, _EDGES, _EDGES[1:])
"""The OCV is in volts at 25 degC. The resistances are R0, then the branches."""
LOG_FADE = _EDGES[-1]
OFFSET = _EDGES[-1] + 1
LOG_GAIN = _EDGES[-1] + 2
"""Of a charge that is read, against a discharge."""
SIZE = LOG_GAIN + 1

_TEMPERATURE_C = np.array([-30.0, -20, -10, 0, 7.5, 15, 25, 35, 45, 60])
# The rows can hardly tell a larger capacity from a steeper curve, so it is held near its start.
_FADE_SIGMA = 0.03
GAIN_SIGMA = 0.003
_LEAST_SLOPE_V = 0.01
_KNEE_SLOPE_V = 0.25


def hats(values: Floats, knots: Floats) -> Floats:
    """Weights of linear interpolation, with the knots on a new last axis."""
    place = np.asarray(np.interp(values, knots, np.arange(len(knots))))
    return np.asarray(np.maximum(1 - np.abs(place[..., None] - np.arange(len(knots))), 0))


def prior(base: UncertainModel, family: Family) -> tuple[Floats, Floats]:
    """The mean, and the inverse of the covariance."""
    mean = np.zeros(SIZE)
    wide = base.resistance_sigma
    mean[OCV] = family.ocv_v
    mean[LOG_HYSTERESIS] = np.log(
        (family.hysteresis_v + 1e-4) / (base.cell.hysteresis_v.mean() + 1e-4)
    )
    # A knee is too sharp for the family's smooth departures.
    own_v = np.hypot(0.001, 0.006 * np.gradient(family.ocv_v, SOC))
    near_ends = np.interp(KNOTS, [0, 0.2, 0.85, 1], [2.5, 1, 1, 2])
    along = np.outer(near_ends, near_ends) * kernel(KNOTS, 0.45, 0.2)
    covariance = linalg.block_diag(
        family.total_covariance_v2 + np.diag(own_v**2),
        kernel(KNOTS, 0.0003, 0.3),
        wide**2 * (0.7**2 + along),
        wide**2 * (1 + np.kron(np.eye(4), 0.6**2 + along)),
        wide**2 * 0.012**2 * (1 + np.eye(4)),
        _FADE_SIGMA**2,
        base.offset_sigma_c**2 / 2,
        GAIN_SIGMA**2,
    )
    return mean, np.linalg.inv(covariance)


def rising(ocv_v: Floats, least_v: Floats) -> Floats:
    """The nearest curve that rises as fast as `least_v`, but for its knees."""
    rises_v = np.diff(least_v).clip(_LEAST_SLOPE_V * np.diff(SOC), _KNEE_SLOPE_V * np.diff(SOC))
    tilt_v = np.append(0, rises_v.cumsum())
    return np.asarray(optimize.isotonic_regression(ocv_v - tilt_v).x + tilt_v)


def to_model(
    base: CellTables, values: Floats, bias_v: Floats, seen_c: tuple[float, float]
) -> CellModel:
    """`bias_v` is at `chemistry.SOC`. It grows beyond the temperatures that were seen."""
    model = base.model
    at_knots = hats(SOC, KNOTS).T
    capacity_ah = model.capacity_ah / float(np.exp(values[LOG_FADE]))
    circuit = base.at(SOC, _TEMPERATURE_C[:, None])
    within_c = _TEMPERATURE_C.clip(seen_c[0] - 10, seen_c[1] + 10)[:, None] - 25
    log_r = (values[LOG_R].reshape(4, -1) @ at_knots)[:, None]
    per_c = np.array([circuit.r0, *circuit.branch_r])
    ohm = per_c * np.exp(log_r + values[LOG_R_PER_C, None, None] * within_c) / model.capacity_ah
    ocv_v = circuit.ocv_v - base.at(SOC, np.array([25.0])).ocv_v
    ocv_v += values[OCV] + values[OCV_PER_C] @ at_knots * within_c
    beyond_c = np.abs(_TEMPERATURE_C - _TEMPERATURE_C.clip(*seen_c))[:, None]
    passing_v = bias_v * (1 + beyond_c / 15)
    return replace(
        model,
        description="Learned from the pack's own history.",
        capacity_ah=capacity_ah,
        coulombic_efficiency=model.coulombic_efficiency / float(np.exp(values[LOG_GAIN])),
        library_name="",
        temperature_c=_TEMPERATURE_C,
        ocv_soc=SOC,
        ocv_v=np.array([rising(row, 0 * row) for row in ocv_v]),
        soc=SOC,
        r0_ohm=ohm[0],
        branch_ohm=tuple(ohm[1 : 1 + len(model.branch_ohm)]),
        branch_tau_s=tuple(circuit.branch_tau_s[: len(model.branch_ohm)]),
        hysteresis_v=circuit.hysteresis_v * np.exp(values[LOG_HYSTERESIS] @ at_knots),
        instant_hysteresis_v=circuit.instant_hysteresis_v,
        uncertainty=replace(model.uncertainty, bias_v=passing_v, noise_v=passing_v),
    )
