"""Samples in, estimates out, for many cells at once."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gateway.arrays import Bools, Floats
from gateway.cell.model import CellModel
from gateway.cell.tables import CellTables
from gateway.estimation import tuning
from gateway.estimation.dynamics import BRANCHES, OFFSET, SOC, capacity_share
from gateway.estimation.estimate import Estimate
from gateway.estimation.filter import CellFilter
from gateway.estimation.kalman import Belief
from gateway.estimation.options import Options
from gateway.estimation.priors import Priors, soc_and_fade
from gateway.estimation.smoother import Step
from gateway.estimation.start import Starter
from gateway.values.sample import Sample

_LOWEST = np.array([[-0.08, -np.inf, -np.inf, -np.inf, -1, -np.inf, -0.2, -0.7]]).T
_HIGHEST = np.array([[1.04, np.inf, np.inf, np.inf, 1, np.inf, 0.2, 4.0]]).T


class CellEstimator:
    """Starts each cell from its first voltage, filters it, and restarts one that goes wrong."""

    def __init__(self, model: CellModel, cell_count: int, options: Options) -> None:
        self.model, self._series = model, options.series
        tables = CellTables(model)
        self.filter = CellFilter(tables, cell_count, options)
        self.smooths = self.filter.method.optimal_gain
        self._priors = Priors(model.uncertainty, options.series, self.smooths)
        self._starter = Starter(tables, cell_count, options.initial_soc, self.smooths)
        self.belief = self._priors.belief(cell_count)
        self._started = np.zeros(cell_count, dtype=bool)
        self._unchecked = np.zeros(cell_count, dtype=bool)

    def step(self, sample: Sample) -> tuple[Estimate, Step]:
        """The new estimate, and the step as the smoother needs it."""
        read = np.isfinite(sample.voltage_v)
        rejected = contradicted = np.zeros_like(read)
        correction = None
        self._unchecked |= sample.after_gap
        newcomers = read & (self._unchecked | ~self._started)
        # A cell that goes non-finite is restarted below.
        with np.errstate(all="ignore"):
            belief, transition = self.filter.predict(self.belief, sample, self._started)
            if newcomers.any():
                belief, begun = self._starter.start(belief, sample, newcomers, self._started)
                contradicted = begun & self._started
                transition.diagonal[:, begun] = 0
                self.filter.begin(begun, belief.state)
                self.filter.identifier.restart(newcomers, belief.state[BRANCHES])
                self._started, self._unchecked = self._started | read, self._unchecked & ~read
            if read.any():
                belief, correction, rejected, misstarted = self.filter.correct(
                    belief, sample, newcomers
                )
                self._unchecked |= misstarted
            belief, diverged = within_limits(belief), non_finite(belief)
        if diverged.any():
            belief = self._forget(belief, diverged)
        self.belief = _share_offset(belief, self._started) if self._series else belief
        step = Step(
            transition,
            correction if self.smooths else None,
            np.where(self._started, self.belief.state[SOC], np.nan),
            self.belief.covariance[SOC].copy(),
        )
        return self._estimate(rejected, contradicted, diverged), step

    def estimate(self) -> Estimate:
        """As it stands, without a step."""
        return self._estimate(*np.zeros((3, len(self._started)), dtype=bool))

    def _estimate(self, rejected: Bools, contradicted: Bools, diverged: Bools) -> Estimate:
        identifier = self.filter.identifier
        change = identifier.resistance_change()
        adjoint = self._priors.adjoint(self.belief, change, self._started)
        (soc, fade), (soc_variance, fade_variance) = soc_and_fade(self.belief, adjoint)
        soc, soc_sigma = self.published(np.where(self._started, soc, np.nan), soc_variance)
        capacity, capacity_sigma = capacity_share(fade, fade_variance)
        return Estimate(
            model=self.model,
            known=self._started,
            soc=soc,
            soc_sigma=soc_sigma,
            capacity_ah=self.model.capacity_ah * capacity,
            capacity_sigma_ah=self.model.capacity_ah * capacity_sigma,
            adjoint=adjoint,
            belief=self.belief,
            circuit=self.filter.circuit,
            direction=self.filter.direction,
            slope_v=self.filter.slope_v,
            resistance_change=change,
            resistance_sigma=identifier.resistance_sigma(),
            capacity_prior_sigma=self._priors.fade_sigma if self.smooths else 0.0,
            rated_ah=self.model.capacity_ah,
            rejected=rejected,
            contradicted=contradicted,
            diverged=diverged,
        )

    def published(self, soc: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The SoC within 0 and 1, and its sigma with the error that no filter can see."""
        soc = soc.clip(0, 1)
        floor = tuning.PACK_SOC_SIGMA_FLOOR if self._series else tuning.SOC_SIGMA_FLOOR
        hidden = floor**2 + 4 * self.model.uncertainty.soc**2 * soc * (1 - soc)
        return soc, np.sqrt(variance.clip(0, 0.25) + hidden)

    def _forget(self, belief: Belief, cells: Bools) -> Belief:
        self._started = self._started & ~cells
        self.filter.forget(cells)
        first = self._priors.belief(len(cells))
        return Belief(*(np.where(cells, *pair) for pair in zip(first, belief, strict=True)))

    def save(self) -> dict[str, NDArray[Any]]:
        arrays = {"direction": self.filter.direction, "started": self._started}
        return self.belief._asdict() | arrays | self.filter.identifier.learned()

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Each SoC stands only if the next voltage agrees with it."""
        self.belief = Belief(arrays["state"], arrays["covariance"])
        self._started = arrays["started"]
        self.filter.restore(arrays, self.belief.state)
        self._starter.ignore_told_soc(self._started)
        self._unchecked[:] = True


def within_limits(belief: Belief) -> Belief:
    return Belief(belief.state.clip(_LOWEST, _HIGHEST), belief.covariance)


def non_finite(belief: Belief) -> Bools:
    total = belief.state.sum(axis=0) + belief.covariance.sum(axis=(0, 1))
    return np.asarray(~np.isfinite(total + np.log(belief.covariance[SOC, SOC])))


def _share_offset(belief: Belief, cells: Bools) -> Belief:
    """Moves every cell to the string's common offset.

    The variances stay: cells share their model's errors, so many know little more than one.
    """
    state, covariance = belief
    weight = cells / covariance[OFFSET, OFFSET]
    if not (total := weight.sum()):
        return belief
    apart = weight @ state[OFFSET] / total - state[OFFSET]
    return Belief(state + covariance[OFFSET] * (apart / covariance[OFFSET, OFFSET]), covariance)
