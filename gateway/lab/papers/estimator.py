"""Samples in, estimates out, for many single cells at once, each with the papers' filter."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gateway.core.arrays import Bools, Floats
from gateway.core.checks.sensors import SensorChecks, restart_findings
from gateway.core.estimation.kalman import SOC, Gaussian, times
from gateway.core.estimation.single_cells import KeptCells, SingleCells
from gateway.core.estimation.smoother import FilterStep
from gateway.core.model.cell import CellModel, Uncertainty
from gateway.core.model.tables import CellTables
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import CellProperties, Estimate, Step
from gateway.core.values.part import Part, branched
from gateway.core.values.sample import Sample
from gateway.core.values.snapshot import Snapshot
from gateway.lab.papers.dynamics import (
    BRANCHES,
    HYSTERESIS,
    OFFSET,
    Options,
    capacity_share,
)
from gateway.lab.papers.filter import SingleCellFilter
from gateway.lab.papers.start import Adjoint, Priors, Starter, soc_and_fade

_LOWEST = np.array([[-0.08, -np.inf, -np.inf, -np.inf, -1, -np.inf, -0.2, -0.7]]).T
_HIGHEST = np.array([[1.04, np.inf, np.inf, np.inf, 1, np.inf, 0.2, 4.0]]).T


class CellStep(NamedTuple):
    estimate: Estimate
    for_smoother: FilterStep
    adjoint: Adjoint
    """What the estimate knows beyond the filter's own state. A smoother's pass begins from it."""
    rejected: Bools
    """This step's voltage was refused as a spike."""
    contradicted: Bools
    """The voltage contradicted the SoC held, which was dropped."""
    diverged: Bools
    """The filter went non-finite, and was restarted."""


