"""What the pipeline asks of a method that filters each cell alone, as those of `lab/papers` do."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from gateway.core.arrays import Floats
from gateway.core.checks.sensors import SensorChecks
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Estimate, Step
from gateway.core.values.part import Part
from gateway.core.values.snapshot import Snapshot


class KeptCells(NamedTuple):
    arrays: dict[str, Floats]
    checks: SensorChecks | None = None


class SingleCells(Part, ABC):
    """It has no mean filter, and learns no model."""

    estimate: Estimate

    @abstractmethod
    def __init__(self, pack: PackDescription, kept: KeptCells | None, away_s: float) -> None: ...

    @abstractmethod
    def take(self, snapshot: Snapshot) -> Step: ...

    @abstractmethod
    def add_time_away(self, away_s: float) -> None: ...

    @abstractmethod
    def kept(self) -> KeptCells: ...

    def finished(self, last: Step) -> Step:
        return last
