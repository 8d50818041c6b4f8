"""One estimator for many cells: start, predict, screen, identify, correct."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gateway.arrays import (
    NAN,
    ONE,
    ZERO,
    Bools,
    Floats,
    clamp,
    constant,
    every,
    for_each_cell,
    some,
    sum_rows,
)
from gateway.cell.model import DIRECTION_THRESHOLD_C, CellModel
from gateway.cell.tables import CellTables
from gateway.estimation import kalman, tuning
from gateway.estimation.anchor import reopen_soc
from gateway.estimation.dynamics import (
    BIAS,
    BRANCHES,
    FADE,
    HYSTERESIS,
    OFFSET,
    SOC,
    STATE_SIZE,
    Drive,
    ProcessNoise,
    Transition,
    branch_drive_c,
    open_circuit_v,
    overpotential_v,
)
from gateway.estimation.identifier import Reading
from gateway.estimation.kalman import Correction
from gateway.estimation.methods import IDENTIFIERS, METHODS
from gateway.estimation.observation import LocalModel, Observation, local_model, voltage_jacobian
from gateway.estimation.priors import Adjoint, Priors
from gateway.estimation.process_noise import DerivedNoise
from gateway.estimation.residuals import Residuals
from gateway.estimation.sample import Estimate, Sample
from gateway.estimation.smoother import Step
from gateway.estimation.start import guess_state
from gateway.estimation.turning import Turning

_LOWEST = np.array([-0.08, -np.inf, -np.inf, -np.inf, -1, -np.inf, -0.2, -0.7])
_HIGHEST = np.array([1.04, np.inf, np.inf, np.inf, 1, np.inf, 0.2, 4.0])
# Variances at which a state is as good as unknown, and noise adds nothing.
_WIDEST = np.array([0.25, np.inf, np.inf, np.inf, 1, np.inf, 0.03**2, np.inf])
_DOUBT_SIGMAS, _CONTRADICTION_SIGMAS = 2.0, 3.0
_LEAST_GAP_S, _LEAST_FADE, _WIDEST_SOC = map(constant, (1e-3, _LOWEST[FADE], _WIDEST[SOC]))
_SOC_AND_FADE = slice(SOC, FADE + 1, FADE - SOC)


@dataclass(frozen=True)
class Options:
    method: str = "ekf"
    ffrls: str = "default"
    initial_soc: float | None = None
    series: bool = False
    """The cells are one string with one current sensor, not unrelated recordings."""


class CellEstimator:
    def __init__(self, model: CellModel, cell_count: int, options: Options) -> None:
        self.model, self.options = model, options
        self.tables = CellTables(model)
        self.method = METHODS[options.method](self.tables, cell_count)
        self.identifier = IDENTIFIERS[options.ffrls](cell_count, model.uncertainty)
        self.residuals = Residuals(cell_count)
        capacity_sigma, drift = model.uncertainty.capacity, tuning.SOC_DRIFT_PER_ROOT_HOUR
        if options.series:
            capacity_sigma = max(capacity_sigma, tuning.PACK_CAPACITY_SIGMA)
            drift = tuning.PACK_SOC_DRIFT_PER_ROOT_HOUR
        self.priors = Priors(capacity_sigma, cell_count)
        self._capacity_ah = constant(model.capacity_ah)
        self._moving_a = constant(DIRECTION_THRESHOLD_C * model.capacity_ah)
        self._lowest, self._highest, self._widest = (
            for_each_cell(limits, cell_count) for limits in (_LOWEST, _HIGHEST, _WIDEST)
        )
        floor = tuning.PACK_SOC_SIGMA_FLOOR if options.series else tuning.SOC_SIGMA_FLOOR
        self._floor_variance = constant(floor**2)
        self._ocv_variance = constant(4 * model.uncertainty.soc**2)
        self.process_noise: Callable[[Floats, Drive, Transition, Sample], ProcessNoise]
        self.process_noise = DerivedNoise(model, drift)
        self._first_variance = np.ones(STATE_SIZE)
        self._first_variance[SOC] = tuning.TOLD_SOC_SIGMA**2
        self._first_variance[OFFSET:] = (
            (self.priors.offset_sigma_c**2, self.priors.fade_sigma**2)
            if self.method.optimal_gain
            else ((tuning.POOR_OFFSET_SIGMA_C / 10) ** 2, capacity_sigma**2)
        )
        self.state = np.zeros((STATE_SIZE, cell_count))
        self.covariance = np.zeros((STATE_SIZE, STATE_SIZE, cell_count))
        self.direction = np.zeros(cell_count)
        self._gap_s = np.zeros(cell_count)
        self._turning = Turning(model, cell_count)
        self.started = np.zeros(cell_count, dtype=bool)
        self._has_run = np.zeros(cell_count, dtype=bool)
        self._unchecked = np.zeros(cell_count, dtype=bool)
        # What the last step did, by cell.
        self.rejected = self.contradicted = self.diverged = self._none = np.zeros(
            cell_count, dtype=bool
        )
        self._forget(np.ones(cell_count, dtype=bool))
        self.local = local_model(
            self.tables, self.state, self.covariance[SOC, SOC], np.full(cell_count, 25.0)
        )
        self.circuit = self.local.circuit

    def check_at_next_voltage(self) -> None:
        """The cells were out of sight: keep each SoC only if its next voltage agrees."""
        self._unchecked[:] = True

    def resume(self, started: Bools) -> None:
        """After `learned` has been written to."""
        self.started[:] = self._has_run[:] = started
        self._turning.begin(
            slice(None), self.state[len(self.model.branch_ohm)], self.state[HYSTERESIS]
        )
        self.check_at_next_voltage()

    def step(self, sample: Sample) -> Step:
        state, covariance, correction = self.state, self.covariance, None
        self.rejected = self.contradicted = self._none
        # A cell that goes non-finite is restarted below.
        with np.errstate(all="ignore"):
            transition = self._predict(sample)
            fresh = np.isfinite(sample.voltage_v)
            newcomers = fresh & (self._unchecked | ~self.started)
            if some(newcomers):
                transition.diagonal[:, self._start(newcomers, sample)] = 0
            if some(fresh):
                correction = self._correct(sample, fresh, newcomers)
            np.minimum(np.maximum(state, self._lowest), self._highest, out=state)
            total = sum_rows(state) + sum_rows(covariance.reshape(STATE_SIZE**2, -1))
            self.diverged = ~np.isfinite(total + np.log(covariance[SOC, SOC]))
        if some(self.diverged):
            self._forget(self.diverged)
            self.circuit = self.identifier.corrected(
                self.tables.at(state[SOC], sample.temperature_c)
            )
        if self.options.series:
            self._share_offset()
        return Step(
            transition,
            correction if self.method.optimal_gain else None,
            np.where(self.started, state[SOC], NAN),
            covariance[SOC].copy(),
        )

    def _predict(self, sample: Sample) -> Transition:
        measured_c = sample.mean_current_a / self._capacity_ah
        corrected_c = measured_c - sample.measured_share * self.state[OFFSET]
        drive = Drive(
            sample.elapsed_s * self.started,
            measured_c,
            sample.measured_share,
            corrected_c,
            branch_drive_c(
                corrected_c,
                sample.current_a / self._capacity_ah - measured_c,
                sample.elapsed_s,
                self.circuit.branch_tau_s,
            ),
            self._turning.advance(corrected_c, sample.elapsed_s, self.circuit.branch_tau_s),
            self.circuit.branch_tau_s,
        )
        transition = self.method.predict(self.state, self.covariance, drive)
        noise = self.process_noise(self.state, drive, transition, sample)
        np.putmask(noise.variance, kalman.diagonal_of(self.covariance) >= self._widest, ZERO)
        kalman.add_noise(self.covariance, noise)
        self.identifier.advance(drive, transition)
        self._gap_s += sample.elapsed_s
        moving = np.abs(sample.current_a) > self._moving_a
        np.putmask(self.direction, moving, -np.sign(sample.current_a))
        return transition

    def _correct(self, sample: Sample, read: Bools, newcomers: Bools) -> Correction:
        state, residuals, capacity_ah = self.state, self.residuals, self._capacity_ah
        local: LocalModel = local_model(
            self.tables,
            state,
            self.covariance[SOC, SOC],
            sample.temperature_c,
            self.identifier.resistance_change(),
        )
        circuit = self.identifier.corrected(local.circuit)
        self.local, self.circuit = local, circuit
        measured_c = sample.current_a / capacity_ah
        rest_v = open_circuit_v(state, circuit, self.direction)
        drop_v = overpotential_v(state, circuit, measured_c)
        innovation_v = sample.voltage_v - rest_v + drop_v - local.bias_sigma_v * state[BIAS]
        np.putmask(innovation_v, ~read, ZERO)
        doubt_v2 = (circuit.r0 / capacity_ah) ** 2 * sample.current_variance_a2
        branch_doubt_v2 = (circuit.branch_r[0] / capacity_ah) ** 2 * sample.mean_variance_a2

        fresh = read & ~newcomers
        accepted = residuals.screen(fresh, innovation_v, drop_v, doubt_v2)
        self.rejected = fresh & ~accepted
        if some(self.rejected):
            self._unchecked |= residuals.contradicts_start()
        if some(newcomers):
            residuals.begin(newcomers, innovation_v, drop_v)
        used, gap_s = accepted.astype(float), np.maximum(self._gap_s, _LEAST_GAP_S)
        np.putmask(self._gap_s, accepted | newcomers, ZERO)
        residuals.learn(used, innovation_v, drop_v, gap_s)
        self.identifier.learn(
            Reading(
                accepted,
                np.where(accepted, sample.voltage_v, ZERO),
                rest_v,
                measured_c - state[OFFSET],
                gap_s,
                local.circuit,
                residuals.jitter_v2 + doubt_v2 + branch_doubt_v2,
            )
        )
        turning_v = circuit.hysteresis_v * self._turning.doubt(state[HYSTERESIS])
        seen = Observation(
            circuit,
            voltage_jacobian(local, circuit),
            innovation_v,
            residuals.noise_variance_v2(local, doubt_v2 + turning_v**2, gap_s),
            used,
            gap_s,
            measured_c,
            self.direction,
            sample.temperature_c,
        )
        if self.method.optimal_gain:
            reopen_soc(self.tables, state, self.covariance, seen, residuals.mean_v)
        correction = self.method.correct(state, self.covariance, seen)
        shares = seen.jacobian * correction.gain
        residuals.last_v -= sum_rows(shares) * correction.innovation_v
        self.identifier.shift((shares[SOC] + shares[HYSTERESIS]) * correction.innovation_v)
        return correction

    def _start(self, newcomers: Bools, sample: Sample) -> Bools:
        """Start cells from their voltage, or check them against it. Returns those started."""
        state, covariance, capacity_ah = self.state, self.covariance, self.model.capacity_ah
        begun, self.contradicted = np.zeros((2, len(newcomers)), dtype=bool)
        for cell in np.flatnonzero(newcomers).tolist():
            told = None if self._has_run[cell] else self.options.initial_soc
            first, first_covariance = guess_state(
                self.tables,
                sample.voltage_v[cell],
                sample.current_a[cell] / capacity_ah,
                np.sqrt(sample.current_variance_a2[cell]) / capacity_ah,
                sample.temperature_c[cell],
                told,
            )
            if told is not None and not self.method.optimal_gain:
                first[SOC], first_covariance = told, np.diag(first_covariance.diagonal())
                first_covariance[SOC, SOC] = tuning.TOLD_SOC_SIGMA**2
            if self.started[cell]:
                apart = first[SOC] - state[SOC, cell]
                sigmas = abs(apart) / np.sqrt(
                    first_covariance[SOC, SOC] + covariance[SOC, SOC, cell]
                )
                if not sigmas > _CONTRADICTION_SIGMAS:
                    covariance[SOC, SOC, cell] += apart**2 if sigmas > _DOUBT_SIGMAS else 0
                    continue
                self.contradicted[cell] = True
            begun[cell] = True
            state[:OFFSET, cell] = first
            covariance[:OFFSET, :, cell] = covariance[:, :OFFSET, cell] = 0
            covariance[:OFFSET, :OFFSET, cell] = first_covariance
            self._turning.begin(cell, first[BRANCHES][-1], first[HYSTERESIS])
        self._has_run |= newcomers
        self.identifier.restart(newcomers, state[BRANCHES])
        self.started |= newcomers
        self._unchecked &= ~newcomers
        return begun

    def _forget(self, cells: Bools) -> None:
        self.state[:, cells] = self.residuals.memory[:, cells] = 0
        self.state[SOC, cells] = 0.5
        self.covariance[..., cells] = np.diag(self._first_variance)[..., None]
        self.direction[cells] = self._gap_s[cells] = 0
        self.started[cells] = False
        self.identifier.forget(cells)
        self.identifier.restart(cells, self.state[BRANCHES])

    def _share_offset(self) -> None:
        """Move every cell to the string's common offset.

        The variances stay: cells share their model's errors, so many know little more than one.
        """
        variance = self.covariance[OFFSET, OFFSET]
        weight = self.started / variance
        if (total := sum_rows(weight)) > 0:
            apart = weight.dot(self.state[OFFSET]) / total - self.state[OFFSET]
            self.state += self.covariance[OFFSET] * (apart / variance)

    def prior_adjoint(self) -> Adjoint:
        """What `estimate` adds to the filter's own state, and where a backward pass begins."""
        if not self.method.optimal_gain:
            return Adjoint(np.zeros((2, len(self.started))), np.zeros((2, 2, len(self.started))))
        change, string = (
            self.identifier.resistance_change(),
            self.started if self.options.series else None,
        )
        return self.priors.adjoint(self.state, self.covariance, change, string)

    def estimate(self) -> Estimate:
        mean, spread = self.prior_adjoint()
        coupling = self.covariance[_SOC_AND_FADE, OFFSET:]
        shifted = self.state[_SOC_AND_FADE] + np.einsum("ijn,jn->in", coupling, mean)
        narrowed = np.einsum("ijn,jkn,ikn->in", coupling, spread, coupling)
        soc, variance = shifted[0], self.covariance[SOC, SOC] - narrowed[0]
        if not every(self.started):
            soc[~self.started] = np.nan
        return Estimate(
            *self.soc_with_sigma(soc, variance),
            *self._faded_ah(shifted[1], self.covariance[FADE, FADE] - narrowed[1]),
        )

    def soc_with_sigma(self, soc: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """As published: within 0 and 1, with the error that no filter can see, or both NaN."""
        soc = clamp(soc, ZERO, ONE)
        hidden = self._floor_variance + self._ocv_variance * soc * (ONE - soc)
        return soc, np.sqrt(clamp(variance, ZERO, _WIDEST_SOC) + hidden)

    def measured_capacity_ah(self) -> tuple[Floats, Floats]:
        """Capacity and its sigma without the expectation that a cell is as modelled."""
        return self._faded_ah(self.state[FADE], self.covariance[FADE, FADE])

    def _faded_ah(self, fade: Floats, variance: Floats) -> tuple[Floats, Floats]:
        scale = ONE + np.maximum(fade, _LEAST_FADE)
        capacity_ah = self._capacity_ah / scale
        return capacity_ah, capacity_ah * np.sqrt(np.abs(variance)) / scale

    def learned(self) -> dict[str, Floats]:
        """The arrays worth keeping over a restart; a restore writes into them."""
        return {
            "state": self.state,
            "covariance": self.covariance,
            "direction": self.direction,
            **self.identifier.learned(),
        }
