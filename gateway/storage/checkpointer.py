"""When a pack is checkpointed, and how it is resumed."""

import math
from collections import deque
from collections.abc import Callable, Mapping

from gateway.arrays import Floats
from gateway.learning.scheduler import Memory
from gateway.pipeline import ReadingPipeline
from gateway.storage import checkpoint
from gateway.storage.archive import Archive
from gateway.storage.checkpoint import Checkpoint, Stamp
from gateway.storage.store import Store
from gateway.values.findings import Verdict

SOC_STEP = 0.0025
_LEAST_INTERVAL_S = 5.0
# Each append to the journal rewrites a page of the card, however few its rows.
_ARCHIVE_S = 480.0
_UNKNOWN_AWAY_S = 4 * 3600.0


class Checkpointer:
    """Saves by the clock, and sooner when SoC has moved, so a power cut loses little of either."""

    def __init__(self, pipeline: ReadingPipeline, store: Store, interval_s: float) -> None:
        self._pipeline, self._store, self._interval_s = pipeline, store, interval_s
        self._identity = pipeline.description.identity
        self._saved_s, self._saved_soc = -math.inf, math.nan
        self._archive, self._archived_s = (
            Archive(store.path.parent, pipeline.description),
            -math.inf,
        )
        self.chronicle = self._archive.chronicle
        self._unwritten: deque[tuple[Memory, float]] = deque()
        self.unused_seq: dict[str, int] = {}
        """By topic, as far as the checkpoint knows; empty if `resume` found none."""
        self.awaits_clock = False
        """The last checkpoint's wall time was a guess: call `review_clock` now and then."""
        self._unjudged: tuple[Stamp, Stamp] | None = None
        """The last run's end and this one's start, while the time between them is unknown."""

    def resume(
        self, now: Stamp, show_journal: Callable[[Floats], None] | None = None
    ) -> list[Verdict]:
        """Restores the pipeline from the store, and returns the events that say how it went."""
        verdicts, memory = [], self._archive.read()
        self._pipeline.remember(memory)
        if show_journal:
            show_journal(memory.rows)
        if found := self._store.load_checkpoints(self._pipeline.name):
            try:
                verdicts.append(self._restore(found.get(self._identity), now))
                newest = checkpoint.unpack(next(iter(found.values())))
                self.unused_seq = newest.unused_seq()
                self._pipeline.restore_counters(newest.arrays, self.unused_seq)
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

    def review_clock(self, now: Stamp) -> list[Verdict]:
        """Once the clock is right, counts the real time away and makes a checkpoint due."""
        if not now.wall_trusted:
            return []
        self._saved_s, self.awaits_clock = -math.inf, False
        if self._unjudged is None:
            return []
        (ended, began), self._unjudged = self._unjudged, None
        away_s = Stamp(now.wall_s - (now.monotonic_s - began.monotonic_s), True).since(ended)
        if away_s is None:
            return []
        if away_s > _UNKNOWN_AWAY_S:
            self._pipeline.add_time_away(away_s - _UNKNOWN_AWAY_S)
        text = f"The clock is now set: the gateway was off for {away_s:.0f} s."
        return [Verdict("time_away_known", "once", text, {"away_s": round(away_s, 1)})]

    def capture(
        self,
        now_s: float,
        stamp: Stamp,
        clean: bool = False,
        next_seq: Mapping[str, int] | None = None,
    ) -> bytes:
        """Give `next_seq` if the messages that leave are not numbered as the pipeline's are."""
        self._saved_s, self._saved_soc = now_s, self._pipeline.status().pack.soc
        self.awaits_clock = not stamp.wall_trusted or self._unjudged is not None
        if clean or now_s - self._archived_s >= _ARCHIVE_S:
            self._archived_s = now_s
            self._unwritten.append((self._pipeline.new_memory(), stamp.wall_s - now_s))
        arrays, own_seq = self._pipeline.save()
        return checkpoint.pack(Checkpoint(arrays, dict(next_seq or own_seq), stamp, clean))

    def write(self, blob: bytes) -> None:
        while self._unwritten:
            self._archive.write(*self._unwritten.popleft())
        self._store.save_checkpoint(self._pipeline.name, self._identity, blob)

    def _restore(self, blob: bytes | None, now: Stamp) -> Verdict:
        if not blob:
            text = "The config now describes another pack, so its estimates start afresh."
            return Verdict("checkpoint_dropped", "once", text)
        saved = checkpoint.unpack(blob)
        away_s = now.since(saved.stamp)
        self._pipeline.restore(saved.arrays, _UNKNOWN_AWAY_S if away_s is None else away_s)
        if away_s is None and saved.stamp.wall_trusted and not now.wall_trusted:
            self._unjudged = saved.stamp, now
        away = "an unknown time" if away_s is None else f"{away_s:.0f} s"
        text = f"Resumed after {away}; each SoC stands if its voltage agrees."
        evidence = {"away_s": math.nan if away_s is None else round(away_s, 1)}
        return Verdict("checkpoint_restored", "once", text, evidence)
