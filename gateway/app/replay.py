"""A recording, be it a bus log or a history, through the same pipelines as a live bus."""

import heapq
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, groupby, islice
from typing import Generic, Protocol, TypeVar

import numpy as np

from gateway.app.banks import monitors_of
from gateway.app.pipelines import Pipeline, estimator_for
from gateway.app.settings import Settings
from gateway.core.bank.monitor import BankMonitor, time_of
from gateway.core.learning.inline import fit_at_once
from gateway.core.monitor.payloads import Report
from gateway.core.pipeline import ReadingPipeline
from gateway.core.values.findings import Count
from gateway.core.values.readings import Readings, Role
from gateway.core.values.spans import NO_SPANS, joined
from gateway.inputs.can.channels import ChannelMap
from gateway.inputs.can.logs.reader import LogReader
from gateway.inputs.can.logs.source import LogSource
from gateway.inputs.mqtt.recording import Recording
from gateway.inputs.mqtt.source import TopicSource, Traffic
from gateway.inputs.tables.history.source import HistorySource
from gateway.store.checkpoint import Stamp
from gateway.store.checkpointer import Checkpointer
from gateway.store.store import Store

_STEPS_A_BATCH = 250
"""A batch's reports are all in memory at once."""

Batch = TypeVar("Batch")
Batch_co = TypeVar("Batch_co", covariant=True)
AnyPipeline = TypeVar("AnyPipeline", bound=ReadingPipeline)


class Source(Protocol[Batch_co]):
    """A recording, in batches in order of time. Its attributes describe what it has given."""

    name: str
    first_s: float
    last_s: float
    share_done: float

    def batches(self, most_steps: int) -> Iterator[Batch_co]: ...

    def finish(self) -> list[Count]:
        """What could not be read, for the last totals."""


class Replay(Generic[AnyPipeline]):
    """A source's batches in; the reports of every pack out. `feed` gives a batch to a pipeline."""

    def __init__(
        self,
        source: Source[Batch],
        pipelines: Sequence[AnyPipeline],
        feed: Callable[[AnyPipeline, Batch], list[Report]],
        banks: Sequence[BankMonitor] = (),
    ) -> None:
        self.banks = banks
        """They hear their shunts in the source. Joining their reports is left to the caller."""
        self.source: Source[Batch] = source
        self.pipelines, self._feed = pipelines, feed
        self._checkpointers: dict[AnyPipeline, Checkpointer] = {}
        self._stamp: Stamp | None = None
        """The stored state's own, if the source has nothing to add to it."""

    def run(self, store: Store | None = None) -> Iterator[list[Report]]:
        """Reports in batches. With a store, it resumes from there, and `save` may follow."""
        for pipeline in self.pipelines:
            pipeline.learn_with(fit_at_once)
        self._checkpointers = {p: Checkpointer(p, store, 0) for p in self.pipelines if store}
        for reports in self._reports():
            if len(self.pipelines) > 1:
                reports.sort(key=lambda report: report.payload["time"])
            for checkpointer in self._checkpointers.values():
                checkpointer.collect(self.source.last_s, 0.0, at_once=True)
            yield reports
        dropped = self.source.finish()
        yield [report for pipeline in self.pipelines for report in pipeline.finish(dropped)]

    def save(self) -> str | None:
        """Returns why it could not. A checkpoint is written only once its journal is."""
        end = self._stamp or Stamp(self.source.last_s, wall_trusted=True)
        for checkpointer in self._checkpointers.values():
            captured = checkpointer.capture(end.wall_s, end, clean=True)
            checkpointer.write_journal()
            if not checkpointer.problem:
                checkpointer.write(captured)
            if checkpointer.problem:
                return checkpointer.problem
        return None

    def _reports(self) -> Iterator[list[Report]]:
        for count, batch in enumerate(self.source.batches(_STEPS_A_BATCH)):
            if not count:
                start = Stamp(self.source.first_s, wall_trusted=True)
                for pipeline, checkpointer in self._checkpointers.items():
                    yield pipeline.tell(start.wall_s, checkpointer.resume(start))
            yield [report for p in self.pipelines for report in self._feed(p, batch)]


