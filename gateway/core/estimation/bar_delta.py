"""The bar-delta filter under one model. Each step counts; a block's end runs the filters."""

import math
from typing import NamedTuple

import numpy as np

from gateway.core.checks.model_fit import Misfit
from gateway.core.estimation import block, hindsight, interval_terms
from gateway.core.estimation.averaging import Averager
from gateway.core.estimation.block import Counted
from gateway.core.estimation.cell_filter import CellFilter, CellState, MeanCell
from gateway.core.estimation.composing import Composer
from gateway.core.estimation.ffrls import Identifier
from gateway.core.estimation.mean_filter import MeanFilter, MeanState, MeanStep, Top
from gateway.core.estimation.mean_states import LOG_FADE, OFFSET, SOC
from gateway.core.estimation.separation import Agreement
from gateway.core.estimation.state import FilterState, Hindsight
from gateway.core.estimation.tuning import Tuning
from gateway.core.model import chemistry
from gateway.core.model.prior import Prior
from gateway.core.model.tables import CellTables
from gateway.core.model.uncertain_model import UncertainModel
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Estimate, Smoothed
from gateway.core.values.interval import Interval
from gateway.core.values.sample import Sample

_REARMED_BELOW_SOC = 0.96
_SUSPECT_ODDS = 0.2


class Outcome(NamedTuple):
    """What happened in a step, beside the state."""

    ends_block: bool = False
    mean: MeanStep | None = None
    """If it completed an interval."""
    windows: tuple[Smoothed, ...] = ()
    revised: Smoothed | None = None


_ONLY_COUNTED = Outcome()


