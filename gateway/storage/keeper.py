"""When a pack is checkpointed, and how it is resumed."""

import math

from gateway.monitor.events import Finding
from gateway.pipeline import Pipeline
from gateway.storage import checkpoint
from gateway.storage.checkpoint import Stamp
from gateway.storage.store import Store

SOC_STEP = 0.0025
_LEAST_INTERVAL_S = 5.0


class Keeper:
    """Saves by the clock, and sooner when SoC has moved, so a power cut loses little of either."""

    def __init__(self, pipeline: Pipeline, store: Store, interval_s: float) -> None:
        self._pipeline, self._store, self._interval_s = pipeline, store, interval_s
        self._identity = checkpoint.identity(pipeline)
        self._saved_s, self._saved_soc = -math.inf, math.nan

    def resume(self, now: Stamp) -> None:
        pipeline, store = self._pipeline, self._store
        if found := store.load_checkpoints(pipeline.name):
            try:
                checkpoint_of_pack = found.get(self._identity)
                if checkpoint_of_pack:
                    checkpoint.restore_estimates(pipeline, checkpoint_of_pack, now)
                else:
                    text = "The config now describes another pack, so its estimates start afresh."
                    pipeline.events.once("checkpoint_dropped", Finding(text))
                checkpoint.restore_counters(pipeline, next(iter(found.values())))
            except ValueError:
                store.copy_aside()
        for path in store.set_aside:
            pipeline.events.once(
                "storage_damaged", Finding(f"Damaged state was set aside as {path.name}.")
            )

    def is_due(self, now_s: float) -> bool:
        soc, since_s = self._pipeline.view.pack.soc, now_s - self._saved_s
        moved = not math.isnan(soc) and not abs(soc - self._saved_soc) < SOC_STEP
        return since_s >= self._interval_s or (
            moved and (since_s >= _LEAST_INTERVAL_S or math.isnan(self._saved_soc))
        )

    def capture(self, now_s: float, stamp: Stamp, clean: bool = False) -> bytes:
        self._saved_s, self._saved_soc = now_s, self._pipeline.view.pack.soc
        return checkpoint.capture(self._pipeline, stamp, clean)

    def write(self, blob: bytes) -> None:
        self._store.save_checkpoint(self._pipeline.name, self._identity, blob)
