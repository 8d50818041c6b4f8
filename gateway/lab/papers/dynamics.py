"""The single cell's state-space model, by sample: f, Q, h and H. Currents are C-rates."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.estimation.kalman import SOC, Transition
from gateway.core.model.cell import CellModel
from gateway.core.model.circuit import hysteresis_step, soc_gained, terminal_voltage
from gateway.core.model.rest import MOST_OFFSET_C
from gateway.core.model.tables import SOC_MIN, CellTables, Circuit
from gateway.core.values.part import Part
from gateway.core.values.sample import LOST_SIGMA_C, Sample
from gateway.lab.papers.tuning import SingleCellTuning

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


@dataclass(frozen=True)
class Options:
    method: str = "ekf"
    ffrls: str = "default"
    initial_soc: float | None = None
    series: bool = False
    """The cells are one string with one current sensor, not unrelated recordings."""
    resolution_v: float = 0.0
    """The step in which voltages are reported."""
    tuning: SingleCellTuning = field(default_factory=SingleCellTuning)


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


class ProcessNoise(NamedTuple):
    """Q = diag(variance) + outer(current_effect); the latter spans SoC and the branches."""

    variance: Floats
    current_effect: Floats


def propagate(
    state: Floats, drive: Drive, model: CellModel, tuning: SingleCellTuning
) -> tuple[Floats, Transition]:
    """f(x, u), and its Jacobian. Each state but the SoC relaxes towards a target, or holds."""
    current_c = drive.corrected_c
    elapsed_s = drive.elapsed_s
    hours = elapsed_s / 3600
    charge_as = drive.measured_c * model.capacity_ah * elapsed_s
    measured_s = drive.measured_share * elapsed_s
    gained, per_offset = soc_gained(model, charge_as, measured_s, 0 * hours, state[OFFSET])
    scale = 1 + state[FADE]
    rates = np.zeros((STATE_SIZE, len(hours)))
    rates[BRANCHES] = elapsed_s / drive.branch_tau_s
    targets = np.zeros_like(rates)
    turn = drive.hysteresis_c * hours
    rates[HYSTERESIS], targets[HYSTERESIS] = hysteresis_step(model.hysteresis_rate, turn)
    rates[BIAS] = (
        np.abs(current_c) * hours / model.uncertainty.bias_span + elapsed_s / tuning.bias_s
    )
    diagonal = np.exp(-rates)
    targets[BRANCHES] = drive.branch_c
    forced = (1 - diagonal) * targets
    if state.ndim == 2:
        following = state * diagonal + forced
    else:  # Sigma points come on a middle axis.
        following = state * diagonal[:, None] + forced[:, None]
    following[SOC] += gained * scale
    coupling = np.zeros_like(diagonal)
    if state.ndim == 2:
        coupling[OFFSET] = per_offset * scale
        coupling[FADE] = gained
    return following, Transition(diagonal, coupling)


def capacity_share(fade: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The true capacity over the model's, and its sigma."""
    share = 1 / (1 + np.maximum(fade, -0.7))
    return share, share**2 * np.sqrt(np.abs(variance))


def voltage_parts(
    state: Floats, circuit: Circuit, measured_c: Floats, direction: Floats
) -> tuple[Floats, Floats]:
    """The open-circuit voltage with its hysteresis, and the drop under the load."""
    current_c = measured_c - state[OFFSET]
    voltage = terminal_voltage(circuit, current_c, state[BRANCHES], state[HYSTERESIS])
    drop_v = voltage.drops_v.sum(axis=0)
    return voltage.total_v + drop_v + circuit.instant_hysteresis_v * direction, drop_v


def terminal_v(
    state: Floats, circuit: Circuit, measured_c: Floats, direction: Floats, bias_sigma_v: Floats
) -> Floats:
    rest_v, drop_v = voltage_parts(state, circuit, measured_c, direction)
    return np.asarray(rest_v - drop_v + bias_sigma_v * state[BIAS])


