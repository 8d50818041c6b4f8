"""The single cell's recursion, for many at once: a sample predicts, and its voltage corrects."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.estimation.ffrls import Evidence, Identifier
from gateway.core.estimation.kalman import SOC, Correction, Gaussian, Transition, diagonal_of
from gateway.core.estimation.tuning import Tuning
from gateway.core.model.circuit import branch_drive
from gateway.core.model.rest import LOADED_C, MOST_OFFSET_C
from gateway.core.model.tables import CellTables
from gateway.core.values.part import Part
from gateway.core.values.sample import Sample
from gateway.lab.papers.dynamics import (
    BIAS,
    BRANCHES,
    HYSTERESIS,
    OFFSET,
    DerivedNoise,
    Drive,
    LocalModel,
    Observation,
    Options,
    ProcessNoise,
    Turning,
    local_model,
    voltage_jacobian,
    voltage_parts,
)
from gateway.lab.papers.methods import Ekf
from gateway.lab.papers.registry import IDENTIFIERS, METHODS
from gateway.lab.papers.tuning import SingleCellTuning

# Variances at which a state is as good as unknown, and noise adds nothing.
_WIDEST = np.array([[0.25, np.inf, np.inf, np.inf, 1, np.inf, 0.03**2, np.inf]]).T


class Corrected(NamedTuple):
    belief: Gaussian
    correction: Correction | None
    rejected: Bools
    """The voltages that were refused as spikes."""
    misstarted: Bools
    """The cells whose first voltage turned out to be the spike."""


class SingleCellFilter(Part):
    """Predicts and corrects a belief, and keeps what goes with it: FFRLS and the recent errors."""

    def __init__(self, tables: CellTables, cell_count: int, options: Options) -> None:
        self._tables = tables
        model = tables.model
        tuning = options.tuning
        self._capacity_ah = model.capacity_ah
        self._tuning = tuning
        self.method: Ekf = METHODS[options.method](tables, cell_count, tuning)
        self.identifier: Identifier = IDENTIFIERS[options.ffrls](
            cell_count, model.uncertainty, Tuning()
        )
        self.process_noise: Callable[[Floats, Drive, Transition, Sample], ProcessNoise]
        self.process_noise = DerivedNoise(model, options.series, tuning)
        self._residuals = Residuals(cell_count, options.resolution_v, tuning)
        self._turning = Turning(model, cell_count, tuning)
        self._unread_s = np.zeros(cell_count)
        self.direction = np.zeros(cell_count)
        """Of the last current: +1 after charge."""
        self.circuit = tables.at(np.full(cell_count, 0.5), np.full(cell_count, 25.0))
        """At the last voltage, with the corrections of FFRLS."""
        self.slope_v = np.ones(cell_count)

    def predict(
        self, belief: Gaussian, sample: Sample, running: Bools
    ) -> tuple[Gaussian, Transition]:
        """x = f(x, u) and P = F P F' + Q. Time stands still for cells that are not `running`."""
        drive = self._drive(belief.mean, sample, running)
        belief, transition = self.method.predict(belief, drive)
        self.identifier.advance(drive.elapsed_s, drive.branch_c, drive.branch_tau_s)
        variance, effect = self.process_noise(belief.mean, drive, transition, sample)
        variance[diagonal_of(belief.covariance) >= _WIDEST] = 0
        belief.covariance[: len(effect), : len(effect)] += effect[:, None] * effect
        diagonal_of(belief.covariance)[:] += variance
        return belief, transition

    def correct(self, belief: Gaussian, sample: Sample, newcomers: Bools) -> Corrected:
        """The `newcomers` were just started from this voltage, so it is not used again."""
        state, covariance = belief
        residuals = self._residuals
        identifier = self.identifier
        change = identifier.resistance_change()
        local = local_model(
            self._tables, state, covariance[SOC, SOC], sample.temperature_c, change, self._tuning
        )
        circuit = self.circuit = identifier.corrected(local.circuit)
        self.slope_v = local.slope_v
        gap_s = np.maximum(self._unread_s, 1e-3)
        read = np.isfinite(sample.voltage_v)
        measured_c = sample.current_a / self._capacity_ah
        rest_v, drop_v = voltage_parts(state, circuit, measured_c, self.direction)
        predicted_v = rest_v - drop_v + local.bias_sigma_v * state[BIAS]
        innovation_v = np.where(read, sample.voltage_v - predicted_v, 0)
        current_v2 = (circuit.r0 / self._capacity_ah) ** 2 * sample.current_variance_a2
        branch_v2 = (circuit.branch_r[0] / self._capacity_ah) ** 2 * sample.mean_variance_a2

        fresh = read & ~newcomers
        accepted = residuals.screen(fresh, innovation_v, drop_v, current_v2)
        misstarted = residuals.contradicts_start() & ~newcomers
        if newcomers.any():
            residuals.begin(newcomers, innovation_v, drop_v)
        self._unread_s[accepted | newcomers] = 0
        residuals.learn(accepted.astype(float), innovation_v, drop_v, gap_s)
        identifier.learn(
            Evidence(
                used=accepted,
                voltage_v=np.where(accepted, sample.voltage_v, 0),
                open_circuit_v=rest_v,
                current_c=measured_c - state[OFFSET],
                gap_s=gap_s,
                circuit=local.circuit,
                noise_v2=residuals.jitter_v2 + current_v2 + branch_v2,
            )
        )
        turning_v = circuit.hysteresis_v * self._turning.sigma(state[HYSTERESIS])
        seen = Observation(
            circuit=circuit,
            jacobian=voltage_jacobian(local, circuit),
            innovation_v=innovation_v,
            noise_variance_v2=residuals.noise_variance_v2(local, current_v2 + turning_v**2, gap_s),
            used=accepted.astype(float),
            gap_s=gap_s,
            measured_c=measured_c,
            direction=self.direction,
            temperature_c=sample.temperature_c,
        )
        if self.method.optimal_gain:
            covariance[SOC, SOC] += reopening_variance(self._tables, belief, seen, residuals.mean_v)
        belief, correction = self.method.correct(belief, seen)
        # What the update itself explained is no change in the cell.
        explained_v = seen.jacobian * correction.gain * correction.innovation
        residuals.last_v -= explained_v.sum(axis=0)
        identifier.shift(explained_v[SOC] + explained_v[HYSTERESIS])
        return Corrected(belief, correction, fresh & ~accepted, misstarted)

    def _drive(self, state: Floats, sample: Sample, running: Bools) -> Drive:
        """The step's inputs. It also moves on what follows the current and the time alone."""
        tau_s = self.circuit.branch_tau_s
        elapsed_s = sample.elapsed_s
        measured_c = sample.mean_current_a / self._capacity_ah
        corrected_c = measured_c - sample.measured_share * state[OFFSET]
        rise_c = sample.current_a / self._capacity_ah - measured_c
        self._unread_s += elapsed_s
        moving = np.abs(sample.current_a) > MOST_OFFSET_C * self._capacity_ah
        self.direction = np.where(moving, -np.sign(sample.current_a), self.direction)
        return Drive(
            elapsed_s=elapsed_s * running,
            measured_c=measured_c,
            measured_share=sample.measured_share,
            corrected_c=corrected_c,
            branch_c=branch_drive(corrected_c, rise_c, elapsed_s, tau_s),
            hysteresis_c=self._turning.advance(corrected_c, elapsed_s, tau_s),
            branch_tau_s=tau_s,
        )

    def begin(self, cells: Bools, state: Floats) -> None:
        """These cells' states were set afresh."""
        self._turning.begin(cells, state[BRANCHES][-1, cells], state[HYSTERESIS, cells])

    def restore(self, arrays: Mapping[str, Floats], state: Floats) -> None:
        self.direction = arrays["direction"]
        self.identifier.restore(arrays)
        self.begin(np.ones(len(self.direction), dtype=bool), state)

    def forget(self, cells: Bools) -> None:
        """Drop all that is known of these cells."""
        self._residuals.memory[:, cells] = self._unread_s[cells] = 0
        self.direction = np.where(cells, 0, self.direction)
        self.identifier.forget(cells)
        self.identifier.restart(cells, np.zeros((3, len(cells))))
        middle = self._tables.at(np.full(len(cells), 0.5), np.full(len(cells), 25.0))
        self.circuit = self.identifier.corrected(middle)


