"""The way through the gateway for one pack. It has no I/O and no clock of its own.

Frames -decode-> Readings -screen-> Readings -align-> Snapshots -estimate-> Steps -monitor-> Reports
                                                          Steps -learn-> a better cell model
"""

from collections.abc import Callable, Sequence
from typing import Protocol

from gateway.core.alignment.aligner import Aligner
from gateway.core.arrays import Floats
from gateway.core.checks.screens.screen import Screen
from gateway.core.estimation.pack import PackEstimator
from gateway.core.estimation.tuning import Tuning
from gateway.core.learning.request import Worker
from gateway.core.learning.scheduler import Adoption, FitScheduler, Memory, verdict_on
from gateway.core.model.uncertain_model import UncertainModel
from gateway.core.monitor.monitor import Monitor, Status
from gateway.core.monitor.payloads import Report
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Estimate, Step
from gateway.core.values.findings import Finding
from gateway.core.values.readings import Readings, Role
from gateway.core.values.snapshot import Snapshot


class Estimator(Protocol):
    estimate: Estimate

    def take(self, snapshot: Snapshot) -> Step: ...

    def finished(self, last: Estimate) -> Estimate: ...

    def save(self) -> dict[str, Floats]: ...

    def save_earlier(self) -> dict[str, Floats]: ...

    def restore(
        self, arrays: dict[str, Floats], away_s: float, learned: tuple[UncertainModel, str] | None
    ) -> bool: ...

    def add_time_away(self, away_s: float) -> None: ...


class ReadingPipeline:
    """Readings from any source in, reports out. `on_step` is shown every step on its way."""

    def __init__(
        self,
        pack: PackDescription,
        tuning: Tuning | None = None,
        estimator: Estimator | None = None,
    ) -> None:
        tuning = tuning or Tuning()
        self.name, self.description = pack.name, pack
        self._screen, self._aligner = Screen(pack), Aligner(pack)
        self._estimator = estimator or PackEstimator(pack, tuning)
        self._scheduler, self._monitor = FitScheduler(pack.model.capacity_ah, tuning), Monitor(pack)
        self.on_step: Callable[[Step], None] = lambda step: None
        self.wall_offset_s = 0.0
        """Added to the pipeline's time to give Unix time. Only the labels depend on it."""

    def take(self, readings: Readings, findings: Sequence[Finding] = ()) -> list[Report]:
        readings, refusals = self._screen.screen(readings)
        snapshots = self._aligner.align(readings)
        steps = map(self._estimate, snapshots)
        return self._monitor.report(steps, [*findings, *refusals], self.wall_offset_s)

    def _estimate(self, snapshot: Snapshot) -> Step:
        self.on_step(step := self._estimator.take(snapshot))
        if (outcome := self._scheduler.take(step)) and isinstance(self._estimator, PackEstimator):
            if isinstance(outcome, Adoption):
                self._estimator.adopt(outcome.result.model, outcome.result.mean, outcome.since)
            elif outcome.is_numerical:
                self._estimator.note_failed_fit()
            step.findings.append(verdict_on(outcome))
        return step

    def finish(self, findings: Sequence[Finding] = ()) -> list[Report]:
        """The final state, the totals and the unfinished smoothing window."""
        if (snapshot := self._aligner.finish()) is None:
            return []
        step = self._estimate(snapshot)
        step = step._replace(estimate=self._estimator.finished(step.estimate))
        return self._monitor.finish(step, findings, self.wall_offset_s)

    def tell(self, now_s: float, findings: Sequence[Finding]) -> list[Report]:
        """Reports at once what the driver has noticed itself, such as a full disk."""
        return self._monitor.tell(now_s, findings, self.wall_offset_s)

    @property
    def step_due_s(self) -> float:
        """Nothing is reported before this time, so a batch may wait until then."""
        return self._aligner.due_s

    def status(self) -> Status:
        return self._monitor.status()

    def last_values(self) -> dict[Role, Floats]:
        return self._aligner.last_values()

    def learn_with(self, worker: Worker) -> None:
        self._scheduler.worker = worker if self.description.estimator.learn else None

    def new_memory(self) -> Memory:
        """The journal's intervals and the learned model, as far as they are new since last time."""
        return self._scheduler.unsaved(self._estimator.estimate.mean)

    def save(self) -> tuple[dict[str, Floats], dict[str, int]]:
        """The state of every stage, and the next `seq` of each topic."""
        arrays = self._screen.save() | self._aligner.save() | self._estimator.save()
        return arrays | self._scheduler.save() | self._monitor.save(), self._monitor.next_seq()

    def save_earlier(self) -> dict[str, Floats]:
        """The states that a rewind can go back to. They are large, and not needed to resume."""
        return self._estimator.save_earlier()

    def restore(self, memory: Memory, arrays: dict[str, Floats], away_s: float = 0.0) -> bool:
        """Takes all that `new_memory` has given and what `save` last gave, which may be nothing.

        False if the estimator's state does not suit the settings, and was dropped.
        """
        learned = memory.model if self.description.estimator.learn else None
        is_kept = self._estimator.restore(arrays, away_s, learned)
        if mean := self._estimator.estimate.mean:
            # Voltages that were taken for another chemistry, or divided wrongly, teach nothing.
            is_valid = not learned or mean.prior.shares_readings_with(*learned)
            memory = memory._replace(model=learned)
            self._scheduler.restore(memory, arrays, mean, is_kept and is_valid)
        if arrays and is_kept:
            self._screen.restore(arrays)
            self._aligner.restore(arrays, self._estimator.estimate.known)
            self._monitor.restore(arrays, away_s)
        return is_kept

    def add_time_away(self, away_s: float) -> None:
        """Time away that `restore` did not know of."""
        self._estimator.add_time_away(away_s)
        self._monitor.add_time_away(away_s)

    def restore_counters(self, arrays: dict[str, Floats], next_seq: dict[str, int]) -> None:
        """Energy totals and `seq` belong to the topics, and go on even if the pack is another."""
        self._monitor.restore_counters(arrays, next_seq)