class BarDelta:
    """It holds no state: each method takes one and returns the next."""

    def __init__(
        self,
        pack: PackDescription,
        prior: Prior,
        model: UncertainModel,
        tuning: Tuning,
        identifier: type[Identifier],
    ) -> None:
        self.pack = pack
        self.prior = prior
        self.model = model
        self.tuning = tuning
        self._identifier = identifier
        # The median of many cells is finer than one cell's reading.
        self.mean_filter = MeanFilter(model, pack.resolution_v / pack.cell_count**0.25, tuning)
        self.composer = Composer(pack, prior, self.mean_filter)
        own = (curve for curve in model.curves if not curve.is_rival)
        self._first_cells_curve = 0 if all(map(model.curves[0].is_like, own)) else None
        self._cell_filters: dict[int | None, CellFilter] = {}

    def cell_filter(self, state: FilterState) -> CellFilter:
        """Until the chemistry is sure, its model is the stand-in that allows every voltage."""
        curve = state.cells_curve
        if curve not in self._cell_filters:
            tables = self.mean_filter.equations.tables
            if curve is None:
                tables = CellTables(self.pack.model)
            elif curve:
                family = self.prior.families[curve]
                tables = CellTables(chemistry.typical_cell(family, self.model.cell.capacity_ah))
            self._cell_filters[curve] = CellFilter(tables, self.pack, self.tuning, self._identifier)
        return self._cell_filters[curve]

    def first(self, time_s: float) -> FilterState:
        state = FilterState(
            time_s,
            Averager.first(self.model.cell.capacity_ah, self.tuning),
            self.mean_filter.first(self.pack.initial_soc),
            CellState.first(self.pack.cell_count, self.tuning),
            Hindsight.none(self.pack.cell_count),
        )
        return self.started(state)

    def started(self, state: FilterState, is_new_model: bool = False) -> FilterState:
        """Before any step from a state that was kept, or that another model made."""
        state = state._replace(
            setup=self.prior.setup, likeliest_curve=0, cells_curve=self._first_cells_curve
        )
        state = self._with_chemistry(state)
        return state._replace(cells=self.cell_filter(state).started(state.cells, is_new_model))

    def step(
        self, state: FilterState, time_s: float, sample: Sample, age_s: float = 0.0
    ) -> tuple[FilterState, Outcome]:
        """The count goes by the clock of the first cell, whose reading is `age_s` old."""
        capacity_ah = self.model.cell.capacity_ah
        r0_ohm = state.cells.properties.circuit.r0.item(0) / capacity_ah
        averager, interval = state.averager.add(
            time_s - age_s, sample, r0_ohm, capacity_ah, self.tuning
        )
        if sample.after_gap:
            state = self.with_block_ended(state)
        steps = (*state.block, Counted(sample, averager))
        state = state._replace(time_s=time_s, averager=averager, block=steps)
        outcome = _ONLY_COUNTED
        if interval is not None:
            state, outcome = self._after_interval(state, interval)
        elif len(steps) >= block.MOST_STEPS or sample.after_gap:
            outcome = Outcome(ends_block=True)
        if outcome.ends_block:
            state = self.with_block_ended(state)
        if state.mean.summary is not None and hindsight.is_point_due(state, self.pack.estimator):
            unread_as = age_s * averager.current_a
            state, windows = hindsight.marked(state, self.composer, unread_as)
            outcome = outcome._replace(windows=windows)
        return state, outcome

    def replayed(self, state: FilterState, time_s: float, sample: Sample) -> FilterState:
        """After a whole block in one sample. Without a voltage, only its time and charge pass."""
        if np.isfinite(sample.voltage_v).any():
            return self.with_block_ended(self.step(state, time_s, sample)[0])
        averager = state.averager.passed(sample, self.model.cell.capacity_ah, self.tuning)
        return state._replace(time_s=time_s, averager=averager)

    def with_block_ended(self, state: FilterState) -> FilterState:
        """FFRLS and the cells' filters take the open block."""
        summary = state.mean.summary
        if summary is None or not state.block:
            return state._replace(block=())
        soc = self.mean_filter.counted_soc(summary, state.block[-1].averager.pending)[0]
        mean = MeanCell(soc, state.mean.hysteresis, summary.mean.item(OFFSET))
        cells, points = self.cell_filter(state).step(
            state.cells, state.hindsight.cells, state.block, mean
        )
        return state._replace(
            cells=cells, hindsight=state.hindsight._replace(cells=points), block=()
        )

    def estimate(self, state: FilterState) -> Estimate:
        return self.composer.estimate(state, self.cell_filter(state).tables)

    def carried_over(self, state: FilterState, old_ah: float, mean: MeanState) -> FilterState:
        """A state from under a model of that capacity, going on under this one from `mean`."""
        points = state.hindsight.mean
        if state.mean.summary is not None and mean.summary is not None:
            ratio = old_ah / self.model.cell.capacity_ah
            points = hindsight.on_new_axis(points, state.mean.summary, mean.summary, ratio)
        if mean.summary is not None:
            now = Agreement(mean.summary, state.averager.closed)
            state = state._replace(separation=state.separation.on_new_axis(now))
        gaps = state.mean.gaps._replace(counted_soc=math.nan)  # It was on the old axis.
        state = state._replace(
            fit=state.fit._replace(stepped_soc=0.0),
            mean=state.mean._replace(hypotheses=mean.hypotheses, summary=mean.summary, gaps=gaps),
            hindsight=state.hindsight._replace(mean=points),
        )
        return self.started(state, is_new_model=True)

    def _after_interval(
        self, state: FilterState, interval: Interval[float]
    ) -> tuple[FilterState, Outcome]:
        before = state.mean
        top = Top(state.averager.lead_v, float(state.cells.difference.mean[SOC].max()))
        mean, step = self.mean_filter.step(before, interval, top)
        interval = step.interval
        points = state.hindsight.mean
        if before.summary is not None:
            points = points.carried(before.summary, step.transition, step.predicted)
        state = state._replace(
            mean=mean,
            hindsight=state.hindsight._replace(mean=points),
            is_full=bool(interval.full) or (state.is_full and interval.soc > _REARMED_BELOW_SOC),
        )
        state, step = self._separated(self._tested(state, step), step)
        if step.contradicted and not interval.gap_s:
            # The differences were read off the wrong part of the curve, or from false voltages.
            state = state._replace(cells=state.cells.doubted(self.tuning))
        cells_curve = state.cells_curve
        state = self._with_chemistry(state)
        if state.cells_curve != cells_curve:
            state = state._replace(cells=self.cell_filter(state).started(state.cells, True))
        has_charged = before.since_full_s == 0 and not interval.full
        if not hindsight.is_revision_due(state, has_charged):
            return state, Outcome(True, step)
        revised = hindsight.revised(state, self.composer)
        state = state._replace(hindsight=state.hindsight._replace(revised_s=state.time_s))
        return state, Outcome(True, step, revised=revised)

    def _tested(self, state: FilterState, step: MeanStep) -> FilterState:
        """After the tests of the model, and of a chemistry that was only guessed."""
        summary = state.mean.summary
        assert summary is not None
        capacity_ah = self.model.cell.capacity_ah
        rival_odds = self._rival_odds(state.mean)
        if self.composer.is_guessing:
            state = state._replace(
                choice=state.choice.after(step.interval, capacity_ah, rival_odds)
            )
        if interval_terms.is_blind(step.interval, capacity_ah):
            return state  # Without the current, a misfit is no fault of the model.
        misfit = Misfit(
            0.0 if state.mean.has_just_charged else step.misfit_sigmas,
            step.clipped_soc,
            step.contradicted,
            summary.mean.item(OFFSET),
            rival_odds,
            summary.mean.item(LOG_FADE),
            math.sqrt(summary.covariance.item(LOG_FADE, LOG_FADE, 0)),
        )
        return state._replace(fit=state.fit.after(step.interval, capacity_ah, misfit))

    def _separated(self, state: FilterState, step: MeanStep) -> tuple[FilterState, MeanStep]:
        """After the comparison with the count alone. A young model is wrong too often to judge."""
        assert state.mean.summary is not None
        now = Agreement(state.mean.summary, state.averager.closed)
        is_flat = self.model.curves[state.likeliest_curve].has_plateau
        interval = step.interval
        separation = state.separation.after(self.mean_filter, now, interval, is_flat)
        if self.composer.is_established(state):
            departed_odds = self.mean_filter.departed_odds(state.mean.hypotheses)
            is_suspect = departed_odds > _SUSPECT_ODDS or bool(state.fit.cause)
            capacity_ah = self.model.cell.capacity_ah
            separation, interval = separation.for_learner(interval, is_suspect, capacity_ah)
        return state._replace(separation=separation), step._replace(interval=interval)

    def _rival_odds(self, mean: MeanState) -> float:
        """Of the likeliest rival to the settings.

        A curve of no known kind can mimic any, so once the rival is ahead of that one, only the
        others count against it.
        """
        curves = self.model.curves
        if not curves[-1].is_rival:
            return 0.0
        odds = self.mean_filter.curve_odds(mean.hypotheses)
        rival = float(odds[len(self.prior.families) :].max())
        unknown = float(odds @ [curve.family == "other" for curve in curves])
        return rival / (1 - unknown) if rival > unknown else rival

    def _with_chemistry(self, state: FilterState) -> FilterState:
        """The cells' filters take the chemistry that the mean filter is sure of."""
        curves = self.model.curves
        if len(self.prior.families) < 2 or self.model.source != "library":
            return state
        odds = self.mean_filter.curve_odds(state.mean.hypotheses)
        likeliest = int(odds[: len(self.prior.families)].argmax())
        taken = state.cells_curve
        is_taken = taken is not None and curves[likeliest].is_like(curves[taken])
        if not is_taken and self.mean_filter.is_sure_of(likeliest, odds):
            taken = likeliest
        return state._replace(likeliest_curve=likeliest, cells_curve=taken)
