"""When a pack is checkpointed, and how it is resumed."""

import math
from functools import cached_property

from gateway.app.pipelines import ReadingPipeline
from gateway.app.stored_pack import StoredPack
from gateway.core import restart
from gateway.core.learning.history import NO_NEWS, News
from gateway.core.model.uncertain_model import UncertainModel
from gateway.core.monitor.payloads import DayBody
from gateway.core.values.findings import Verdict
from gateway.core.values.spans import NO_SPANS
from gateway.store import codec
from gateway.store.records import Checkpoint, Stamp, StoredModel
from gateway.store.shelf import Changes, Shelf
from gateway.store.store import Store

SOC_STEP = 0.004
_SIGMA_STEP = 0.2  # a step of this share of the SoC's sigma adds 2 % to it
_LEAST_INTERVAL_S = 5.0
_JOURNAL_S = 30.0
_UNKNOWN_AWAY_S = 4 * 3600.0
_MOST_UNWRITTEN = 2000  # intervals that wait for a failing disk: a day's or more
_DROPPED = "The config now describes another pack, so its estimates start afresh."


class Checkpointer:
    """Saves by the clock, and sooner when SoC has moved, so a power cut loses little of either.

    `resume` and `write` touch the disk, and belong on its thread. The rest belongs on the
    pipeline's.
    """

    def __init__(self, pipeline: ReadingPipeline, store: Store, interval_s: float) -> None:
        self._pipeline = pipeline
        self._store = store
        self._interval_s = interval_s
        self._saved_s = -math.inf
        self._saved_soc = math.nan
        self._saved_model: UncertainModel | None = None
        self._journalled_s = -math.inf
        self._news = NO_NEWS
        self._unwritten = Changes()
        self._unjudged: tuple[Stamp, Stamp] | None = None
        """The last run's end and this one's start, while the time between them is unknown."""
        self.unused_seq: dict[str, int] = {}
        """By topic, as far as the checkpoint knows; empty if `resume` found none."""
        self.replayed = NO_SPANS
        """The spans of recordings that the pipeline's state has counted. They are saved with it."""
        self.published: dict[str, float] = {}
        """The daemon's totals, which are saved with the state."""
        self.awaits_clock = False
        """The last checkpoint's wall time was a guess: call `review_clock` now and then."""
        self._days: list[DayBody] = []
        pipeline.on_news = self._note
        pipeline.on_day = self._days.append

    def resume(self, now: Stamp, stored: StoredPack | None = None) -> list[Verdict]:
        """Restores the pipeline from the store, and returns the events that say how it went."""
        stored = stored or StoredPack(self._store, self._pipeline.model)
        self._saved_model = stored.learned.model[0] if stored.learned.model else None
        verdicts = []
        if saved := stored.resumable:
            verdicts.append(self._go_on(stored, saved, now))
        else:
            self._pipeline.resume(stored.learned, stored.own and stored.own.checkpoint.kept)
        if stored.newest:
            newest = stored.newest.checkpoint
            self.unused_seq = newest.unused_seq()
            self._pipeline.count_on_from(newest.kept.monitor.meter, self.unused_seq)
            verdicts = verdicts or [Verdict("checkpoint_dropped", "once", _DROPPED)]
        return verdicts + [
            Verdict("storage_damaged", "once", f"Damaged state was set aside as {path.name}.")
            for path in self._store.set_aside
        ]

    def begin_with(self, changes: Changes) -> None:
        """They are written with the next checkpoint."""
        self._unwritten = self._unwritten.then(changes)

    def learned(self) -> Changes:
        """The new intervals, the days that have ended, and any new model."""
        model = self._new_model()
        self._saved_model = model.model if model else self._saved_model
        days = tuple(self._days)
        self._days.clear()
        return self._taken_news()._replace(model=model, days=days)

    def is_due(self, now_s: float) -> bool:
        """The stored state must go with the stored model, so a new one makes it due at once."""
        soc, sigma, _, _ = self._pipeline.status().pack
        since_s = now_s - self._saved_s
        if since_s >= self._interval_s or self._new_model():
            return True
        step = max(SOC_STEP, _SIGMA_STEP * sigma)
        has_moved = not math.isnan(soc) and not abs(soc - self._saved_soc) < step
        return has_moved and (since_s >= _LEAST_INTERVAL_S or math.isnan(self._saved_soc))

    def journal_due(self, now_s: float) -> Changes | None:
        """The new intervals alone. They are written at once, unless others just were."""
        if self._news == NO_NEWS or now_s - self._journalled_s < _JOURNAL_S:
            return None
        self._journalled_s = now_s
        return self._taken_news()

    def capture(
        self,
        now_s: float,
        stamp: Stamp,
        clean: bool = False,
        next_seq: dict[str, int] | None = None,
    ) -> Changes:
        """Give `next_seq` if the messages that leave are not numbered as the pipeline's are."""
        state = self._pipeline.state
        self._saved_s = now_s
        self._journalled_s = now_s
        self._saved_soc = self._pipeline.status().pack.soc
        self.awaits_clock = not stamp.wall_trusted or self._unjudged is not None
        next_seq = dict(next_seq or state.monitor.next_seq)
        kept = self._pipeline.kept()
        checkpoint = Checkpoint(kept, next_seq, stamp, clean, self.replayed, self.published)
        earlier = restart.kept_earlier(state) if clean else None
        return self.learned()._replace(
            checkpoint=codec.to_bytes(checkpoint),
            earlier=earlier and codec.to_bytes(earlier),
        )

    def write(self, changes: Changes) -> None:
        """What the disk would not take goes with the next."""
        pack = self._pipeline.description
        changes = self._unwritten.then(changes)
        self._unwritten = Changes()
        if not self._shelf.write(changes, pack.identity, pack.estimator.journal_mb):
            self._unwritten = changes._replace(intervals=changes.intervals[-_MOST_UNWRITTEN:])

    def review_clock(self, now: Stamp) -> list[Verdict]:
        """Once the clock is right, counts the real time away and makes a checkpoint due."""
        if not now.wall_trusted:
            return []
        self._saved_s = -math.inf
        self.awaits_clock = False
        if self._unjudged is None:
            return []
        ended, began = self._unjudged
        self._unjudged = None
        away_s = Stamp(now.wall_s - (now.monotonic_s - began.monotonic_s), True).since(ended)
        if away_s is None:
            return []
        if away_s > _UNKNOWN_AWAY_S:
            self._pipeline.add_time_away(away_s - _UNKNOWN_AWAY_S)
        text = f"The clock is now set: the gateway was off for {away_s:.0f} s."
        return [Verdict("time_away_known", "once", text, {"away_s": round(away_s, 1)})]

    @cached_property
    def _shelf(self) -> Shelf:
        return Shelf(self._store, self._pipeline.name)

    def _go_on(self, stored: StoredPack, saved: Checkpoint, now: Stamp) -> Verdict:
        away_s = now.since(saved.stamp)
        assumed_s = _UNKNOWN_AWAY_S if away_s is None else away_s
        self._pipeline.resume(stored.learned, saved.kept, assumed_s, stored.earlier(saved.kept))
        self.replayed = saved.replayed
        if away_s is None and saved.stamp.wall_trusted and not now.wall_trusted:
            self._unjudged = saved.stamp, now
        away = "an unknown time" if away_s is None else f"{away_s:.0f} s"
        text = f"Resumed after {away}; each SoC stands if its voltage agrees."
        evidence = {"away_s": math.nan if away_s is None else round(away_s, 1)}
        return Verdict("checkpoint_restored", "once", text, evidence)

    def _note(self, news: News) -> None:
        offset_s = self._pipeline.wall_offset_s
        dated = tuple(each._replace(time_s=each.time_s + offset_s) for each in news.intervals)
        self._news = self._news.then(news._replace(intervals=dated))

    def _taken_news(self) -> Changes:
        news = self._news
        self._news = NO_NEWS
        return Changes(news.taken_back, news.table)

    def _new_model(self) -> StoredModel | None:
        """Any model replaces a learned one, unless learning is switched off."""
        mean = self._pipeline.state.estimator.estimate.mean
        if mean is None or mean.model is self._saved_model:
            return None
        was_learned = self._saved_model is not None and self._saved_model.source == "learned"
        is_learning = self._pipeline.description.estimator.learn
        if is_learning and (was_learned or mean.model.source == "learned"):
            return StoredModel(mean.model, mean.prior.describes(mean.model))
        return None
