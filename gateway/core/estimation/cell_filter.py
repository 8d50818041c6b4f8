"""The delta filters: an EKF for how each cell differs from the mean cell.

    soc[k] = soc[k-1] + (the mean cell's change of SoC) · fade
    v      = circuit(mean SoC + soc) + bias, less the median of that error over the cells

A model's error is the same for every cell, so a hundred filters know no more of it than one. It
cancels in the median. Differences change slowly, so the EKFs step every few minutes, on averages.
"""

import math
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats, middle
from gateway.core.estimation import kalman
from gateway.core.estimation.averaging import Count
from gateway.core.estimation.block import Block
from gateway.core.estimation.bursts import Bursts, Described
from gateway.core.estimation.ffrls import Identifier
from gateway.core.estimation.kalman import SOC, Gaussian, Transition
from gateway.core.estimation.smoother import Points
from gateway.core.estimation.tuning import Tuning
from gateway.core.model import circuit
from gateway.core.model.cell import CellModel
from gateway.core.model.tables import CellTables, Circuit
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import CellProperties
from gateway.core.values.timing import LONGEST_PERIOD_S

FADE = 1  # log of the mean cell's capacity over this one's
BIAS = 2  # its voltage's lasting error, in its own sigmas
STATE_SIZE = 3

_SIGMA_POINTS = np.array([[0.0], [-1], [1]]) * 3**0.5
_UNSCENTED_WEIGHTS = np.array([4, 1, 1]) / 6
_LEAST_SIGMA = 0.003
_LEAST_SLOPE_V = 0.005
_OUTLIER_SIGMAS = 3.0
_BOUNDS = np.array([[0.9], [1.0], [30.0]])
# What is summed of each cell's readings:
_READINGS, _VOLTAGE, _TEMPERATURE, _MEAN_SOC, _CURRENT = range(5)
_LAGS = slice(_CURRENT, _CURRENT + 4)


class CellState(NamedTuple):
    known: Bools
    """The cells that have had a voltage."""
    difference: Gaussian
    ffrls: dict[str, Floats]
    """What FFRLS had learned when the EKFs last stepped."""
    sums: Floats
    """Of each cell's readings since then."""
    stepped: Count = Count()
    """The averager's total then."""
    mean_soc: float = np.nan
    temperature_c: Floats | None = None
    age_s: float = 0.0
    """For how long they have been running."""
    bursts: Bursts | None = None
    """FFRLS as it runs. This and the next follow from the rest, by `CellFilter.started`."""
    described: Described | None = None

    @classmethod
    def first(cls, cell_count: int, tuning: Tuning) -> "CellState":
        sigma = np.array([[tuning.cell_soc_sigma], [tuning.cell_capacity_sigma], [1]])
        difference = Gaussian.independent(np.zeros((STATE_SIZE, cell_count)), sigma)
        return cls(np.zeros(cell_count, bool), difference, {}, np.zeros((_LAGS.stop, cell_count)))

    @property
    def properties(self) -> CellProperties:
        assert self.described is not None
        return self.described.properties

    def doubted(self, tuning: Tuning) -> "CellState":
        """Each difference keeps its value, and is as open again as at first."""
        first = self.first(len(self.known), tuning).difference
        return self._replace(difference=first._replace(mean=self.difference.mean))


class MeanCell(NamedTuple):
    """At the end of a block."""

    soc: float
    hysteresis: float
    offset_c: float


