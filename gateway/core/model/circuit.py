"""The cell's circuit over an interval, for the mean filter, the cells' filters and the learner.

    SoC[k] = SoC[k-1] + exp(fade) · (offset · hours - efficiency · charge / capacity)
    h[k]   = target + exp(-rate · |turn|) · (h[k-1] - target),   target = -sign(turn)
    v      = OCV(SoC) + M h - R0 i - Σ Rj ij

`fade` is the log of the model's capacity over the true one, and `ij` the current through branch j.
Every function takes numbers or arrays. Currents are C-rates, positive on discharge.
"""

from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats, Value
from gateway.core.model.cell import CellModel
from gateway.core.model.chemistry import BRANCH_TAU_S
from gateway.core.model.tables import Circuit

_LOG_LAGS_S = np.log([1, *BRANCH_TAU_S])
_LAG_PLACES = np.arange(len(_LOG_LAGS_S))
_TAUS_TO_FORGET = 6


class Voltage(NamedTuple):
    """Each part is also the voltage's derivative by the log of that part's size."""

    total_v: Floats
    drops_v: Floats
    """Over R0, and then over each branch."""
    hysteresis_v: Floats


def soc_gained(
    model: CellModel, charge_as: Value, measured_s: Value, fade: Value, offset_c: Value
) -> tuple[Value, Value]:
    """The change of SoC, which is also its derivative by the fade; and that by the offset."""
    efficiency: Value = 1 - (1 - model.coulombic_efficiency) * (charge_as < 0)
    scale: Value = np.e**fade / 3600
    per_offset = scale * measured_s
    return per_offset * offset_c - scale * efficiency * charge_as / model.capacity_ah, per_offset


def hysteresis_turn(net_c: Value, measured_s: Value, idle_c: float) -> Value:
    """The SoC discharged by the net current, less what may be only a sensor's offset."""
    return net_c**3 / (net_c**2 + idle_c**2) * measured_s / 3600


def hysteresis_step(rate: float, turn: Value) -> tuple[Value, Value]:
    """Over this `turn`: how many of its time constants pass, and where it is heading."""
    target: Value = np.negative(np.sign(turn))
    return rate * abs(turn), target


def unknown_hysteresis(soc: Floats) -> Floats:
    """The best guess with no history. A nearly full cell can only have got there by charging."""
    return np.clip((soc - 0.9) * 10, 0, 1)


def branch_drive(mean: Value, rise: Value, elapsed_s: Value, tau_s: Value) -> Value:
    """A slow branch feels a step's mean current; a fast one feels how the step ended."""
    span_s: Value = (elapsed_s**2 + (_TAUS_TO_FORGET * tau_s) ** 2) ** 0.5
    return mean + rise * elapsed_s / span_s


def branch_currents(lags_c: Floats, tau_s: Floats) -> Floats:
    """For any time constants, between the current itself and its lags by `BRANCH_TAU_S`."""
    place = np.interp(np.log(tau_s), _LOG_LAGS_S, _LAG_PLACES)
    shares = np.maximum(1 - np.abs(place[:, None] - _LAG_PLACES[:, None]), 0)
    return np.asarray((shares * lags_c).sum(axis=1))


def lagged_voltage(circuit: Circuit, lags_c: Floats, hysteresis: Floats | float) -> Voltage:
    """`lags_c` has the current and its three lags on the first axis."""
    branch_c = branch_currents(lags_c, circuit.branch_tau_s)
    return terminal_voltage(circuit, lags_c[0], branch_c, hysteresis)


def terminal_voltage(
    circuit: Circuit, current_c: Floats | float, branch_c: Floats, hysteresis: Floats | float
) -> Voltage:
    """`branch_c` has the branches on the first axis."""
    drops_v = np.concatenate([(circuit.r0 * current_c)[None], circuit.branch_r * branch_c])
    hysteresis_v = circuit.hysteresis_v * hysteresis
    return Voltage(circuit.ocv_v + hysteresis_v - drops_v.sum(axis=0), drops_v, hysteresis_v)


def beyond_faded_knee(error_v: Floats, knee_v: Floats) -> Floats:
    """The error that is left if any share of the last knee may have faded.

    That knee is the particles' surface running full. Once the charge stops it fades over hours,
    with no charge lost, unless a charger holds it up. `error_v` is taken from the knee's foot.
    """
    return np.asarray(error_v - error_v.clip(0, np.maximum(knee_v, 0)))
