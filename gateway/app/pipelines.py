"""A pack's pipeline as its config describes it: with its inputs, and its choice of method."""

from collections.abc import Sequence

from gateway.core.arrays import Floats
from gateway.core.estimation.pack import PackEstimator
from gateway.core.estimation.tuning import Tuning
from gateway.core.learning.scheduler import Memory
from gateway.core.monitor.payloads import Report
from gateway.core.pipeline import Estimator, ReadingPipeline
from gateway.core.values.description import PackDescription
from gateway.core.values.findings import Finding
from gateway.core.values.methods import FIXED_GAIN_METHODS
from gateway.core.values.readings import Role
from gateway.inputs.can.decoding.dbc import Catalogue
from gateway.inputs.can.frame import Frames
from gateway.inputs.config.pack import Pack
from gateway.inputs.mqtt.message import Message
from gateway.inputs.pack import Inputs
from gateway.lab.papers.estimator import FixedGainPack
from gateway.lab.papers.registry import IDENTIFIERS


def estimator_for(pack: PackDescription, tuning: Tuning | None = None) -> Estimator:
    if pack.estimator.method in FIXED_GAIN_METHODS:
        return FixedGainPack(pack)
    return PackEstimator(pack, tuning, IDENTIFIERS[pack.estimator.ffrls])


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
        described = self.inputs.description
        super().__init__(described, tuning, estimator_for(described, tuning))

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

    def save(self) -> tuple[dict[str, Floats], dict[str, int]]:
        arrays, next_seq = super().save()
        return arrays | self.inputs.save(), next_seq

    def restore(self, memory: Memory, arrays: dict[str, Floats], away_s: float = 0.0) -> bool:
        self.inputs.restore(arrays)
        return super().restore(memory, arrays, away_s)

    def rates_hz(self) -> dict[tuple[Role, int], float]:
        return self.inputs.rates_hz()