class CellEstimator(Part):
    """Starts each cell from its first voltage, filters it, and restarts one that goes wrong."""

    def __init__(self, model: CellModel, cell_count: int, options: Options) -> None:
        self.model = model
        self._series = options.series
        self._tuning = options.tuning
        tables = CellTables(model)
        self._tables = tables
        self.filter = SingleCellFilter(tables, cell_count, options)
        self.smooths = self.filter.method.optimal_gain
        self._priors = Priors(model.uncertainty, options, self.smooths)
        self._starter = Starter(tables, cell_count, options, self.smooths)
        self.belief = self._priors.belief(cell_count)
        self._started = np.zeros(cell_count, dtype=bool)
        self._unchecked = np.zeros(cell_count, dtype=bool)

    def step(self, sample: Sample) -> CellStep:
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
                transition.decay[:, begun] = 0
                self.filter.begin(begun, belief.mean)
                self.filter.identifier.restart(newcomers, belief.mean[BRANCHES])
                self._started = self._started | read
                self._unchecked = self._unchecked & ~read
            if read.any():
                belief, correction, rejected, misstarted = self.filter.correct(
                    belief, sample, newcomers
                )
                self._unchecked |= misstarted
            belief, diverged = _within_limits(belief), _non_finite(belief)
        if diverged.any():
            belief = self._forget(belief, diverged)
        self.belief = _share_offset(belief, self._started) if self._series else belief
        step = FilterStep(
            transition,
            correction if self.smooths else None,
            np.where(self._started, self.belief.mean[SOC], np.nan),
            self.belief.covariance[SOC].copy(),
        )
        estimate, adjoint = self.estimate()
        return CellStep(estimate, step, adjoint, rejected, contradicted, diverged)

    def estimate(self) -> tuple[Estimate, Adjoint]:
        """As it stands, without a step."""
        identifier = self.filter.identifier
        state = self.belief.mean
        circuit = self.filter.circuit
        change = identifier.resistance_change()
        first = int(self._started.argmax())
        adjoint = self._priors.adjoint(self.belief, change, self._started)
        (soc, fade), (soc_variance, fade_variance) = soc_and_fade(self.belief, adjoint)
        soc, soc_sigma = self.published(np.where(self._started, soc, np.nan), soc_variance)
        capacity, capacity_sigma = capacity_share(fade, fade_variance)
        return Estimate(
            tables=self._tables,
            known=self._started,
            soc=soc,
            soc_sigma=soc_sigma,
            capacity_ah=self.model.capacity_ah * capacity,
            capacity_sigma_ah=self.model.capacity_ah * capacity_sigma,
            offset_a=state.item(OFFSET, first) * self.model.capacity_ah,
            properties=CellProperties(
                circuit,
                self.filter.slope_v,
                1 + change,
                identifier.resistance_sigma(),
                np.full_like(soc, np.inf),
            ),
            lags_c=state[[BRANCHES.start, *range(BRANCHES.start, BRANCHES.stop)], first],
            hysteresis=state.item(HYSTERESIS, first),
        ), adjoint

    def published(self, soc: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The SoC within 0 and 1, and its sigma with the error that no filter can see."""
        soc = soc.clip(0, 1)
        tuning = self._tuning
        floor = tuning.pack_soc_sigma_floor if self._series else tuning.soc_sigma_floor
        hidden = floor**2 + 4 * self.model.uncertainty.soc**2 * soc * (1 - soc)
        return soc, np.sqrt(variance.clip(0, 0.25) + hidden)

    def _forget(self, belief: Gaussian, cells: Bools) -> Gaussian:
        self._started = self._started & ~cells
        self.filter.forget(cells)
        first = self._priors.belief(len(cells))
        return Gaussian(*(np.where(cells, *pair) for pair in zip(first, belief, strict=True)))

    def arrays(self) -> dict[str, NDArray[Any]]:
        arrays = {"direction": self.filter.direction, "started": self._started}
        belief = {"state": self.belief.mean, "covariance": self.belief.covariance}
        return belief | arrays | self.filter.identifier.state()

    def go_on_from(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Each SoC stands only if the next voltage agrees with it."""
        self.belief = Gaussian(arrays["state"], arrays["covariance"])
        self._started = arrays["started"].astype(bool)
        self.filter.restore(arrays, self.belief.mean)
        self._starter.ignore_told_soc(self._started)
        self._unchecked[:] = True


class FixedGainPack(SingleCells):
    """A pack under one of the methods of fixed gain."""

    def __init__(self, pack: PackDescription, kept: KeptCells | None, away_s: float) -> None:
        settings = pack.estimator
        options = Options(
            settings.method, settings.ffrls, pack.initial_soc, True, pack.resolution_v
        )
        self._pack = pack
        self._checks = branched(kept.checks) if kept and kept.checks else SensorChecks()
        self._cells = CellEstimator(pack.model, pack.cell_count, options)
        self.estimate = self._cells.estimate()[0]
        if kept:
            self._cells.go_on_from(branched(kept.arrays))
            self.add_time_away(away_s)

    def take(self, snapshot: Snapshot) -> Step:
        snapshot, _, findings, _ = self._checks.run(self._pack, snapshot, self.estimate)
        self.estimate, _, _, rejected, contradicted, diverged = self._cells.step(snapshot.sample)
        findings += self._pack.count_refused(snapshot.time_s, rejected, "spike")
        findings += restart_findings(contradicted, diverged)
        return Step(snapshot.without_cells(rejected, rejected), self.estimate, findings)

    def kept(self) -> KeptCells:
        return KeptCells(self._cells.arrays(), self._checks)

    def add_time_away(self, away_s: float) -> None:
        self.estimate = self._cells.step(Sample.asleep(self._pack.cell_count, away_s)).estimate


def as_published(arrays: Mapping[str, Floats], uncertainty: Uncertainty) -> Gaussian:
    """The mix of wide and narrow priors that a pack's stored filters, which are wide, stand for."""
    belief = Gaussian(arrays["state"], arrays["covariance"])
    priors = Priors(uncertainty, Options(series=True), learns=True)
    change = arrays.get("ffrls_theta", 0 * belief.mean)[0]
    adjoint = priors.adjoint(belief, change, arrays["started"] > 0)
    coupling = belief.covariance[:, OFFSET:]
    narrowed = np.einsum("ijn,jkn,lkn->iln", coupling, adjoint.spread, coupling)
    covariance = belief.covariance - narrowed
    covariance[SOC, SOC] += uncertainty.soc**2
    return Gaussian(belief.mean + times(coupling, adjoint.mean), covariance)


def _within_limits(belief: Gaussian) -> Gaussian:
    return Gaussian(belief.mean.clip(_LOWEST, _HIGHEST), belief.covariance)


def _non_finite(belief: Gaussian) -> Bools:
    total = belief.mean.sum(axis=0) + belief.covariance.sum(axis=(0, 1))
    return np.asarray(~np.isfinite(total + np.log(belief.covariance[SOC, SOC])))


def _share_offset(belief: Gaussian, cells: Bools) -> Gaussian:
    """Moves every cell to the string's common offset.

    The variances stay: cells share their model's errors, so many know little more than one.
    """
    state, covariance = belief
    weight = cells / covariance[OFFSET, OFFSET]
    if not (total := weight.sum()):
        return belief
    apart = weight @ state[OFFSET] / total - state[OFFSET]
    return Gaussian(state + covariance[OFFSET] * (apart / covariance[OFFSET, OFFSET]), covariance)
