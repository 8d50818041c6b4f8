"""The records that the store holds, beside the pipeline's own."""

from typing import NamedTuple

from gateway.core.arrays import Floats
from gateway.core.model.uncertain_model import UncertainModel
from gateway.core.monitor.payloads import PAYLOADS
from gateway.core.restart import Kept
from gateway.core.values.spans import NO_SPANS

# After a crash, messages may have gone out that the checkpoint does not know of.
_SEQ_MARGIN = 100_000


class Stamp(NamedTuple):
    """A moment, by both clocks. Only within one boot can the monotonic one be compared."""

    wall_s: float
    wall_trusted: bool
    boot_id: str = ""
    monotonic_s: float = 0.0

    def since(self, earlier: "Stamp") -> float | None:
        if self.boot_id and self.boot_id == earlier.boot_id:
            away_s = self.monotonic_s - earlier.monotonic_s
        elif self.wall_trusted and earlier.wall_trusted:
            away_s = self.wall_s - earlier.wall_s
        else:
            return None
        return max(away_s, 0.0) if away_s > -1 else None


class Checkpoint(NamedTuple):
    kept: Kept
    next_seq: dict[str, int]
    stamp: Stamp
    clean: bool
    """It was saved at an orderly stop."""
    replayed: Floats = NO_SPANS
    """The spans of recordings that it has counted."""
    published: dict[str, float] = {}  # noqa: RUF012  (never changed)
    """The daemon's totals at that moment. The meter's also hold what was never published."""

    def unused_seq(self) -> dict[str, int]:
        """For each topic, a `seq` that cannot have been sent."""
        margin = 0 if self.clean else _SEQ_MARGIN
        return {kind: self.next_seq.get(kind, 0) + margin for kind in PAYLOADS}


class StoredModel(NamedTuple):
    model: UncertainModel
    learned_from: str
    """It describes the prior, since the model means nothing under another."""


class BankTotals(NamedTuple):
    totals: dict[str, float]


class EntityKeys(NamedTuple):
    registered: dict[str, str]
    """By the config's IDs, each entity's key in Home Assistant's registry."""
