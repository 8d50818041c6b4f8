"""The recursion for many cells: a sample moves the belief on, and its voltages correct it."""

from collections.abc import Callable, Mapping
from pkgutil import resolve_name
from typing import NamedTuple

import numpy as np

from gateway.arrays import Bools, Floats
from gateway.cell.model import DIRECTION_THRESHOLD_C
from gateway.cell.tables import CellTables
from gateway.estimation import kalman, tuning
from gateway.estimation.anchor import reopening_variance
from gateway.estimation.dynamics import (
    BIAS,
    BRANCHES,
    HYSTERESIS,
    OFFSET,
    SOC,
    Drive,
    ProcessNoise,
    Transition,
    branch_drive_c,
    open_circuit_v,
    overpotential_v,
    propagate,
)
from gateway.estimation.ekf import Ekf
from gateway.estimation.identifier import Evidence, Identifier
from gateway.estimation.kalman import Belief, Correction
from gateway.estimation.methods import IDENTIFIERS, METHODS
from gateway.estimation.observation import LocalModel, Observation, local_model, voltage_jacobian
from gateway.estimation.options import Options
from gateway.estimation.process_noise import DerivedNoise
from gateway.estimation.residuals import Residuals
from gateway.estimation.turning import Turning
from gateway.values.sample import Sample

# Variances at which a state is as good as unknown, and noise adds nothing.
_WIDEST = np.array([[0.25, np.inf, np.inf, np.inf, 1, np.inf, 0.03**2, np.inf]]).T
_SETTLING_STEPS = 60


class Corrected(NamedTuple):
    belief: Belief
    correction: Correction | None
    rejected: Bools
    """The voltages that were refused as spikes."""
    misstarted: Bools
    """The cells whose first voltage turned out to be the spike."""


class _Heard(NamedTuple):
    innovation_v: Floats
    doubt_v2: Floats
    """From not knowing the current at the moment of the voltage."""
    accepted: Bools
    rejected: Bools
    misstarted: Bools


class _Coasted(NamedTuple):
    """The steps that the covariance has yet to follow."""

    transition: Transition
    elapsed_s: Floats

    def after(self, earlier: "_Coasted | None") -> "_Coasted":
        if earlier is None:
            return self
        return _Coasted(
            earlier.transition.then(self.transition), earlier.elapsed_s + self.elapsed_s
        )


