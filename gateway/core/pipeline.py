"""The way through the gateway for one pack: one state, and one function that steps it.

Readings -screen-> Readings -align-> Snapshots -estimate-> Steps -monitor-> Reports
                                                           Steps -learn-> a better cell model

Nothing here changes the state that it is given, reads a clock or does I/O. The result does not
depend on where one batch of readings ends and the next begins.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from gateway.core.alignment.aligner import Aligner
from gateway.core.checks.screens.screen import Screen
from gateway.core.estimation.ffrls import Identifier
from gateway.core.estimation.pack import PackEstimator
from gateway.core.estimation.single_cells import SingleCells
from gateway.core.estimation.tuning import Tuning
from gateway.core.learning.history import NO_NEWS, News
from gateway.core.learning.request import Worker
from gateway.core.learning.scheduler import Adoption, FitScheduler, verdict_on
from gateway.core.monitor.monitor import Monitor
from gateway.core.monitor.payloads import Report
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Step
from gateway.core.values.findings import Finding
from gateway.core.values.part import Part, branched
from gateway.core.values.readings import Readings
from gateway.core.values.snapshot import Snapshot


class Model(NamedTuple):
    """All that stays the same from step to step."""

    pack: PackDescription
    tuning: Tuning = Tuning()
    worker: Worker | None = None
    """Without one, nothing is learned."""
    identifier: type[Identifier] | None = None
    """For another FFRLS than the default."""
    single_cells: "type[SingleCells] | None" = None
    """For one of the papers' methods in place of bar-delta filtering."""


@dataclass
class State(Part):
    screen: Screen
    aligner: Aligner
    estimator: PackEstimator | SingleCells
    scheduler: FitScheduler
    monitor: Monitor


class Outputs(NamedTuple):
    reports: list[Report]
    steps: Sequence[Step] = ()
    journal: News = NO_NEWS


def first(model: Model) -> State:
    pack = model.pack
    estimator: PackEstimator | SingleCells
    if model.single_cells:
        estimator = model.single_cells(pack, None, 0.0)
    else:
        estimator = PackEstimator.first(pack, model.tuning, model.identifier)
    scheduler = FitScheduler(pack.model.capacity_ah, model.tuning)
    return State(Screen(pack), Aligner(pack), estimator, scheduler, Monitor(pack))


def step(
    model: Model,
    state: State,
    readings: Readings,
    findings: Sequence[Finding] = (),
    wall_offset_s: float = 0.0,
) -> tuple[State, Outputs]:
    """`wall_offset_s` turns the readings' time into Unix time. Only the labels depend on it."""
    state = branched(state)
    readings, refusals = state.screen.screen(readings)
    steps = [_estimated(model, state, snapshot) for snapshot in state.aligner.align(readings)]
    reports = state.monitor.report(steps, [*findings, *refusals], wall_offset_s)
    return state, Outputs(reports, steps, state.scheduler.history.take_news())


def finish(
    model: Model, state: State, findings: Sequence[Finding] = (), wall_offset_s: float = 0.0
) -> tuple[State, Outputs]:
    """A last step, with every topic and the unfinished smoothing window."""
    state = branched(state)
    snapshot = state.aligner.finish()
    if snapshot is None:
        return state, Outputs([])
    steps = [state.estimator.finished(_estimated(model, state, snapshot))]
    reports = state.monitor.report(steps, findings, wall_offset_s, is_last=True)
    return state, Outputs(reports, steps, state.scheduler.history.take_news())


def tell(
    state: State, now_s: float, findings: Sequence[Finding], wall_offset_s: float = 0.0
) -> tuple[State, Outputs]:
    """Reports at once what the driver has noticed itself, such as a full disk."""
    state = replace(state, monitor=branched(state.monitor))
    return state, Outputs(state.monitor.tell(now_s, findings, wall_offset_s))


def _estimated(model: Model, state: State, snapshot: Snapshot) -> Step:
    estimator = state.estimator
    estimated = estimator.take(snapshot)
    outcome = state.scheduler.take(estimated, model.worker)
    if outcome and isinstance(estimator, PackEstimator):
        if isinstance(outcome, Adoption):
            estimator.adopt(outcome.result.model, outcome.result.mean, outcome.since)
        elif outcome.is_numerical:
            estimator.note_failed_fit()
        estimated.findings.append(verdict_on(outcome))
    return estimated