class CellFilter:
    """It belongs to one model, and holds no state."""

    def __init__(
        self,
        tables: CellTables,
        pack: PackDescription,
        tuning: Tuning,
        identifier: type[Identifier],
    ) -> None:
        self.model = tables.model
        self.tables = tables
        self._pack = pack
        self._tuning = tuning
        self._identifier = identifier
        self._of_configured = _mid_r0_ohm(self.model) / _mid_r0_ohm(pack.model)

    def started(self, state: CellState, is_new_model: bool = False) -> CellState:
        """A new model has what the cells' resistances share, so FFRLS keeps only their ratios."""
        identifier = self._identifier(len(state.known), self.model.uncertainty, self._tuning)
        identifier.restore(state.ffrls)
        if is_new_model:
            identifier.centre(state.known)
        bursts = Bursts(identifier, self.model.capacity_ah, self._tuning)
        return self._described(state._replace(bursts=bursts), identifier)

    def step(
        self, state: CellState, points: Points, block: Block, mean: MeanCell
    ) -> tuple[CellState, Points]:
        """FFRLS takes the block step by step. The EKFs take its sums, and step if they are due."""
        assert state.bursts is not None and state.described is not None
        bursts = state.bursts.after(block, state.described, mean.offset_c)
        sums = self._summed(block, mean)
        if not block[0].sample.after_gap:
            sums += state.sums
        is_read = sums[_READINGS] > 0
        state = state._replace(known=state.known | is_read, sums=sums, bursts=bursts)
        averager = block[-1].averager
        since = averager.total.minus(state.stepped)
        if not (is_read.any() and self._is_due(state, since, is_read)):
            return state, points
        predicted, transition = self.predicted(state.difference, since, mean.soc - state.mean_soc)
        points = points.carried(state.difference, transition, predicted)
        seen_s = min(since.elapsed_s, averager.awake_s)
        state = state._replace(
            difference=self._corrected(state, bursts.identifier, predicted, seen_s, mean),
            sums=np.zeros(sums.shape),
            stepped=averager.total,
            mean_soc=mean.soc,
            temperature_c=block[-1].sample.temperature_c.copy(),
            age_s=state.age_s + seen_s,
        )
        return self._described(state, bursts.identifier), points

    def _summed(self, block: Block, mean: MeanCell) -> Floats:
        """The mean cell's SoC at each step is counted back from the block's end."""
        by_cell = np.array(
            [(s.voltage_v, s.temperature_c, s.current_a) for s, _ in block]
        ).swapaxes(0, 1)
        is_read = np.isfinite(by_cell[0])
        shared = np.array([(1.0, a.total.charge_as, *a.load.lags_a) for _, a in block]).T
        shared[1] = mean.soc + (shared[1, -1] - shared[1]) / 3600 / self.model.capacity_ah
        sums = np.empty((_LAGS.stop, is_read.shape[1]))
        sums[[_VOLTAGE, _TEMPERATURE, _CURRENT]] = np.where(is_read, by_cell, 0).sum(axis=1)
        sums[[_READINGS, _MEAN_SOC, *range(_CURRENT + 1, _LAGS.stop)]] = shared @ is_read
        return sums

    def _is_due(self, state: CellState, since: Count, is_read: Bools) -> bool:
        """They wait for a sweep of all cells."""
        tuning = self._tuning
        has_moved = abs(since.charge_as) > tuning.cell_step_soc * 3600 * self.model.capacity_ah
        if not (has_moved or since.elapsed_s >= min(state.age_s / 3, tuning.cell_step_s)):
            return False
        return since.elapsed_s >= LONGEST_PERIOD_S or bool(is_read[state.known].all())

    def predicted(
        self, before: Gaussian, since: Count, mean_gained: float
    ) -> tuple[Gaussian, Transition]:
        tuning = self._tuning
        gained = -since.charge_as / 3600 / self.model.capacity_ah
        if since.elapsed_s > 2 * tuning.cell_step_s + since.measured_s:
            # Out of sight, nothing was counted.
            gained = 0.0 if math.isnan(mean_gained) else mean_gained
        kept = math.exp(-abs(gained) - since.elapsed_s / tuning.cell_bias_s)
        variance = [
            [tuning.cell_soc_per_root_hour**2 * since.elapsed_s / 3600],
            [tuning.cell_fade_per_root_cycle**2 * abs(gained)],
            [1 - kept**2],
        ]
        coupling = np.zeros(before.mean.shape)
        coupling[FADE] = gained * np.exp(before.mean[FADE])
        transition = Transition(np.array([[1], [1], [kept]]), coupling)
        mean = before.mean * transition.decay
        mean[SOC] += coupling[FADE] - gained
        covariance = kalman.predict(before.covariance, transition, np.array(variance))
        return Gaussian(mean, covariance), transition

    def _corrected(
        self,
        state: CellState,
        identifier: Identifier,
        predicted: Gaussian,
        seen_s: float,
        mean_cell: MeanCell,
    ) -> Gaussian:
        tuning = self._tuning
        read = state.sums[_READINGS] > 0
        if np.count_nonzero(read) < 2:
            return predicted
        means = state.sums / np.maximum(state.sums[_READINGS], 1)
        lags_c = means[_LAGS] / self.model.capacity_ah
        soc = means[_MEAN_SOC] + predicted.mean[SOC]
        tabled, slope_v, curvature_v = self._linearised(soc, predicted, means[_TEMPERATURE])
        corrected = identifier.corrected(tabled)
        voltage = circuit.lagged_voltage(corrected, lags_c, mean_cell.hysteresis)
        fast_v = voltage.drops_v[0] + voltage.drops_v[1]
        slow_v = voltage.drops_v[2] + voltage.drops_v[3]
        # A cell whose R0 is off the others' probably has its slow resistances off too.
        change = identifier.resistance_change()
        polarisation = tuning.cell_polarisation_sigma**2 + ((change - middle(change)) / 2) ** 2
        jacobian = np.zeros(predicted.mean.shape)
        jacobian[SOC] = slope_v
        jacobian[BIAS] = np.sqrt(tuning.cell_bias_v**2 + polarisation * slow_v**2)
        innovation_v = means[_VOLTAGE] - voltage.total_v - jacobian[BIAS] * predicted.mean[BIAS]
        innovation_v = np.where(read, innovation_v - middle(innovation_v[read]), 0)
        noise_v2 = (
            tuning.cell_noise_v**2
            + self._pack.resolution_v**2 / 12
            + (curvature_v / 2) ** 2
            + (tabled.r0 * (lags_c[0] - middle(lags_c[0, read])) / 2) ** 2
            + (tuning.drop_share * fast_v) ** 2
        ) * max(tuning.cell_noise_s / max(seen_s, 1), 1)
        noise_v2[~read] = np.inf
        (mean, covariance), _ = kalman.update(
            predicted, jacobian, innovation_v, noise_v2, _OUTLIER_SIGMAS
        )
        mean[SOC] -= middle(mean[SOC, state.known])
        mean[FADE] -= middle(mean[FADE, state.known])
        bounded = np.minimum(np.maximum(mean, -_BOUNDS), _BOUNDS)
        return Gaussian(np.where(state.known, bounded, 0), covariance)

    def _linearised(
        self, soc: Floats, difference: Gaussian, temperature_c: Floats
    ) -> tuple[Circuit, Floats, Floats]:
        """The circuit, the secant through the SoC's sigma points, and the curve's bend from it."""
        sigma = np.maximum(np.sqrt(difference.covariance[SOC, SOC]), _LEAST_SIGMA)
        points = np.minimum(soc + _SIGMA_POINTS * sigma, np.maximum(soc + _LEAST_SIGMA, 1.01))
        tabled, (ocv_v, *_) = self.tables.around(points, temperature_c)
        slope_v = (ocv_v[2] - ocv_v[1]) / (points[2] - points[1])
        curvature_v = ocv_v[1] + slope_v * (points[0] - points[1]) - ocv_v[0]
        if "ukf" in self._pack.estimator.method:
            tabled = tabled._replace(ocv_v=_UNSCENTED_WEIGHTS @ ocv_v)
        return tabled, np.maximum(slope_v, _LEAST_SLOPE_V), curvature_v

    def _described(self, state: CellState, identifier: Identifier) -> CellState:
        """Looks the cells' circuits up anew, and notes what FFRLS has learned."""
        mean, covariance = state.difference
        soc = mean[SOC] + (0.5 if math.isnan(state.mean_soc) else state.mean_soc)
        temperature_c = state.temperature_c
        if temperature_c is None:
            temperature_c = np.full(len(soc), self._pack.assumed_c)
        tabled, slope_v, _ = self._linearised(soc, state.difference, temperature_c)
        properties = CellProperties(
            identifier.corrected(tabled),
            slope_v,
            (1 + identifier.resistance_change()) * self._of_configured,
            identifier.resistance_sigma() * self._of_configured,
            np.sqrt(covariance[FADE, FADE]) if len(soc) > 1 else np.zeros(1),
        )
        return state._replace(ffrls=identifier.state(), described=Described(tabled, properties))


def _mid_r0_ohm(model: CellModel) -> float:
    return float(np.interp(0.5, model.soc, model.at_25_c(model.r0_ohm)))
