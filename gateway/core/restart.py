"""The pipeline's state over a restart: what is kept of it, and how it goes on."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from gateway.core import pipeline
from gateway.core.alignment.aligner import Aligner
from gateway.core.arrays import Floats
from gateway.core.checks.screens.screen import LastingFaults, Screen
from gateway.core.estimation import restart
from gateway.core.estimation.cell_filter import CellState
from gateway.core.estimation.models import Models
from gateway.core.estimation.pack import PackEstimator
from gateway.core.estimation.restart import EarlierStates, KeptEstimator
from gateway.core.estimation.single_cells import KeptCells
from gateway.core.learning.history import NO_INTERVALS
from gateway.core.learning.scheduler import FitScheduler, Progress
from gateway.core.model.uncertain_model import UncertainModel
from gateway.core.monitor.meter import Meter
from gateway.core.monitor.monitor import KeptMonitor, Monitor
from gateway.core.pipeline import Model, State
from gateway.core.values.part import branched


class Kept(NamedTuple):
    """What a checkpoint holds. It has one of the two estimators."""

    monitor: KeptMonitor
    estimator: KeptEstimator | None = None
    single_cells: KeptCells | None = None
    progress: Progress | None = None
    faults: LastingFaults | None = None
    dead_band_a: float = 0.0
    found_series: int = 0
    """The number of cells, where the decoder has found it on the bus."""


class Learned(NamedTuple):
    """What is stored of a pack beside its checkpoint."""

    intervals: Floats = NO_INTERVALS
    model: tuple[UncertainModel, str] | None = None
    """With a description of the prior that it was learned from."""


def kept(state: State) -> Kept:
    common = Kept(
        state.monitor.kept,
        progress=state.scheduler.progress,
        faults=state.screen.lasting_faults,
        dead_band_a=state.aligner.dead_band_a,
    )
    if isinstance(state.estimator, PackEstimator):
        return common._replace(estimator=restart.kept(state.estimator))
    return common._replace(single_cells=state.estimator.kept())


def kept_earlier(state: State) -> EarlierStates | None:
    estimator = state.estimator
    return restart.kept_earlier(estimator) if isinstance(estimator, PackEstimator) else None


def suits(model: Model, stored: Kept) -> bool:
    """False if it was made by another method, or under another number of cells."""
    if model.single_cells:
        return stored.single_cells is not None
    return stored.estimator is not None and restart.suits(model.pack, stored.estimator)


def seen_by_other_sensors(model: Model, newer: Kept, own: Kept | None) -> Kept:
    """The battery as `newer` knows it, with the cells as this pack's own checkpoint does."""
    assert newer.estimator is not None
    cells = CellState.first(model.pack.cell_count, model.tuning)
    cells = cells._replace(known=model.pack.sure_cells)
    if own and own.estimator:
        cells = own.estimator.filters.cells
    own = own or Kept(KeptMonitor(Meter()))
    return own._replace(
        monitor=own.monitor._replace(meter=newer.monitor.meter, voltages=None),
        estimator=newer.estimator.of_mean_cell(cells),
        progress=newer.progress,
    )


def resumed(
    model: Model,
    learned: Learned,
    stored: Kept | None = None,
    away_s: float = 0.0,
    earlier: EarlierStates | None = None,
) -> State:
    """A checkpoint that does not suit the config is dropped, and its journal teaches nothing."""
    pack = model.pack
    is_dropped = stored is not None and not suits(model, stored)
    stored = None if is_dropped else stored
    state = pipeline.first(model)
    if isinstance(state.estimator, PackEstimator):
        models = state.estimator.models
        state.estimator = _estimator(models, learned, stored, earlier, away_s)
        progress = Progress(teaching=0) if is_dropped else stored and stored.progress
        state.scheduler = _scheduler(state.estimator, learned, progress)
    elif model.single_cells and stored:
        state.estimator = model.single_cells(pack, stored.single_cells, away_s)
    if stored:
        state.screen = Screen(pack, stored.faults)
        state.aligner = Aligner(pack, stored.dead_band_a, state.estimator.estimate.known)
        state.monitor = Monitor(pack, stored.monitor, away_s)
    return state


def with_counters(state: State, meter: Meter, next_seq: Mapping[str, int]) -> State:
    """The totals and `seq` belong to the topics, and go on even if the pack is another."""
    monitor = branched(state.monitor)
    monitor.meter = monitor.meter.with_totals_of(meter)
    monitor.next_seq = Counter(next_seq)
    return replace(state, monitor=monitor)


def with_time_away(state: State, away_s: float) -> State:
    """Time away that `resumed` did not know of."""
    state = branched(state)
    state.estimator.add_time_away(away_s)
    state.monitor.meter.add_time(away_s)
    return state


def _estimator(
    models: Models,
    learned: Learned,
    stored: Kept | None,
    earlier: EarlierStates | None,
    away_s: float,
) -> PackEstimator:
    own = stored.estimator if stored else None
    under = restart.filter_for(models, own, learned.model if models.pack.estimator.learn else None)
    return restart.resumed(models, under, own, earlier, away_s)


def _scheduler(
    estimator: PackEstimator, learned: Learned, progress: Progress | None
) -> FitScheduler:
    mean = estimator.estimate.mean
    assert mean is not None
    # Voltages that were taken for another chemistry, or divided wrongly, teach nothing.
    if learned.model and not mean.prior.shares_readings_with(*learned.model):
        progress = Progress(teaching=0)
    return FitScheduler.resumed(learned.intervals, progress, mean, estimator.models.tuning)