# An error in tau matters while the load changes, which it does over about this long.
_LOAD_CHANGE_S = 10
_LOST_LOAD_S = 600.0  # how long an unmeasured load keeps its size
_DEAD_BAND_S = 4 * 3600.0  # and one within the dead band
_UNSEEN_HYSTERESIS = 0.1
_MOST_UNSEEN_VARIANCE = 0.1


class DerivedNoise(Part):
    """Q from stated uncertainties (Rzepka et al. 2021): Q = J Qp J' + B S B'."""

    def __init__(self, model: CellModel, series: bool, tuning: SingleCellTuning) -> None:
        self._model = model
        self._capacity_ah = model.capacity_ah
        self._tuning = tuning
        self._drift = tuning.pack_soc_drift_per_root_hour if series else tuning.soc_per_root_hour

    def __call__(
        self, state: Floats, drive: Drive, transition: Transition, sample: Sample
    ) -> ProcessNoise:
        hours = drive.elapsed_s / 3600
        branches = state[BRANCHES]
        tuning = self._tuning
        # Scaled by 1 - a^2, each decaying state settles at its stated variance for any step length.
        variance = 1 - transition.decay**2
        variance[BRANCHES] *= (
            (tuning.branch_resistance_sigma * branches) ** 2
            + (tuning.branch_tau_sigma * (drive.corrected_c - branches)) ** 2
            * np.minimum(1, _LOAD_CHANGE_S / drive.branch_tau_s)
            + sample.current_variance_a2 / self._capacity_ah**2
        )
        variance[HYSTERESIS] *= tuning.hysteresis_sigma**2
        variance[SOC] = self._drift**2 * hours
        variance[OFFSET] = tuning.offset_c_per_root_hour**2 * hours * drive.measured_share
        variance[FADE] = tuning.fade_per_root_cycle**2 * np.abs(transition.coupling[FADE])
        if (sample.asleep_s + sample.lost_s + sample.dead_band_as).any():
            self._add_unseen(variance, sample)
        current_effect = 1 - transition.decay[: BRANCHES.stop]
        current_effect[SOC] = -hours * (1 + state[FADE])
        current_effect *= np.sqrt(sample.mean_variance_a2) / self._capacity_ah
        return ProcessNoise(variance, current_effect)

    def _add_unseen(self, variance: Floats, sample: Sample) -> None:
        """Charge that may have flowed unmeasured moves the SoC, and turns hysteresis."""
        dead_band_c = sample.dead_band_as / np.maximum(sample.elapsed_s, 1e-6) / self._capacity_ah
        unseen_c2s2 = (
            self._tuning.asleep_sigma_c**2 * 3600 * sample.asleep_s
            + LOST_SIGMA_C**2 * _LOST_LOAD_S * sample.lost_s
            + dead_band_c**2 / 3 * _DEAD_BAND_S * sample.elapsed_s
        )
        unseen = np.minimum(unseen_c2s2 / 3600**2, _MOST_UNSEEN_VARIANCE)
        turned = _UNSEEN_HYSTERESIS * self._model.hysteresis_rate**2 * unseen
        variance[SOC] += unseen
        variance[HYSTERESIS] += np.minimum(turned, _MOST_UNSEEN_VARIANCE)