class CellFilter:
    """Predicts and corrects a belief, and keeps what goes with it: FFRLS and the recent errors."""

    def __init__(self, tables: CellTables, cell_count: int, options: Options) -> None:
        self._tables, model = tables, tables.model
        self._capacity_ah = model.capacity_ah
        self.method: Ekf = resolve_name(METHODS[options.method])(tables, cell_count)
        self.identifier: Identifier = resolve_name(IDENTIFIERS[options.ffrls])(
            cell_count, model.uncertainty
        )
        self.process_noise: Callable[[Floats, Drive, Transition, Sample], ProcessNoise]
        self.process_noise = DerivedNoise(model, options.series)
        self._residuals, self._turning = (
            Residuals(cell_count, options.resolution_v),
            Turning(model, cell_count),
        )
        self._unread_s, self._uncorrected_s = np.zeros((2, cell_count))
        self._settling_steps = 0
        self._local: LocalModel | None = None
        self._coasted: _Coasted | None = None
        self.direction = np.zeros(cell_count)
        """Of the last current: +1 after charge."""
        self.circuit = tables.at(np.full(cell_count, 0.5), np.full(cell_count, 25.0))
        """At the last voltage, with the corrections of FFRLS."""
        self.slope_v = np.ones(cell_count)

    def predict(self, belief: Belief, sample: Sample, running: Bools) -> tuple[Belief, Transition]:
        """Time stands still for the cells that are not `running`.

        The transition is that since the last prediction, over any steps that coasted.
        """
        coasted, self._coasted = self._coasted, None
        drive = self._drive(belief.state, sample, running)
        if coasted:
            belief = Belief(belief.state, kalman.transform(belief.covariance, coasted.transition))
        belief, transition = self.method.predict(belief, drive)
        self.identifier.advance(drive, transition)
        if coasted:
            transition, whole_s = _Coasted(transition, drive.elapsed_s).after(coasted)
            # This step's doubt about its mean current stands for that of each of the others.
            share = drive.elapsed_s / np.maximum(whole_s, 1e-6)
            sample = sample._replace(mean_variance_a2=share * sample.mean_variance_a2)
            drive = drive._replace(elapsed_s=whole_s)
        noise = self.process_noise(belief.state, drive, transition, sample)
        noise.variance[kalman.diagonal_of(belief.covariance) >= _WIDEST] = 0
        kalman.add_noise(belief.covariance, noise)
        return belief, transition

    def correct(
        self, belief: Belief, sample: Sample, newcomers: Bools, peers: Bools | None = None
    ) -> Corrected:
        """The `newcomers` were just started from this voltage, so it is not used again.

        Where there are `peers`, each cell is corrected only by how it differs from their median.
        """
        (state, covariance), residuals, identifier = belief, self._residuals, self.identifier
        local = self._local = local_model(
            self._tables,
            state,
            covariance[SOC, SOC],
            sample.temperature_c,
            identifier.resistance_change(),
        )
        self.slope_v, gap_s = local.slope_v, np.maximum(self._uncorrected_s, 1e-3)
        heard = self._hear(state, sample, local, newcomers, peers)
        self._uncorrected_s[heard.accepted | newcomers] = 0
        self._settling_steps = (
            _SETTLING_STEPS if newcomers.any() else max(self._settling_steps - 1, 0)
        )
        circuit = self.circuit
        turning_v = circuit.hysteresis_v * self._turning.doubt(state[HYSTERESIS])
        doubt_v2 = heard.doubt_v2 + turning_v**2
        seen = Observation(
            circuit=circuit,
            jacobian=voltage_jacobian(local, circuit),
            innovation_v=heard.innovation_v,
            noise_variance_v2=residuals.noise_variance_v2(local, doubt_v2, gap_s),
            used=heard.accepted.astype(float),
            gap_s=gap_s,
            measured_c=sample.current_a / self._capacity_ah,
            direction=self.direction,
            temperature_c=sample.temperature_c,
        )
        if self.method.optimal_gain:
            covariance[SOC, SOC] += reopening_variance(self._tables, belief, seen, residuals.mean_v)
        belief, correction = self.method.correct(belief, seen)
        # What the update itself explained is no change in the cell.
        explained_v = seen.jacobian * correction.gain * correction.innovation_v
        residuals.last_v -= explained_v.sum(axis=0)
        identifier.shift(explained_v[SOC] + explained_v[HYSTERESIS])
        return Corrected(belief, correction, heard.rejected, heard.misstarted)

    def may_coast(self, sample: Sample, running: Bools) -> bool:
        """A correction has the weight of the time since the last, so frequent ones add nothing.

        Only while a cell is still finding its place does each one count.
        """
        if self._local is None or self._settling_steps:
            return False
        waited_s = (self._uncorrected_s + sample.elapsed_s).max(where=running, initial=0)
        return bool(waited_s < tuning.CELL_CORRECTION_S)

    def coast(self, belief: Belief, sample: Sample, running: Bools) -> Corrected:
        """A step that leaves the covariance to the next. Spikes are caught, and FFRLS learns."""
        assert self._local is not None
        drive = self._drive(belief.state, sample, running)
        state, transition = propagate(belief.state, drive, self._tables.model)
        self.identifier.advance(drive, transition)
        self._coasted = _Coasted(transition, drive.elapsed_s).after(self._coasted)
        local = self._local.moved_to(state[SOC])
        heard = self._hear(state, sample, local, np.zeros_like(running), running)
        return Corrected(Belief(state, belief.covariance), None, heard.rejected, heard.misstarted)

    def _drive(self, state: Floats, sample: Sample, running: Bools) -> Drive:
        """The step's inputs. It also moves on what follows the current and the time alone."""
        tau_s, elapsed_s = self.circuit.branch_tau_s, sample.elapsed_s
        measured_c = sample.mean_current_a / self._capacity_ah
        corrected_c = measured_c - sample.measured_share * state[OFFSET]
        rise_c = sample.current_a / self._capacity_ah - measured_c
        self._unread_s += elapsed_s
        self._uncorrected_s += elapsed_s
        moving = np.abs(sample.current_a) > DIRECTION_THRESHOLD_C * self._capacity_ah
        self.direction = np.where(moving, -np.sign(sample.current_a), self.direction)
        return Drive(
            elapsed_s=elapsed_s * running,
            measured_c=measured_c,
            measured_share=sample.measured_share,
            corrected_c=corrected_c,
            branch_c=branch_drive_c(corrected_c, rise_c, elapsed_s, tau_s),
            hysteresis_c=self._turning.advance(corrected_c, elapsed_s, tau_s),
            branch_tau_s=tau_s,
        )

    def _hear(
        self,
        state: Floats,
        sample: Sample,
        local: LocalModel,
        newcomers: Bools,
        peers: Bools | None,
    ) -> _Heard:
        """Sets the voltages against the model, refuses spikes, and shows FFRLS the rest."""
        residuals, identifier = self._residuals, self.identifier
        circuit = self.circuit = identifier.corrected(local.circuit)
        read, measured_c = np.isfinite(sample.voltage_v), sample.current_a / self._capacity_ah
        rest_v = open_circuit_v(state, circuit, self.direction)
        drop_v = overpotential_v(state, circuit, measured_c)
        predicted_v = rest_v - drop_v + local.bias_sigma_v * state[BIAS]
        innovation_v = np.where(read, sample.voltage_v - predicted_v, 0)
        doubt_v2 = (circuit.r0 / self._capacity_ah) ** 2 * sample.current_variance_a2
        branch_doubt_v2 = (circuit.branch_r[0] / self._capacity_ah) ** 2 * sample.mean_variance_a2

        fresh = read & ~newcomers
        accepted = residuals.screen(fresh, innovation_v, drop_v, doubt_v2)
        misstarted = residuals.contradicts_start() & ~newcomers
        if newcomers.any():
            residuals.begin(newcomers, innovation_v, drop_v)
        gap_s = np.maximum(self._unread_s, 1e-3)
        self._unread_s[accepted | newcomers] = 0
        shared_v = residuals.learn(accepted.astype(float), innovation_v, drop_v, gap_s, peers)
        identifier.learn(
            Evidence(
                used=accepted,
                voltage_v=np.where(accepted, sample.voltage_v, 0),
                open_circuit_v=rest_v,
                current_c=measured_c - state[OFFSET],
                gap_s=gap_s,
                circuit=local.circuit,
                noise_v2=residuals.jitter_v2 + doubt_v2 + branch_doubt_v2,
            )
        )
        return _Heard(innovation_v - shared_v, doubt_v2, accepted, fresh & ~accepted, misstarted)

    def begin(self, cells: Bools, state: Floats) -> None:
        """These cells' states were set afresh."""
        self._turning.begin(cells, state[BRANCHES][-1, cells], state[HYSTERESIS, cells])

    def restore(self, arrays: Mapping[str, Floats], state: Floats) -> None:
        self.direction = arrays["direction"]
        for name, array in self.identifier.learned().items():
            array[:] = arrays.get(name, array)
        self.begin(np.ones(len(self.direction), dtype=bool), state)

    def forget(self, cells: Bools) -> None:
        """Drop all that is known of these cells."""
        self._local = self._coasted = None
        self._residuals.memory[:, cells] = self._unread_s[cells] = self._uncorrected_s[cells] = 0
        self.direction = np.where(cells, 0, self.direction)
        self.identifier.forget(cells)
        self.identifier.restart(cells, np.zeros((3, len(cells))))
        middle = self._tables.at(np.full(len(cells), 0.5), np.full(len(cells), 25.0))
        self.circuit = self.identifier.corrected(middle)
