"""The delta filters: an EKF for how each cell differs from the mean cell, and its FFRLS.

    soc[k] = soc[k-1] + (the mean cell's change of SoC) · fade
    v      = circuit(mean SoC + soc) + bias, less the median of that error over the cells

A model's error is the same for every cell, so a hundred filters know no more of it than one. It
cancels in the median. Differences change slowly, so the EKFs step every few minutes, on averages.
"""

from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats, middle
from gateway.core.estimation import kalman
from gateway.core.estimation.averaging import Averager, Count
from gateway.core.estimation.ffrls import Evidence, Identifier
from gateway.core.estimation.kalman import SOC, Gaussian, Transition
from gateway.core.estimation.smoother import Points
from gateway.core.estimation.tuning import Tuning
from gateway.core.model import circuit
from gateway.core.model.cell import CellModel
from gateway.core.model.rest import MOST_OFFSET_C
from gateway.core.model.tables import CellTables, Circuit
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import CellProperties
from gateway.core.values.sample import Sample

FADE = 1  # log of the mean cell's capacity over this one's
BIAS = 2  # its voltage's lasting error, in its own sigmas
STATE_SIZE = 3

_SIGMA_POINTS = np.array([[0.0], [-1], [1]]) * 3**0.5
_UNSCENTED_WEIGHTS = np.array([4, 1, 1]) / 6
_LEAST_SIGMA = 0.003
_LEAST_SLOPE_V = 0.005
_OUTLIER_SIGMAS = 3.0
_BOUNDS = np.array([[0.9], [1.0], [30.0]])
_SWEEP_S = 75.0  # every cell is read within this time
_JITTER_SHARE = 0.02
# What is summed of each cell's readings:
_READINGS, _VOLTAGE, _TEMPERATURE, _MEAN_SOC, _LAGS = 0, 1, 2, 3, slice(4, 8)


class CellState(NamedTuple):
    known: Bools
    """The cells that have had a voltage."""
    difference: Gaussian
    ffrls: dict[str, Floats]
    sums: Floats
    """Of each cell's readings since the EKFs last stepped."""
    stepped: Count = Count()
    """The averager's total then."""
    mean_soc: float = np.nan
    temperature_c: Floats | None = None
    age_s: float = 0.0
    """For how long they have been running."""

    @classmethod
    def first(cls, cell_count: int, tuning: Tuning) -> "CellState":
        sigma = np.array([[tuning.cell_soc_sigma], [tuning.cell_capacity_sigma], [1]])
        difference = Gaussian.independent(np.zeros((STATE_SIZE, cell_count)), sigma)
        return cls(np.zeros(cell_count, bool), difference, {}, np.zeros((_LAGS.stop, cell_count)))

    def doubted(self, tuning: Tuning) -> "CellState":
        """Each difference keeps its value, and is as open again as at first."""
        first = self.first(len(self.known), tuning).difference
        return self._replace(difference=first._replace(mean=self.difference.mean))


