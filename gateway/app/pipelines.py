"""Drivers of the pure pipeline: each holds one pack's state, and feeds it."""

from collections.abc import Callable, Mapping, Sequence

from gateway.core import pipeline, restart
from gateway.core.arrays import Floats
from gateway.core.estimation.ffrls import Identifier
from gateway.core.estimation.restart import EarlierStates
from gateway.core.estimation.single_cells import SingleCells
from gateway.core.estimation.tuning import Tuning
from gateway.core.learning.history import NO_NEWS, News
from gateway.core.learning.request import Worker
from gateway.core.monitor.meter import Meter
from gateway.core.monitor.monitor import Status
from gateway.core.monitor.payloads import DayBody, Report
from gateway.core.pipeline import Model, Outputs, State
from gateway.core.restart import Kept, Learned
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Step
from gateway.core.values.findings import Finding
from gateway.core.values.methods import FIXED_GAIN_METHODS
from gateway.core.values.readings import Readings, Role
from gateway.inputs.can.decoding.dbc import Catalogue
from gateway.inputs.can.frame import Frames
from gateway.inputs.config.pack import Pack
from gateway.inputs.mqtt.message import Message
from gateway.inputs.pack import Inputs


def model_of(pack: PackDescription, tuning: Tuning | None = None) -> Model:
    """The papers' methods are loaded only where the config chooses one."""
    identifier: type[Identifier] | None = None
    single_cells: type[SingleCells] | None = None
    if pack.estimator.ffrls not in ("default", "off"):
        from gateway.lab.papers.registry import IDENTIFIERS

        identifier = IDENTIFIERS[pack.estimator.ffrls]
    if pack.estimator.method in FIXED_GAIN_METHODS:
        from gateway.lab.papers.estimator import FixedGainPack

        single_cells = FixedGainPack
    return Model(pack, tuning or Tuning(), None, identifier, single_cells)


class ReadingPipeline:
    """Readings from any source in, reports out. `on_step` is shown every step."""

    def __init__(self, pack: PackDescription, tuning: Tuning | None = None) -> None:
        self.name = pack.name
        self.description = pack
        self.model = model_of(pack, tuning)
        self.state = pipeline.first(self.model)
        self.on_step: Callable[[Step], None] | None = None
        self.on_news: Callable[[News], None] | None = None
        """It is given the journal's new intervals."""
        self.on_day: Callable[[DayBody], None] | None = None
        self.wall_offset_s = 0.0
        """Added to the pipeline's time to give Unix time."""

    def take(self, readings: Readings, findings: Sequence[Finding] = ()) -> list[Report]:
        if not (len(readings) or findings):
            return []
        return self._after(
            *pipeline.step(self.model, self.state, readings, findings, self.wall_offset_s)
        )

    def finish(self, findings: Sequence[Finding] = ()) -> list[Report]:
        return self._after(*pipeline.finish(self.model, self.state, findings, self.wall_offset_s))

    def tell(self, now_s: float, findings: Sequence[Finding]) -> list[Report]:
        return self._after(*pipeline.tell(self.state, now_s, findings, self.wall_offset_s))

    @property
    def step_due_s(self) -> float:
        """Nothing is reported before this time, so a batch may wait until then."""
        return self.state.aligner.due_s

    def status(self) -> Status:
        return self.state.monitor.status()

    def last_values(self) -> dict[Role, Floats]:
        return self.state.aligner.last_values()

    def learn_with(self, worker: Worker) -> None:
        self.model = self.model._replace(
            worker=worker if self.description.estimator.learn else None
        )

    def kept(self) -> Kept:
        return restart.kept(self.state)

    def resume(
        self,
        learned: Learned,
        kept: Kept | None = None,
        away_s: float = 0.0,
        earlier: EarlierStates | None = None,
    ) -> None:
        self.state = restart.resumed(self.model, learned, kept, away_s, earlier)

    def count_on_from(self, meter: Meter, next_seq: Mapping[str, int]) -> None:
        self.state = restart.with_counters(self.state, meter, next_seq)

    def add_time_away(self, away_s: float) -> None:
        self.state = restart.with_time_away(self.state, away_s)

    def _after(self, state: State, outputs: Outputs) -> list[Report]:
        self.state = state
        if self.on_step:
            for step in outputs.steps:
                self.on_step(step)
        if self.on_news and outputs.journal != NO_NEWS:
            self.on_news(outputs.journal)
        if self.on_day:
            for report in outputs.reports:
                if report.kind == "days":
                    self.on_day(report.payload)
        return outputs.reports


class Pipeline(ReadingPipeline):
    """The same for a pack on a CAN bus or on MQTT topics, with the decode stage in front."""

    def __init__(
        self,
        name: str,
        pack: Pack,
        catalogue: Catalogue | None = None,
        tuning: Tuning | None = None,
    ) -> None:
        self.inputs = Inputs(name, pack, catalogue)
        self.mapping = self.inputs.mapping
        """None for a pack without a bus."""
        super().__init__(self.inputs.description, tuning)

    def hear(self, messages: Sequence[Message]) -> None:
        """They take effect as `feed` or `advance` passes their time."""
        self.inputs.hear(messages)

    def feed(self, frames: Frames) -> list[Report]:
        return self.take(*self.inputs.decode(frames))

    def advance(self, now_s: float) -> list[Report]:
        """Time has passed, and every frame up to it has been fed."""
        return self.take(*self.inputs.idle(now_s))

    def finish(self, findings: Sequence[Finding] = ()) -> list[Report]:
        return super().finish([*findings, *self.inputs.finish()])

    def kept(self) -> Kept:
        return super().kept()._replace(found_series=self.inputs.found_series)

    def resume(
        self,
        learned: Learned,
        kept: Kept | None = None,
        away_s: float = 0.0,
        earlier: EarlierStates | None = None,
    ) -> None:
        if kept:
            self.inputs.found_series = kept.found_series
        super().resume(learned, kept, away_s, earlier)

    def rates_hz(self) -> dict[tuple[Role, int], float]:
        return self.inputs.rates_hz()