_SPIKE_V = 0.04
_SPIKE_LOAD_SHARE = 0.5  # of the change in the drop
_SPIKE_SIGMAS = 4
_MOST_REJECTED_IN_A_ROW = 2
_MEAN_S = 60  # the memory of the innovations' mean
_SCATTER_S = 100  # and of their scatter
_JITTER_SHARE = 0.02


class Residuals(Part):
    """Takes each innovation, and says whether to use it and how noisy it is."""

    def __init__(self, cell_count: int, resolution_v: float, tuning: SingleCellTuning) -> None:
        self._rounding_v2 = resolution_v**2 / 12
        self._tuning = tuning
        self.memory = np.zeros((7, cell_count))
        (
            self.last_v,
            self._last_overpotential_v,
            self.jitter_v2,
            self.mean_v,
            self._scatter_v2,
            self._rejected,
            self._accepted,
        ) = self.memory

    def begin(self, cells: Bools, innovation_v: Floats, overpotential_v: Floats) -> None:
        self.memory[:, cells] = 0
        self.last_v[cells] = innovation_v[cells]
        self._last_overpotential_v[cells] = overpotential_v[cells]

    def screen(
        self, fresh: Bools, innovation_v: Floats, overpotential_v: Floats, extra_v2: Floats
    ) -> Bools:
        """Which readings to use. A jump that the load does not explain is a spike, until it lasts.

        Judging the change in the error, not the error, lets a wrong SoC or model through.
        """
        jump_v = np.abs(innovation_v - self.last_v)
        if (jump_v <= _SPIKE_V).all():
            self._rejected[fresh] = 0
            return fresh
        allowed_v = (
            _SPIKE_V
            + _SPIKE_LOAD_SHARE * np.abs(overpotential_v - self._last_overpotential_v)
            + _SPIKE_SIGMAS * np.sqrt(self.jitter_v2 + extra_v2 + self._rounding_v2)
        )
        accepted: Bools = fresh & (
            (jump_v <= allowed_v) | (self._rejected >= _MOST_REJECTED_IN_A_ROW)
        )
        self._rejected += fresh
        self._rejected *= ~accepted
        return accepted

    def contradicts_start(self) -> Bools:
        """Two readings disagree with the only one before them: that one was the spike."""
        return np.asarray((self._rejected >= _MOST_REJECTED_IN_A_ROW) & (self._accepted == 0))

    def learn(
        self,
        used: Floats,
        innovation_v: Floats,
        overpotential_v: Floats,
        gap_s: Floats,
    ) -> None:
        jump_v = used * (innovation_v - self.last_v)
        self.jitter_v2 += _JITTER_SHARE * (jump_v**2 - used * self.jitter_v2)
        self.last_v += jump_v
        self._last_overpotential_v += used * (overpotential_v - self._last_overpotential_v)
        deviation_v = innovation_v - self.mean_v
        self._scatter_v2 += np.minimum(used, gap_s / _SCATTER_S) * (
            deviation_v**2 - self._scatter_v2
        )
        self.mean_v += np.minimum(used, gap_s / _MEAN_S) * deviation_v
        self._accepted += used

    def noise_variance_v2(self, local: LocalModel, extra_v2: Floats, gap_s: Floats) -> Floats:
        """Model error lasts for minutes, so readings within that time share one vote."""
        tuning = self._tuning
        variance_v2 = (
            local.circuit.noise_sigma_v**2
            + tuning.scatter_weight**2 * self._scatter_v2
            + (tuning.curvature_weight * local.curvature_v) ** 2
            + extra_v2
            + max(tuning.sensor_sigma_v**2, self._rounding_v2)
        )
        return variance_v2 * np.maximum(1, tuning.noise_s / gap_s)