class Turning(Part):
    """Tests barely show how fast hysteresis turns over, so a slower turn is followed as well."""

    def __init__(self, model: CellModel, cell_count: int, tuning: SingleCellTuning) -> None:
        self._model = model
        self._tuning = tuning
        self._net_c, self._gross_c, self._slow = np.zeros((3, cell_count))
        fast = model.hysteresis_rate > tuning.slow_hysteresis_rate
        self._weight = tuning.turning_weight * fast

    def begin(self, cells: Bools, net_c: Floats, hysteresis: Floats) -> None:
        # Under load, the doubt about where hysteresis stands is in the filter's variance already.
        loaded = (np.abs(net_c) > MOST_OFFSET_C) & (np.sign(net_c) == -np.sign(hysteresis))
        self._gross_c[cells] = 2 * np.abs(net_c)
        self._net_c[cells] = net_c
        self._slow[cells] = np.where(loaded, -np.sign(net_c), hysteresis)

    def advance(self, current_c: Floats, elapsed_s: Floats, branch_tau_s: Floats) -> Floats:
        """Returns the current that drives hysteresis."""
        faded = np.expm1(-elapsed_s / branch_tau_s[len(self._model.branch_ohm) - 1])
        self._net_c += (self._net_c - current_c) * faded
        self._gross_c += (self._gross_c - np.abs(current_c)) * faded
        if self._model.net_hysteresis:
            current_c = self._net_c
        turned = np.expm1(
            np.abs(current_c) * elapsed_s * (-self._tuning.slow_hysteresis_rate / 3600)
        )
        self._slow += (self._slow + np.sign(current_c)) * turned
        return current_c

    def sigma(self, hysteresis: Floats) -> Floats:
        """A sigma of h, from its gap to the slower turn. Short reversals' gaps do not count."""
        reversing = (self._gross_c - np.abs(self._net_c)) / (self._gross_c + MOST_OFFSET_C)
        usual = np.minimum(reversing, self._tuning.usual_turning_gap)
        unusual: Floats = np.maximum(np.abs(hysteresis - self._slow) - usual, 0)
        return self._weight * unusual


_NARROWEST_SECANT = 0.005
_HIGHEST_SOC = 1.01
_LEAST_SLOPE_V = 0.005


class LocalModel(NamedTuple):
    """The model made linear about each cell's state."""

    circuit: Circuit
    slope_v: Floats
    curvature_v: Floats
    """How far the model bends away from the secant."""
    bias_sigma_v: Floats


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
    resistance_change: Floats | float,
    tuning: SingleCellTuning,
) -> LocalModel:
    """The slope is a secant across the SoC's uncertainty: a tangent would miss a nearby knee."""
    soc = np.maximum(state[SOC], SOC_MIN)
    reach = np.maximum(tuning.secant_sigmas * np.sqrt(soc_variance), _NARROWEST_SECANT)
    below = np.maximum(state[SOC] - reach, SOC_MIN)
    above = (state[SOC] + reach).clip(SOC_MIN, np.maximum(soc + _NARROWEST_SECANT, _HIGHEST_SOC))
    circuit, slow = tables.around(np.array([soc, below, above]), temperature_c)
    ocv_v, hysteresis_v, second_r, third_r = slow
    _, second_c, third_c = state[BRANCHES]
    slow_v = second_r * second_c + third_r * third_c
    at_v, below_v, above_v = (
        ocv_v + hysteresis_v * state[HYSTERESIS] - tuning.polarisation_slope_weight * slow_v
    )
    slope_v = (above_v - below_v) / np.maximum(above - below, 1e-6)
    # A cell whose R0 is off the model probably has its slow resistances off too.
    polarisation_variance = (
        tables.model.uncertainty.polarisation**2
        + (tuning.polarisation_per_r0_change * resistance_change) ** 2
    )
    bias_sigma_v = np.sqrt(
        circuit.bias_sigma_v**2 + polarisation_variance * slow_v[0] ** 2 + tuning.bias_floor_v**2
    )
    curvature_v = below_v + slope_v * (soc - below) - at_v
    return LocalModel(circuit, np.maximum(slope_v, _LEAST_SLOPE_V), curvature_v, bias_sigma_v)


def voltage_jacobian(local: LocalModel, circuit: Circuit) -> Floats:
    jacobian = np.zeros((STATE_SIZE, len(local.slope_v)))
    jacobian[SOC] = local.slope_v
    jacobian[BRANCHES] = -circuit.branch_r
    jacobian[HYSTERESIS] = circuit.hysteresis_v
    jacobian[BIAS] = local.bias_sigma_v
    jacobian[OFFSET] = circuit.r0
    return jacobian
