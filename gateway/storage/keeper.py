"""When a pack is checkpointed, and how it is resumed."""

import math

from gateway.pipeline import ReadingPipeline
from gateway.storage import checkpoint
from gateway.storage.checkpoint import Checkpoint, Stamp
from gateway.storage.store import Store
from gateway.values.findings import Verdict

SOC_STEP = 0.0025
_LEAST_INTERVAL_S = 5.0
_UNKNOWN_AWAY_S = 4 * 3600.0


class Keeper:
    """Saves by the clock, and sooner when SoC has moved, so a power cut loses little of either."""

    def __init__(self, pipeline: ReadingPipeline, store: Store, interval_s: float) -> None:
        self._pipeline, self._store, self._interval_s = pipeline, store, interval_s
        self._identity = pipeline.description.identity
        self._saved_s, self._saved_soc = -math.inf, math.nan

    def resume(self, now: Stamp) -> list[Verdict]:
        """Restores the pipeline from the store, and returns the events that say how it went."""
        verdicts = []
        if found := self._store.load_checkpoints(self._pipeline.name):
            try:
                verdicts.append(self._restore(found.get(self._identity), now))
                newest = checkpoint.unpack(next(iter(found.values())))
                self._pipeline.restore_counters(newest.arrays, newest.unused_seq())
            except ValueError:
                self._store.copy_aside()
        return verdicts + [
            Verdict("storage_damaged", "once", f"Damaged state was set aside as {path.name}.")
            for path in self._store.set_aside
        ]

    def is_due(self, now_s: float) -> bool:
        soc, since_s = self._pipeline.status().pack.soc, now_s - self._saved_s
        moved = not math.isnan(soc) and not abs(soc - self._saved_soc) < SOC_STEP
        return since_s >= self._interval_s or (
            moved and (since_s >= _LEAST_INTERVAL_S or math.isnan(self._saved_soc))
        )

    def capture(self, now_s: float, stamp: Stamp, clean: bool = False) -> bytes:
        self._saved_s, self._saved_soc = now_s, self._pipeline.status().pack.soc
        return checkpoint.pack(Checkpoint(*self._pipeline.save(), stamp, clean))

    def write(self, blob: bytes) -> None:
        self._store.save_checkpoint(self._pipeline.name, self._identity, blob)

    def _restore(self, blob: bytes | None, now: Stamp) -> Verdict:
        if not blob:
            text = "The config now describes another pack, so its estimates start afresh."
            return Verdict("checkpoint_dropped", "once", text)
        saved = checkpoint.unpack(blob)
        away_s = now.since(saved.stamp)
        self._pipeline.restore(saved.arrays, _UNKNOWN_AWAY_S if away_s is None else away_s)
        away = "an unknown time" if away_s is None else f"{away_s:.0f} s"
        text = f"Resumed after {away}; each SoC stands if its voltage agrees."
        evidence = {"away_s": math.nan if away_s is None else round(away_s, 1)}
        return Verdict("checkpoint_restored", "once", text, evidence)
