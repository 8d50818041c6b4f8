"""One pack's way through a recording, when it has a stored state.

What is older than that state runs apart, in a pipeline of its own: it may teach the model, but it
moves neither the present SoC nor the totals. The rest goes on from the state.
"""

import math
from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

import numpy as np

from gateway.app.checkpointer import Checkpointer
from gateway.app.pipelines import ReadingPipeline
from gateway.app.stored_pack import StoredPack
from gateway.core.arrays import Bools, Floats
from gateway.core.monitor.payloads import TOTALS, Report
from gateway.core.restart import Learned
from gateway.core.values.findings import Count
from gateway.core.values.readings import Readings, Role
from gateway.core.values.spans import MOST_SPANS, NO_SPANS, joined
from gateway.core.values.timing import DATED_FROM_S
from gateway.store.records import Stamp
from gateway.store.store import Store

AnyPipeline = TypeVar("AnyPipeline", bound=ReadingPipeline)


class StoredReplay(Generic[AnyPipeline]):
    """Nothing is written before `save`, so a run that fails leaves the store as it was."""

    def __init__(
        self, pipeline: AnyPipeline, another: Callable[[], AnyPipeline], store: Store
    ) -> None:
        self.pipeline = pipeline
        self.past: AnyPipeline | None = None
        self.present_s = -math.inf
        """On the recording's clock: what is later goes on from the stored state."""
        self.seen = NO_SPANS
        """The spans of the recording's clock that the stored state knows already."""
        self.has_resumed = False
        self._another = another
        self._store = store
        self._stored = StoredPack(store, pipeline.model)
        self._checkpointer = Checkpointer(pipeline, store, 0)
        self._of_past: Checkpointer | None = None
        self._shared = NO_SPANS
        self._on_other_clocks = NO_SPANS
        self._kept_stamp: Stamp | None = None

    def place(self, first_s: float, recognised: Callable[[Floats], Bools]) -> None:
        """Finds where the recording stands. Without dates, it must say which spans are its own."""
        found = self._stored.resumable or (self._stored.newest and self._stored.newest.checkpoint)
        if found is None:
            return
        is_dated = first_s >= DATED_FROM_S
        spans = found.replayed
        on_clock = spans[:, 0] >= DATED_FROM_S if is_dated else recognised(spans)
        self._shared = spans[on_clock]
        self._on_other_clocks = spans[~on_clock]
        if not self._stored.resumable:
            return
        self.seen = self._shared
        has_date = found.stamp.wall_s >= DATED_FROM_S
        if not (has_date or found.stamp.boot_id):
            self.present_s = self._shared[:, 1].max(initial=-math.inf)
        elif has_date and is_dated:
            self.present_s = found.stamp.wall_s
            self.seen = np.vstack([self._shared, self._stored.journal_spans(self.present_s)])
        else:
            self.present_s = math.inf  # Nothing shows that it is newer.

    def redo_if_corrected(self, first_s: float, last_s: float) -> None:
        """If all that the state has seen is given again under other settings, it begins anew."""
        newest = self._stored.newest
        shared = self._shared
        if not newest or not len(shared) or len(self._on_other_clocks):
            return
        is_covered = first_s <= shared[:, 0].min() and shared[:, 1].max() <= last_s
        is_replayed = not newest.checkpoint.stamp.boot_id
        if is_covered and is_replayed and self._stored.is_corrected:
            self._checkpointer.begin_with(self._stored.undo_from(first_s))
            self.present_s = -math.inf
            self.seen = NO_SPANS

    def of_past(self, run: Callable[[AnyPipeline], list[Report]]) -> list[Report]:
        saved = self._stored.resumable
        assert saved is not None
        if self.past is None:
            self.past = self._another()
            self.past.model = self.pipeline.model
            self.past.resume(Learned(model=self._stored.learned.model))
            self.past.count_on_from(saved.kept.monitor.meter, saved.unused_seq())
            self._of_past = Checkpointer(self.past, self._store, 0)
        held = dict(zip(TOTALS, np.round(saved.kept.monitor.meter.totals, 4).tolist(), strict=True))
        return [
            report._replace(payload=report.payload | held) if report.kind == "state" else report
            for report in run(self.past)
        ]

    def resume(self, now: Stamp) -> list[Report]:
        """The past ends here."""
        self.has_resumed = True
        reports = []
        next_seq: Mapping[str, int] | None = None
        if self.past and self._of_past:
            if not math.isnan(self.past.status().pack.soc):
                reports = self.of_past(lambda past: past.finish())
            self._checkpointer.begin_with(self._stored.take_in(self._of_past.learned(), self.seen))
            next_seq = self.past.state.monitor.next_seq
        verdicts = self._checkpointer.resume(now, self._stored)
        if next_seq:
            self.pipeline.count_on_from(self.pipeline.state.monitor.meter, next_seq)
        return reports + self.pipeline.tell(now.wall_s, verdicts)

    def finish(self, dropped: list[Count]) -> list[Report]:
        """A recording that has nothing newer ends with the stored state, at that state's time."""
        reports = []
        if not self.has_resumed and (saved := self._stored.resumable):
            self._kept_stamp = saved.stamp
            reports = self.resume(saved.stamp)
            tick = Readings.of([(saved.stamp.wall_s, Role.CLOCK, 0, math.nan)])
            reports += self.pipeline.take(tick)
        return reports + self.pipeline.finish(dropped)

    def save(self, spans: Floats) -> None:
        """`spans` are the recording's."""
        if not self.has_resumed:
            return
        end = self._kept_stamp or Stamp(spans.item(-1, 1), wall_trusted=True)
        others = self._on_other_clocks[-MOST_SPANS:]
        self._checkpointer.replayed = np.vstack([others, joined(self._shared, spans)])
        self._checkpointer.write(self._checkpointer.capture(end.wall_s, end, clean=True))
