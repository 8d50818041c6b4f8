"""A string's samples in, estimates out. The tracker leads, and each cell's filter finds its place.

A model's error is the same for every cell, so a hundred filters know no more of it than one. The
tracker therefore sets the median cell's SoC and capacity, and the offset. Each cell's own filter
sees only how its voltage differs from the median cell's.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gateway.arrays import Bools, Floats, middle
from gateway.cell.model import CellModel
from gateway.cell.prior import Prior
from gateway.cell.tables import CellTables
from gateway.cell.uncertain_model import UncertainModel
from gateway.estimation import tuning
from gateway.estimation.dynamics import (
    BRANCHES,
    FADE,
    OFFSET,
    SOC,
    STATE_SIZE,
    Transition,
    capacity_share,
)
from gateway.estimation.estimate import Estimate
from gateway.estimation.estimator import non_finite, within_limits
from gateway.estimation.filter import CellFilter, Corrected
from gateway.estimation.kalman import Belief, times
from gateway.estimation.options import Options
from gateway.estimation.priors import Adjoint, Priors
from gateway.estimation.smoother import Step
from gateway.estimation.tracking.bank import Bank
from gateway.estimation.tracking.lead import Lead, Leader
from gateway.estimation.tracking.revision import Revision
from gateway.estimation.tracking.tracker import Shared
from gateway.values.interval import Interval
from gateway.values.sample import Sample

# How a cell may differ from the median cell at first.
_FIRST_SIGMA = np.array(
    [tuning.CELL_SOC_SIGMA, 0.01, 0.01, 0.01, 0.05, 1, 1e-5, tuning.CELL_CAPACITY_SIGMA]
)


class StringEstimator:
    def __init__(self, prior: Prior, cell_count: int, options: Options) -> None:
        self._configured, self._options = prior.knowledge.model, options
        self._leader = Leader(prior, options.initial_soc, options.resolution_v / cell_count**0.25)
        self._lead = self._leader.lead()
        self._filter = self._filter_for(self._lead.model, cell_count)
        self.belief = _first_belief(cell_count)
        self._started, self._interrupted = np.zeros((2, cell_count), dtype=bool)

    def _filter_for(self, model: CellModel, cell_count: int) -> CellFilter:
        """Cells differ from each other far less than from a model."""
        level = np.ones_like(model.r0_ohm)
        apart = replace(
            model.uncertainty,
            bias_v=tuning.CELL_BIAS_V * level,
            noise_v=tuning.CELL_NOISE_V * level,
            bias_span=tuning.CELL_BIAS_SPAN,
            polarisation=tuning.CELL_POLARISATION_SIGMA,
        )
        self._model, self._resistance_share = (
            model,
            _mid_r0_ohm(model) / _mid_r0_ohm(self._configured),
        )
        return CellFilter(CellTables(replace(model, uncertainty=apart)), cell_count, self._options)

    def step(self, sample: Sample, time_s: float = math.nan) -> tuple[Estimate, Step]:
        read = np.isfinite(sample.voltage_v)
        self._interrupted = self._interrupted | sample.after_gap
        with np.errstate(all="ignore"):
            (belief, correction, rejected, misstarted), transition = self._filtered(sample, read)
            belief, diverged = within_limits(belief), non_finite(belief)
        self._interrupted |= misstarted
        if rejected.any():
            sample = sample._replace(voltage_v=np.where(rejected, np.nan, sample.voltage_v))
            rejected &= rejected.sum() <= tuning.MOST_SPIKES_AT_ONCE
        r0_ohm = self._filter.circuit.r0.item(0) / self._model.capacity_ah
        lead = self._leader.step(time_s, sample, r0_ohm)
        if (begun := (read & ~self._started) | diverged).any():
            belief = self._begin(belief, begun, diverged)
            transition = transition or Transition.none(len(begun))
            transition.diagonal[:, begun] = 0
        self._follow(belief, lead)
        soc = np.where(self._started, self.belief.state[SOC], np.nan)
        step = Step(transition, correction, soc, self.belief.covariance[SOC].copy())
        return self._estimate(rejected, diverged), step

    def _filtered(self, sample: Sample, read: Bools) -> tuple[Corrected, Transition | None]:
        """There is no transition in a step that coasts."""
        started, cells = self._started, self._filter
        is_steady = not np.where(started, self._interrupted, read).any()
        if is_steady and cells.may_coast(sample, started):
            return cells.coast(self.belief, sample, started), None
        # Charge that nobody measured went through all cells alike.
        alike = sample._replace(unseen_variance_as2=0 * sample.unseen_variance_as2)
        belief, transition = cells.predict(self.belief, alike, started)
        if not (running := read & started).any():
            return Corrected(belief, None, running, running), transition
        newcomers, self._interrupted = running & self._interrupted, self._interrupted & ~running
        if newcomers.any():
            cells.identifier.restart(newcomers, belief.state[BRANCHES])
        sample = sample._replace(voltage_v=np.where(running, sample.voltage_v, np.nan))
        return cells.correct(belief, sample, newcomers, started), transition

    def _begin(self, belief: Belief, cells: Bools, diverged: Bools) -> Belief:
        """As the median cell."""
        first, others = _first_belief(len(cells)), self._started & ~cells
        if others.any():
            first.state[:] = np.median(belief.state[:, others], axis=1, keepdims=True)
        if diverged.any():
            self._filter.forget(diverged)
        self._started, self._interrupted = self._started | cells, self._interrupted | cells
        return Belief(*(np.where(cells, *pair) for pair in zip(first, belief, strict=True)))

    def _follow(self, belief: Belief, lead: Lead) -> None:
        """Moves all cells alike, so that their median is the lead's."""
        self._lead = lead
        if lead.model is not self._model:
            self._change_model(lead.model)
        if lead.shared is not None and self._started.any():
            (soc, log_fade, offset_c), state = lead.shared.mean.tolist(), belief.state.copy()
            moved = soc - middle(state[SOC, self._started])
            state[SOC] += moved
            state[FADE] = (1 + state[FADE]) * math.exp(log_fade) / (
                1 + middle(state[FADE, self._started])
            ) - 1
            state[OFFSET] = offset_c
            if abs(moved) > tuning.LEAST_SOC_JUMP:
                self._interrupted = self._started.copy()
            belief = Belief(state, belief.covariance)
        self.belief = belief

    def _change_model(self, model: CellModel) -> None:
        """FFRLS keeps how the cells differ; what they share is now in the model."""
        learned = self._filter.identifier.learned()
        self._filter = self._filter_for(model, len(self._started))
        self._filter.identifier.take_over(learned, self._started)
        self._interrupted = self._started.copy()

    def adopt(
        self, knowledge: UncertainModel, bank: Bank | None, rows_since: list[Interval[float]]
    ) -> None:
        self._leader.adopt(knowledge, bank, rows_since)
        self._follow(self.belief, self._leader.lead())

    def distrust(self, since_s: float) -> None:
        self._leader.start_afresh(since_s)
        self._filter.forget(self._started)
        self.belief = _first_belief(len(self._started))
        self._interrupted = self._started.copy()
        self._follow(self.belief, self._leader.lead())

    def revise(self) -> Revision | None:
        return self._leader.revise()

    def estimate(self) -> Estimate:
        """As it stands, without a step."""
        return self._estimate(*np.zeros((2, len(self._started)), dtype=bool))

    def _estimate(self, rejected: Bools, diverged: Bools) -> Estimate:
        (state, covariance), lead, count = self.belief, self._lead, len(self._started)
        soc, soc_sigma = self.published(
            np.where(self._started, state[SOC], np.nan), covariance[SOC, SOC]
        )
        capacity, _ = capacity_share(state[FADE], covariance[FADE, FADE])
        identifier = self._filter.identifier
        return Estimate(
            model=self._model,
            known=self._started,
            soc=soc,
            soc_sigma=soc_sigma,
            capacity_ah=self._model.capacity_ah * capacity,
            capacity_sigma_ah=self._model.capacity_ah * capacity * lead.capacity_sigma,
            adjoint=Adjoint(np.zeros((2, count)), np.zeros((2, 2, count))),
            belief=self.belief,
            circuit=self._filter.circuit,
            direction=self._filter.direction,
            slope_v=self._filter.slope_v,
            resistance_change=(1 + identifier.resistance_change()) * self._resistance_share - 1,
            resistance_sigma=identifier.resistance_sigma() * self._resistance_share,
            capacity_prior_sigma=tuning.CELL_CAPACITY_SIGMA,
            rated_ah=self._configured.capacity_ah,
            rejected=rejected,
            contradicted=self._started & lead.contradicted,
            diverged=diverged,
            lead=lead,
        )

    def published(self, soc: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The SoC within 0 and 1. Its sigma is the lead's, or more for a cell in doubt."""
        soc, lead = soc.clip(0, 1), self._lead
        if lead.shared is None:
            return soc, soc
        own = np.maximum(variance - middle(self.belief.covariance[SOC, SOC, self._started]), 0)
        total = lead.shared.covariance[0, 0] + lead.knowledge.hidden_variance(soc) + own
        return soc, np.sqrt(np.minimum(total, 0.25))

    def save(self) -> dict[str, NDArray[Any]]:
        arrays = {"direction": self._filter.direction, "started": self._started}
        return (
            self.belief._asdict() | arrays | self._filter.identifier.learned() | self._leader.save()
        )

    def restore(self, arrays: Mapping[str, Floats]) -> None:
        self._started, belief = (
            arrays["started"].astype(bool),
            Belief(arrays["state"], arrays["covariance"]),
        )
        is_old = "tracker_rows" not in arrays
        if is_old:
            belief = _as_published(belief, self._configured, arrays)
        self._leader.restore(arrays, _median_cell(belief, self._started))
        if is_old:
            # Without a tracker, each cell's covariance also held what they share.
            belief = Belief(belief.state, _first_belief(len(self._started)).covariance)
        self._follow(belief, self._leader.lead())
        self._filter.restore(arrays, self.belief.state)
        self._interrupted = self._started.copy()


def _first_belief(cell_count: int) -> Belief:
    covariance = np.repeat(np.diag(_FIRST_SIGMA**2)[..., None], cell_count, axis=2)
    return Belief(np.zeros((STATE_SIZE, cell_count)), covariance)


def _as_published(belief: Belief, model: CellModel, arrays: Mapping[str, Floats]) -> Belief:
    """Filters without a tracker publish a mix of wide and narrow priors, and save the wide one."""
    change = arrays.get("ffrls_theta", 0 * belief.state)[0]
    adjoint = Priors(model.uncertainty, series=True, learns=True).adjoint(
        belief, change, arrays["started"] > 0
    )
    coupling = belief.covariance[:, OFFSET:]
    narrowed = np.einsum("ijn,jkn,lkn->iln", coupling, adjoint.spread, coupling)
    covariance = belief.covariance - narrowed
    covariance[SOC, SOC] += model.uncertainty.soc**2
    return Belief(belief.state + times(coupling, adjoint.mean), covariance)


def _median_cell(belief: Belief, cells: Bools) -> Shared | None:
    if not cells.any():
        return None
    states = [SOC, FADE, OFFSET]
    soc, fade, offset_c = np.median(belief.state[states][:, cells], axis=1)
    variance = np.median(belief.covariance[states, states][:, cells], axis=1)
    return Shared(np.array([soc, math.log1p(fade), offset_c]), np.diag(variance))


def _mid_r0_ohm(model: CellModel) -> float:
    return float(np.interp(0.5, model.soc, model.at_25_c(model.r0_ohm)))