_CALM_C = 0.1
_LEAST_ERROR_V = 0.03
_SIGMAS = 3.0
_VARIANCE_PER_S = 0.005**2


def reopening_variance(
    tables: CellTables, belief: Gaussian, seen: Observation, lasting_v: Floats
) -> Floats | float:
    """What to add to the SoC's variance while no SoC in its band explains a calm cell's voltage.

    On a plateau the filter cannot see the knee that the voltage has already reached. Once the
    band reaches it, so does the secant, and the ordinary update moves the estimate there.
    """
    suspect = (np.abs(lasting_v) > _LEAST_ERROR_V) & (np.abs(seen.measured_c) < _CALM_C)
    if not suspect.any():
        return 0.0
    state, covariance = belief
    circuit = seen.circuit
    side = np.sign(lasting_v)
    edge = state[SOC] + side * np.sqrt(covariance[SOC, SOC])
    explained_v = (
        np.abs(tables.at(edge, seen.temperature_c).ocv_v - circuit.ocv_v)
        + np.abs(circuit.branch_r * state[BRANCHES]).sum(axis=0)
        + circuit.hysteresis_v
        + _SIGMAS * seen.jacobian[BIAS]
    )
    error_v = np.minimum(side * lasting_v, side * seen.innovation_v)
    # A voltage that sags long after a discharge is slow diffusion, not a lower SoC.
    settled = (side > 0) | (state[BRANCHES][-1] < LOADED_C)
    lost = suspect & settled & (error_v > explained_v) & (edge > 0) & (edge < 1)
    return np.asarray(lost * seen.used * _VARIANCE_PER_S * np.minimum(seen.gap_s, 60))
