"""The state-space model that every method shares. Currents are C-rates."""

from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats, Value
from gateway.cell.model import CellModel
from gateway.cell.tables import Circuit
from gateway.estimation import tuning

SOC = 0
BRANCHES = slice(1, 4)
"""Currents through the resistors of the RC branches."""
HYSTERESIS = 4
BIAS = 5
"""Persistent model error, in units of its standard deviation."""
OFFSET = 6
"""What the current sensor reads when no current flows."""
FADE = 7
"""Modelled capacity over true capacity, less one."""
STATE_SIZE = 8

_TAUS_TO_FORGET = 6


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

    @classmethod
    def none(cls, cell_count: int) -> "Transition":
        return cls(np.ones((STATE_SIZE, cell_count)), *np.zeros((2, cell_count)))

    def then(self, later: "Transition") -> "Transition":
        """Of both steps. The SoC, the offset and the fade all have ones on the diagonal."""
        return Transition(
            self.diagonal * later.diagonal,
            self.soc_per_offset + later.soc_per_offset,
            self.soc_per_fade + later.soc_per_fade,
        )


class ProcessNoise(NamedTuple):
    """Q = diag(variance) + outer(current_effect); the latter spans SoC and the branches."""

    variance: Floats
    current_effect: Floats


def branch_drive_c(mean_c: Value, rise_c: Value, elapsed_s: Value, tau_s: Value) -> Value:
    """A slow branch feels the step's mean current; a fast one feels how the step ended."""
    span_s: Value = (elapsed_s**2 + (_TAUS_TO_FORGET * tau_s) ** 2) ** 0.5
    return mean_c + rise_c * elapsed_s / span_s


def propagate(state: Floats, drive: Drive, model: CellModel) -> tuple[Floats, Transition]:
    """f(x, u), and its Jacobian. Each state but the SoC relaxes towards a target, or holds."""
    current_c, elapsed_s = drive.corrected_c, drive.elapsed_s
    hours = elapsed_s / 3600 * np.where(current_c < 0, model.coulombic_efficiency, 1)
    gained = (drive.measured_share * state[OFFSET] - drive.measured_c) * hours
    scale = 1 + state[FADE]
    rates = np.zeros((STATE_SIZE, len(hours)))
    rates[BRANCHES] = elapsed_s / drive.branch_tau_s
    rates[HYSTERESIS] = model.hysteresis_rate * np.abs(drive.hysteresis_c) * hours
    rates[BIAS] = (
        np.abs(current_c) * hours / model.uncertainty.bias_span
        + elapsed_s / tuning.BIAS_CORRELATION_S
    )
    diagonal = np.exp(-rates)
    targets = np.zeros_like(rates)
    targets[BRANCHES], targets[HYSTERESIS] = drive.branch_c, -np.sign(drive.hysteresis_c)
    forced = (1 - diagonal) * targets
    if state.ndim == 2:
        following = state * diagonal + forced
    else:  # Sigma points come on a middle axis.
        following = state * diagonal[:, None] + forced[:, None]
    following[SOC] += gained * scale
    return following, Transition(diagonal, drive.measured_share * hours * scale, gained)


def capacity_share(fade: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The true capacity over the model's, and its sigma."""
    share = 1 / (1 + np.maximum(fade, -0.7))
    return share, share**2 * np.sqrt(np.abs(variance))


def open_circuit_v(state: Floats, circuit: Circuit, direction: Floats) -> Floats:
    return np.asarray(
        circuit.ocv_v
        + circuit.hysteresis_v * state[HYSTERESIS]
        + circuit.instant_hysteresis_v * direction
    )


def overpotential_v(state: Floats, circuit: Circuit, measured_c: Floats) -> Floats:
    ohmic_v = circuit.r0 * (measured_c - state[OFFSET])
    return np.asarray(ohmic_v + (circuit.branch_r * state[BRANCHES]).sum(axis=0))


def terminal_v(
    state: Floats, circuit: Circuit, measured_c: Floats, direction: Floats, bias_sigma_v: Floats
) -> Floats:
    return np.asarray(
        open_circuit_v(state, circuit, direction)
        - overpotential_v(state, circuit, measured_c)
        + bias_sigma_v * state[BIAS]
    )