class HistoryReplay(Replay[ReadingPipeline]):
    """Exports are repeated and overlap, so what the stored state has counted is left out."""

    def __init__(self, source: HistorySource) -> None:
        super().__init__(
            source,
            [ReadingPipeline(source.pack, None, estimator_for(source.pack))],
            lambda p, batch: p.take(*batch),
        )
        self.history = source

    def _reports(self) -> Iterator[list[Report]]:
        for pipeline, checkpointer in self._checkpointers.items():
            yield self._resume(pipeline, checkpointer)
        for batch in self.history.batches(_STEPS_A_BATCH):
            yield self.pipelines[0].take(*batch)

    def _resume(self, pipeline: ReadingPipeline, checkpointer: Checkpointer) -> list[Report]:
        history, (replayed, stamp, is_own) = self.history, checkpointer.counted()
        first_s, last_s = history.spans[0, 0], history.spans[-1, 1]
        shared, saved_s = history.shared_with(replayed), stamp.wall_s if stamp else -math.inf
        # The settings were corrected, and all that was replayed before is given again.
        is_redone = 0 < len(shared) == len(replayed) and (
            first_s <= shared[0, 0] <= shared[-1, 1] <= last_s
        )
        # A run that could not save its checkpoint has left its intervals in the journal.
        kept_s = -math.inf if is_redone and not is_own else np.nextafter(saved_s, math.inf)
        checkpointer.take_back(max(first_s, kept_s), last_s)
        seen = np.vstack([shared, history.shared_with(checkpointer.journal_spans(saved_s))])
        if is_own and not history.skip(seen):
            self._stamp = stamp
        start, fresh = self._stamp or Stamp(history.first_s, wall_trusted=True), pipeline.save()[0]
        verdicts = checkpointer.resume(start)
        if not any(verdict.event == "checkpoint_restored" for verdict in verdicts):
            history.skip(NO_SPANS)
            self._stamp, start = None, Stamp(history.first_s, wall_trusted=True)
            if is_redone:
                pipeline.restore_counters(fresh, checkpointer.unused_seq)
                checkpointer.take_back(first_s, last_s)
        # Spans on another clock say nothing of this one's.
        earlier = shared if len(checkpointer.replayed) else NO_SPANS
        checkpointer.replayed = joined(earlier, history.spans)
        reports = pipeline.tell(start.wall_s, verdicts)
        if self._stamp:
            reports += pipeline.take(Readings.of([(start.wall_s, Role.CLOCK, 0, math.nan)]))
        return reports


def side_by_side(runs: Sequence[Iterator[list[Report]]]) -> Iterator[list[Report]]:
    """Several replays as one, in order of time. A moment's reports stay in one batch."""
    if len(runs) == 1:
        yield from runs[0]
        return
    merged = heapq.merge(*map(chain.from_iterable, runs), key=time_of)
    moments = (list(reports) for _, reports in groupby(merged, time_of))
    while batch := list(chain.from_iterable(islice(moments, _STEPS_A_BATCH))):
        yield batch


def replay_log(
    settings: Settings, reader: LogReader, channels: Mapping[str, str] | None = None
) -> Replay[Pipeline]:
    pipelines = [Pipeline(name, pack) for name, pack in settings.packs.items()]
    banks = monitors_of(settings, (each.description for each in pipelines))
    return Replay(_log_source(settings, reader, channels), pipelines, Pipeline.feed, banks)


def replay_topics(
    settings: Settings,
    recording: Recording,
    reader: LogReader | None = None,
    channels: Mapping[str, str] | None = None,
) -> Replay[Pipeline]:
    """With a bus log of the same time, if a pack reads both."""
    pipelines = [Pipeline(name, pack) for name, pack in settings.packs.items()]

    def feed(pipeline: Pipeline, traffic: Traffic) -> list[Report]:
        for bank in banks if pipeline is pipelines[0] else ():
            bank.hear(traffic.messages)
        pipeline.hear(traffic.messages)
        return pipeline.feed(traffic.frames) + pipeline.advance(traffic.until_s)

    bus = _log_source(settings, reader, channels) if reader else None
    source = TopicSource(recording, settings.shortest_step_s, bus)
    banks = monitors_of(settings, (each.description for each in pipelines))
    return Replay(source, pipelines, feed, banks)


def _log_source(
    settings: Settings, reader: LogReader, channels: Mapping[str, str] | None
) -> LogSource:
    return LogSource(reader, ChannelMap(settings.buses, channels), settings.shortest_step_s)
