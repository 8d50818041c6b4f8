"""When a pack is checkpointed, and how it is resumed."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.learning.scheduler import Memory
from gateway.core.pipeline import ReadingPipeline
from gateway.core.values.findings import Verdict
from gateway.core.values.interval import columns_of
from gateway.core.values.spans import NO_SPANS, joined
from gateway.store import checkpoint
from gateway.store.archive import Archive
from gateway.store.checkpoint import Checkpoint, Stamp
from gateway.store.store import Store

SOC_STEP = 0.004
_SIGMA_STEP = 0.2  # a step of this share of the SoC's sigma adds 2 % to it
_LEAST_INTERVAL_S = 5.0
_JOURNAL_S = 30.0
_UNKNOWN_AWAY_S = 4 * 3600.0
_LONGEST_INTERVAL_S, _ROUNDING_S = 300.0, 0.5


class Counted(NamedTuple):
    """What a checkpoint has seen."""

    replayed: Floats = NO_SPANS
    """The spans of histories."""
    stamp: Stamp | None = None
    is_own: bool = False
    """It describes this pack, and not just one of the same name."""


class Checkpointer:
    """Saves by the clock, and sooner when SoC has moved, so a power cut loses little of either."""

    def __init__(self, pipeline: ReadingPipeline, store: Store, interval_s: float) -> None:
        self._pipeline, self._store, self._interval_s = pipeline, store, interval_s
        self._pack = pack = pipeline.description
        self._saved_s, self._saved_soc = -math.inf, math.nan
        self._collected_s = -math.inf
        self._archive = Archive(
            store.path.parent, pack.name, pack.model.capacity_ah, pack.estimator.journal_mb
        )
        # No pack's name has a slash, since it is one level of a topic.
        self._earlier_name = f"{pack.name}/earlier"
        self._earlier: deque[bytes] = deque(maxlen=1)
        self.chronicle = self._archive.chronicle
        self._unwritten: deque[tuple[Memory, float]] = deque()
        self.unused_seq: dict[str, int] = {}
        """By topic, as far as the checkpoint knows; empty if `resume` found none."""
        self.replayed = NO_SPANS
        """The spans of histories that the pipeline's state has counted. They are saved with it."""
        self.awaits_clock = False
        """The last checkpoint's wall time was a guess: call `review_clock` now and then."""
        self._unjudged: tuple[Stamp, Stamp] | None = None
        """The last run's end and this one's start, while the time between them is unknown."""

    def resume(
        self, now: Stamp, show_journal: Callable[[Floats], None] | None = None
    ) -> list[Verdict]:
        """Restores the pipeline from the store, and returns the events that say how it went."""
        verdicts, memory = [], self._archive.read()
        if show_journal:
            show_journal(memory.intervals)
        try:
            if found := self._store.load_checkpoints(self._pack.name):
                newest = checkpoint.unpack(next(iter(found.values())))
                self.unused_seq = newest.unused_seq()
                verdicts.append(self._restore(memory, found, now))
                self._pipeline.restore_counters(newest.arrays, self.unused_seq)
        except ValueError:
            self._store.copy_aside()
        if not verdicts:
            self._pipeline.restore(memory, {})
        return verdicts + [
            Verdict("storage_damaged", "once", f"Damaged state was set aside as {path.name}.")
            for path in self._store.set_aside + self._archive.damaged
        ]

    def counted(self) -> Counted:
        """Of the checkpoint that `resume` would take, or else of the newest."""
        found = self._store.load_checkpoints(self._pack.name)
        own = next(filter(self._pack.is_described_by, found), None)
        with suppress(ValueError, StopIteration):
            saved = checkpoint.unpack(found[own or next(iter(found))])
            return Counted(saved.arrays.get("replayed", NO_SPANS), saved.stamp, bool(own))
        return Counted()

    def journal_spans(self, until_s: float) -> Floats:
        """When the pack was seen, up to that time, be it by the daemon or an earlier release."""
        rows = columns_of(self._archive.intervals())
        first_s = rows.time_s - rows.elapsed_s * (rows.gap_s == 0)
        spans = np.column_stack([first_s, rows.time_s, np.nan * first_s])[rows.time_s <= until_s]
        # An interval stands at its middle, so the last one ends with the checkpoint.
        if len(spans) and until_s - spans[-1, 1] < _LONGEST_INTERVAL_S:
            spans[-1, 1] = until_s
        return joined(spans + np.array([-_ROUNDING_S, 0, 0]))

    def take_back(self, first_s: float, last_s: float) -> None:
        """Drops the journal's last intervals, as far as they lie between those times."""
        time_s = columns_of(self._archive.intervals()).time_s[::-1]
        if count := int(np.cumprod((first_s <= time_s) & (time_s <= last_s)).sum()):
            self._archive.write(Memory(taken_back=count), 0.0)

    @property
    def problem(self) -> str | None:
        """Why the last write failed, if it did."""
        return self._store.problem or self._archive.problem

    def collect(self, now_s: float, wall_offset_s: float, at_once: bool = False) -> bool:
        """Takes the pipeline's new intervals and model. True if `write_journal` has work."""
        if at_once or now_s - self._collected_s >= _JOURNAL_S:
            new = self._pipeline.new_memory()
            if len(new.intervals) or new.taken_back or new.model:
                self._collected_s = now_s
                self._unwritten.append((new, wall_offset_s))
            if new.model:
                self._saved_s = -math.inf  # The stored state must go with the stored model.
        return bool(self._unwritten)

    def is_due(self, now_s: float) -> bool:
        (soc, sigma, *_), since_s = self._pipeline.status().pack, now_s - self._saved_s
        step = max(SOC_STEP, _SIGMA_STEP * sigma)
        moved = not math.isnan(soc) and not abs(soc - self._saved_soc) < step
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
        self.collect(now_s, stamp.wall_s - now_s, at_once=True)
        self._saved_s, self._saved_soc = now_s, self._pipeline.status().pack.soc
        self.awaits_clock = not stamp.wall_trusted or self._unjudged is not None
        if clean:
            earlier = self._pipeline.save_earlier()
            self._earlier.append(checkpoint.pack(Checkpoint(earlier, {}, stamp, clean)))
        arrays, own_seq = self._pipeline.save()
        arrays |= {"replayed": self.replayed} if len(self.replayed) else {}
        return checkpoint.pack(Checkpoint(arrays, dict(next_seq or own_seq), stamp, clean))

    def write_journal(self) -> None:
        while self._unwritten:
            self._archive.write(*self._unwritten.popleft())

    def write(self, blob: bytes) -> None:
        self.write_journal()
        if self._earlier:
            earlier = self._earlier.pop()
            self._store.save_checkpoint(self._earlier_name, self._pack.identity, earlier)
        # Last, so that `problem` tells whether this one was written.
        self._store.save_checkpoint(self._pack.name, self._pack.identity, blob)

    def _restore(self, memory: Memory, found: dict[str, bytes], now: Stamp) -> Verdict:
        dropped = "The config now describes another pack, so its estimates start afresh."
        if not (identity := next(filter(self._pack.is_described_by, found), None)):
            self._pipeline.restore(memory, {})
            return Verdict("checkpoint_dropped", "once", dropped)
        saved = checkpoint.unpack(found[identity])
        arrays, away_s = saved.arrays, now.since(saved.stamp)
        if earlier := self._store.load_checkpoints(self._earlier_name).get(identity):
            with suppress(ValueError):  # Without them, a rewind goes back only to this restart.
                arrays = arrays | checkpoint.unpack(earlier).arrays
        if not self._pipeline.restore(
            memory, arrays, _UNKNOWN_AWAY_S if away_s is None else away_s
        ):
            return Verdict("checkpoint_dropped", "once", dropped)
        self.replayed = saved.arrays.get("replayed", NO_SPANS)
        if away_s is None and saved.stamp.wall_trusted and not now.wall_trusted:
            self._unjudged = saved.stamp, now
        away = "an unknown time" if away_s is None else f"{away_s:.0f} s"
        text = f"Resumed after {away}; each SoC stands if its voltage agrees."
        evidence = {"away_s": math.nan if away_s is None else round(away_s, 1)}
        return Verdict("checkpoint_restored", "once", text, evidence)
