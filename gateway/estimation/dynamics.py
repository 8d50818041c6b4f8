"""The state-space model that every method shares. Currents are C-rates."""

from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats
from gateway.cell.model import CellModel
from gateway.cell.tables import Circuit
from gateway.estimation import tuning

SOC = 0
BRANCHES = slice(1, 4)
"""Currents through the resistors of the RC branches."""
SLOW_BRANCHES = slice(2, 4)
HYSTERESIS = 4
BIAS = 5
"""Persistent model error, in units of its standard deviation."""
OFFSET = 6
"""What the current sensor reads when no current flows."""
FADE = 7
"""Modelled capacity over true capacity, less one."""
STATE_SIZE = 8


class Drive(NamedTuple):
    """The inputs of one step."""

    elapsed_s: Floats
    measured_c: Floats
    measured_share: Floats
    corrected_c: Floats
    """Less the offset as now estimated. The branches and hysteresis take it as known."""
    branch_c: Floats
    hysteresis_c: Floats
    branch_tau_s: Floats


class Transition(NamedTuple):
    """The Jacobian of `propagate`: a diagonal, and two more entries in the SoC row."""

    diagonal: Floats
    soc_per_offset: Floats
    soc_per_fade: Floats


class ProcessNoise(NamedTuple):
    """Q = diag(variance) + outer(current_effect); the latter spans SoC and the branches."""

    variance: Floats
    current_effect: Floats


def branch_drive_c(mean_c: Floats, rise_c: Floats, elapsed_s: Floats, tau_s: Floats) -> Floats:
    """A slow branch feels the step's mean current; a fast one feels how the step ended."""
    return mean_c + rise_c * elapsed_s / np.hypot(elapsed_s, 6 * tau_s)


def propagate(state: Floats, drive: Drive, model: CellModel) -> tuple[Floats, Transition]:
    current_c = drive.corrected_c
    hours = drive.elapsed_s * np.where(current_c < 0, model.coulombic_efficiency / 3600, 1 / 3600)
    counted = (drive.measured_c - drive.measured_share * state[OFFSET]) * hours
    scale = 1 + state[FADE]
    travelled = np.abs(current_c) * hours
    diagonal = np.ones((STATE_SIZE, len(hours)))
    diagonal[BRANCHES] = np.exp(-drive.elapsed_s / drive.branch_tau_s)
    diagonal[HYSTERESIS] = np.exp(-model.hysteresis_rate * np.abs(drive.hysteresis_c) * hours)
    diagonal[BIAS] = np.exp(
        travelled / -model.uncertainty.bias_span - drive.elapsed_s / tuning.BIAS_CORRELATION_S
    )
    forced = np.zeros_like(diagonal)
    forced[BRANCHES] = drive.branch_c
    forced[HYSTERESIS] = -np.sign(drive.hysteresis_c)
    forced *= 1 - diagonal
    # Sigma points come on a middle axis.
    shape = (STATE_SIZE, *[1] * (state.ndim - 2), -1)
    following = state * diagonal.reshape(shape) + forced.reshape(shape)
    following[SOC] -= counted * scale
    return following, Transition(diagonal, drive.measured_share * hours * scale, -counted)


def open_circuit_v(state: Floats, circuit: Circuit, direction: Floats) -> Floats:
    return np.asarray(
        circuit.ocv_v
        + circuit.hysteresis_v * state[HYSTERESIS]
        + circuit.instant_hysteresis_v * direction
    )


def overpotential_v(state: Floats, circuit: Circuit, measured_c: Floats) -> Floats:
    branches_v: Floats = (circuit.branch_r * state[BRANCHES]).sum(axis=0)
    return np.asarray(circuit.r0 * (measured_c - state[OFFSET]) + branches_v)


def terminal_v(
    state: Floats, circuit: Circuit, measured_c: Floats, direction: Floats, bias_sigma_v: Floats
) -> Floats:
    return np.asarray(
        open_circuit_v(state, circuit, direction)
        - overpotential_v(state, circuit, measured_c)
        + bias_sigma_v * state[BIAS]
    )
