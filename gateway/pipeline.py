"""The way through the gateway for one pack. It has no I/O and no clock of its own.

Frames -decode-> Readings -screen-> Readings -align-> Snapshots -estimate-> Steps -monitor-> Reports
                                                          Steps -learn-> a better cell model
"""

from collections.abc import Callable, Sequence

from gateway.alignment.aligner import Aligner
from gateway.arrays import Floats
from gateway.decoding.dbc import Catalogue
from gateway.decoding.decoder import Decoder
from gateway.decoding.description import describe
from gateway.decoding.mapping import Mapping
from gateway.estimation.witnessed import Step, WitnessedEstimator
from gateway.integrity.screen import Screen
from gateway.learning.scheduler import FitScheduler, Memory, Teacher
from gateway.monitor.monitor import Monitor, Status
from gateway.monitor.payloads import Report
from gateway.settings.pack import Pack
from gateway.sources.frame import Frames
from gateway.values.description import PackDescription
from gateway.values.findings import Finding
from gateway.values.readings import Readings, Role
from gateway.values.snapshot import Snapshot


class ReadingPipeline:
    """Readings from any source in, reports out. `on_step` is shown every step on its way."""

    def __init__(self, pack: PackDescription) -> None:
        self.name, self.description = pack.name, pack
        self._screen, self._aligner = Screen(pack), Aligner(pack)
        self._estimator, self._monitor = WitnessedEstimator(pack), Monitor(pack)
        self._scheduler = FitScheduler(pack.prior)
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
        if adoption := self._scheduler.take(step.estimate):
            self._estimator.adopt(*adoption)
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

    def learn_with(self, teacher: Teacher) -> None:
        self._scheduler.teacher = teacher if self.description.estimator.learn else None

    def new_memory(self) -> Memory:
        """The journal's rows and the learned model, as far as they are new since the last call."""
        return self._scheduler.hand_over()

    def remember(self, memory: Memory) -> None:
        """Takes back all that `new_memory` has given. It comes before `restore`."""
        self._scheduler.take_back(memory)
        if memory.knowledge and self.description.estimator.learn:
            self._estimator.adopt(memory.knowledge, None, [])

    def save(self) -> tuple[dict[str, Floats], dict[str, int]]:
        """All that has been learned, and the next `seq` of each topic."""
        return (
            self._estimator.save() | self._monitor.save() | self._scheduler.save(),
            self._monitor.next_seq(),
        )

    def restore(self, arrays: dict[str, Floats], away_s: float) -> None:
        """Takes back what `save` gave, and steps over the time that has passed since."""
        self._aligner.restore(arrays)
        self._estimator.restore(arrays)
        self._scheduler.restore(arrays)
        load_a = self._monitor.restore(arrays, away_s)
        self._estimator.pass_time(self._aligner.unseen(away_s, load_a))

    def add_time_away(self, away_s: float) -> None:
        """Widens the estimates for time away that `restore` did not know of. No state relaxes."""
        sample = self._aligner.unseen(away_s, 0.0)
        self._estimator.pass_time(sample._replace(elapsed_s=0 * sample.elapsed_s))

    def restore_counters(self, arrays: dict[str, Floats], next_seq: dict[str, int]) -> None:
        """Energy totals and `seq` belong to the topics, and go on even if the pack is another."""
        self._monitor.restore_counters(arrays, next_seq)


class Pipeline(ReadingPipeline):
    """The same for a pack on a CAN bus, with the decode stage in front."""

    def __init__(self, name: str, pack: Pack, catalogue: Catalogue | None = None) -> None:
        self.mapping = Mapping(pack, f"packs.{name}", catalogue)
        self._decoder = Decoder(self.mapping)
        super().__init__(describe(name, self.mapping))

    def feed(self, frames: Frames) -> list[Report]:
        return self.take(*self._decoder.decode(frames))

    def advance(self, now_s: float) -> list[Report]:
        """Time has passed, and every frame up to it has been fed."""
        return self.take(*self._decoder.idle(now_s))

    def finish(self, findings: Sequence[Finding] = ()) -> list[Report]:
        return super().finish([*findings, *self._decoder.finish()])

    def save(self) -> tuple[dict[str, Floats], dict[str, int]]:
        arrays, next_seq = super().save()
        return arrays | self._decoder.save(), next_seq

    def restore(self, arrays: dict[str, Floats], away_s: float) -> None:
        self._decoder.restore(arrays)
        super().restore(arrays, away_s)

    def rates_hz(self) -> dict[tuple[Role, int], float]:
        return self._decoder.rates_hz()