class CellFilter:
    """It belongs to one model. What it keeps beside the state is rebuilt from it by `restore`."""

    def __init__(
        self,
        tables: CellTables,
        pack: PackDescription,
        tuning: Tuning,
        identifier: type[Identifier],
    ) -> None:
        self.model, self._tables, self._tuning = tables.model, tables, tuning
        self._is_unscented, self._resolution_v = "ukf" in pack.estimator.method, pack.resolution_v
        self._of_configured = _mid_r0_ohm(self.model) / _mid_r0_ohm(pack.model)
        self._identifier: Identifier = identifier(pack.cell_count, self.model.uncertainty, tuning)
        self._assumed_c = np.full(pack.cell_count, pack.assumed_c)
        self._direction, self._unread_s, self._ocv_v = np.zeros((3, pack.cell_count))
        self._ffrls_steps, self._jitter_v2, self._last_v = 0, 0.0, np.nan
        self._tabled: Circuit
        self.properties: CellProperties

    def restore(self, state: CellState, is_new_model: bool = False) -> CellState:
        """A new model has what the cells' resistances share, so FFRLS keeps only their ratios."""
        self._identifier.forget(np.ones_like(state.known))
        self._identifier.restore(state.ffrls)
        if is_new_model:
            self._identifier.centre(state.known)
        self._ffrls_steps = 0
        return self._described(state)

    def step(
        self, state: CellState, points: Points, sample: Sample, averager: Averager, mean: Floats
    ) -> tuple[CellState, Points]:
        """`mean` is the mean cell's SoC and hysteresis, and the sensor's offset as a C-rate."""
        tuning, capacity_ah = self._tuning, self.model.capacity_ah
        read = np.isfinite(sample.voltage_v)
        if sample.after_gap:
            state, self._ffrls_steps = state._replace(sums=0 * state.sums), 0
        self._identify(state, sample, read, averager, mean.item(2))
        if not read.any():
            return state, points
        readings = np.empty_like(state.sums)
        readings[_READINGS], readings[_VOLTAGE] = 1, sample.voltage_v
        readings[_TEMPERATURE], readings[_MEAN_SOC] = sample.temperature_c, mean[0]
        readings[_LAGS.start] = sample.current_a
        readings[_LAGS.start + 1 :].T[:] = averager.load.lags_a
        sums = state.sums + np.where(read, readings, 0)
        state = state._replace(known=state.known | read, sums=sums)
        since = averager.total.minus(state.stepped)
        is_due = (
            since.elapsed_s >= min(state.age_s / 3, tuning.cell_step_s)
            or abs(since.charge_as) > tuning.cell_step_soc * 3600 * capacity_ah
        )
        if not is_due or (since.elapsed_s < _SWEEP_S and not sums[_READINGS, state.known].all()):
            return state, points
        predicted, transition = self._predicted(state, since, mean.item(0))
        points = points.carried(state.difference, transition, predicted)
        seen_s = min(since.elapsed_s, averager.awake_s)
        state = state._replace(
            difference=self._corrected(state, predicted, max(seen_s, 1), mean.item(1)),
            sums=0 * sums,
            stepped=averager.total,
            mean_soc=mean.item(0),
            temperature_c=sample.temperature_c,
            age_s=state.age_s + seen_s,
        )
        return self._described(state), points

    def _predicted(
        self, state: CellState, since: Count, mean_soc: float
    ) -> tuple[Gaussian, Transition]:
        tuning, (mean, covariance) = self._tuning, state.difference
        gained = -since.charge_as / 3600 / self.model.capacity_ah
        if since.elapsed_s > 2 * tuning.cell_step_s + since.measured_s:
            gained = np.nan_to_num(mean_soc - state.mean_soc)  # Out of sight, nothing was counted.
        kept = np.exp(-abs(gained) - since.elapsed_s / tuning.cell_bias_s)
        variance = [
            [tuning.cell_soc_per_root_hour**2 * since.elapsed_s / 3600],
            [tuning.cell_fade_per_root_cycle**2 * abs(gained)],
            [1 - kept**2],
        ]
        decay, coupling = np.array([[1], [1], [kept]]), np.zeros_like(mean)
        coupling[FADE] = gained * np.exp(mean[FADE])
        transition, following = Transition(decay, coupling), mean * decay
        following[SOC] += coupling[FADE] - gained
        return Gaussian(
            following, kalman.predict(covariance, transition, np.array(variance))
        ), transition

    def _corrected(
        self, state: CellState, predicted: Gaussian, seen_s: float, hysteresis: float
    ) -> Gaussian:
        tuning, read = self._tuning, state.sums[_READINGS] > 0
        if read.sum() < 2:
            return predicted
        means = state.sums / np.maximum(state.sums[_READINGS], 1)
        lags_c, soc = means[_LAGS] / self.model.capacity_ah, means[_MEAN_SOC] + predicted.mean[SOC]
        tabled, slope_v, curvature_v = self._linearised(soc, predicted, means[_TEMPERATURE])
        voltage = circuit.terminal_voltage(self._identifier.corrected(tabled), lags_c, hysteresis)
        # A cell whose R0 is off the others' probably has its slow resistances off too.
        change = self._identifier.resistance_change()
        polarisation = tuning.cell_polarisation_sigma**2 + ((change - middle(change)) / 2) ** 2
        jacobian = np.zeros_like(predicted.mean)
        jacobian[SOC] = slope_v
        jacobian[BIAS] = np.sqrt(
            tuning.cell_bias_v**2 + polarisation * voltage.drops_v[2:].sum(axis=0) ** 2
        )
        innovation_v = means[_VOLTAGE] - voltage.total_v - jacobian[BIAS] * predicted.mean[BIAS]
        innovation_v = np.where(read, innovation_v - middle(innovation_v[read]), 0)
        noise_v2 = (
            tuning.cell_noise_v**2
            + self._resolution_v**2 / 12
            + (curvature_v / 2) ** 2
            + (tabled.r0 * (lags_c[0] - middle(lags_c[0, read])) / 2) ** 2
            + (tuning.drop_share * voltage.drops_v[:2].sum(axis=0)) ** 2
        ) * max(tuning.cell_noise_s / seen_s, 1)
        noise_v2[~read] = np.inf
        (mean, covariance), _ = kalman.update(
            predicted, jacobian, innovation_v, noise_v2, _OUTLIER_SIGMAS
        )
        mean[:BIAS] -= [[middle(row[state.known])] for row in mean[:BIAS]]
        return Gaussian(np.where(state.known, mean.clip(-_BOUNDS, _BOUNDS), 0), covariance)

    def _linearised(
        self, soc: Floats, difference: Gaussian, temperature_c: Floats
    ) -> tuple[Circuit, Floats, Floats]:
        """The circuit, the secant through the SoC's sigma points, and the curve's bend from it."""
        sigma = np.maximum(np.sqrt(difference.covariance[SOC, SOC]), _LEAST_SIGMA)
        points = np.minimum(soc + _SIGMA_POINTS * sigma, np.maximum(soc + _LEAST_SIGMA, 1.01))
        tabled, (ocv_v, *_) = self._tables.around(points, temperature_c)
        slope_v = (ocv_v[2] - ocv_v[1]) / (points[2] - points[1])
        curvature_v = ocv_v[1] + slope_v * (points[0] - points[1]) - ocv_v[0]
        if self._is_unscented:
            tabled = tabled._replace(ocv_v=_UNSCENTED_WEIGHTS @ ocv_v)
        return tabled, np.maximum(slope_v, _LEAST_SLOPE_V), curvature_v

    def _described(self, state: CellState) -> CellState:
        """Looks the cells' circuits up anew, and puts what FFRLS has learned into the state."""
        identifier, (mean, covariance) = self._identifier, state.difference
        soc = np.nan_to_num(state.mean_soc, nan=0.5) + mean[SOC]
        temperature_c = self._assumed_c if state.temperature_c is None else state.temperature_c
        self._tabled, slope_v, _ = self._linearised(soc, state.difference, temperature_c)
        self.properties = CellProperties(
            identifier.corrected(self._tabled),
            slope_v,
            (1 + identifier.resistance_change()) * self._of_configured,
            identifier.resistance_sigma() * self._of_configured,
            np.sqrt(covariance[FADE, FADE]) * (len(soc) > 1),
        )
        return state._replace(ffrls={name: a.copy() for name, a in identifier.state().items()})

    def _identify(
        self, state: CellState, sample: Sample, read: Bools, averager: Averager, offset_c: float
    ) -> None:
        """FFRLS needs readings that follow each other, so it runs in bursts once it has settled."""
        tuning, identifier, properties = self._tuning, self._identifier, self.properties
        step, self._ffrls_steps = self._ffrls_steps, self._ffrls_steps + 1
        if step >= tuning.ffrls_burst_steps:
            relative_sigma = properties.resistance_sigma / properties.resistance
            if (
                step == tuning.ffrls_burst_steps
                and middle(relative_sigma) > tuning.ffrls_known_sigma
            ):
                self._ffrls_steps = step = 1
            elif step < tuning.ffrls_burst_steps + tuning.ffrls_pause_steps:
                return
            else:
                self._ffrls_steps, step = 1, 0
        capacity_ah, tau_s = self.model.capacity_ah, properties.circuit.branch_tau_s
        current_c = sample.current_a / capacity_ah - offset_c
        mean_c = sample.mean_current_a / capacity_ah - sample.measured_share * offset_c
        if step:
            drive_c = circuit.branch_drive(mean_c, current_c - mean_c, sample.elapsed_s, tau_s)
            identifier.advance(sample.elapsed_s, drive_c, tau_s)
            self._ocv_v = self._ocv_v - properties.slope_v * mean_c * sample.elapsed_s / 3600
        else:
            lags_c = (
                np.array([sample.current_a.item(0), *averager.load.lags_a])[:, None] / capacity_ah
            )
            identifier.restart(np.ones_like(read), circuit.branch_currents(lags_c, tau_s))
            self._ocv_v = self._tabled.ocv_v
        gap_s = self._unread_s + sample.elapsed_s
        self._unread_s = gap_s * ~read
        if not read.any():
            return
        is_moving = np.abs(current_c) > MOST_OFFSET_C
        self._direction = np.where(is_moving, -np.sign(current_c), self._direction)
        r0, fast_r = properties.circuit.r0, properties.circuit.branch_r[0]
        current_v2 = r0**2 * sample.current_variance_a2 + fast_r**2 * sample.mean_variance_a2
        # Where the current and the voltage are read at other moments, every step is noisier.
        cell = read.argmax()
        level_v = sample.voltage_v.item(cell) + r0.item(cell) * current_c.item(cell)
        if step and np.isfinite(jump_v := level_v - self._last_v):
            self._jitter_v2 += _JITTER_SHARE * (jump_v**2 - self._jitter_v2)
        self._last_v = level_v
        identifier.learn(
            Evidence(
                used=read,
                voltage_v=np.where(read, sample.voltage_v, 0),
                open_circuit_v=self._ocv_v + self._tabled.instant_hysteresis_v * self._direction,
                current_c=current_c,
                gap_s=np.maximum(gap_s, 1e-3),
                circuit=self._tabled,
                noise_v2=self._jitter_v2 + current_v2 / capacity_ah**2,
            )
        )


def _mid_r0_ohm(model: CellModel) -> float:
    return float(np.interp(0.5, model.soc, model.at_25_c(model.r0_ohm)))
