"""A recording, be it a bus log or a history, through the same pipelines as a live bus."""

import heapq
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain, groupby, islice
from typing import Generic, Protocol, TypeVar

from gateway import log
from gateway.bank.monitor import time_of
from gateway.learning.inline import fit_at_once
from gateway.monitor.payloads import Report
from gateway.pipeline import Pipeline, ReadingPipeline
from gateway.settings.config import Settings
from gateway.sources.history.source import HistorySource
from gateway.sources.logs.reader import LogReader
from gateway.sources.logs.source import LogSource
from gateway.sources.topics.recording import Recording
from gateway.sources.topics.source import TopicSource, Traffic
from gateway.storage.checkpoint import Stamp
from gateway.storage.checkpointer import Checkpointer
from gateway.storage.store import Store
from gateway.values.findings import Count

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
    ) -> None:
        self.source: Source[Batch] = source
        self.pipelines, self._feed = pipelines, feed

    def run(self, store: Store | None = None) -> Iterator[list[Report]]:
        """Reports in batches. With a store, it resumes from there and saves at the end."""
        for pipeline in self.pipelines:
            pipeline.learn_with(fit_at_once)
        checkpointers = {p: Checkpointer(p, store, 0) for p in self.pipelines} if store else {}
        for count, batch in enumerate(self.source.batches(_STEPS_A_BATCH)):
            if not count:
                start = Stamp(self.source.first_s, wall_trusted=True)
                for pipeline, checkpointer in checkpointers.items():
                    yield pipeline.tell(start.wall_s, checkpointer.resume(start))
            reports = [report for p in self.pipelines for report in self._feed(p, batch)]
            if len(self.pipelines) > 1:
                reports.sort(key=lambda report: report.payload["time"])
            for checkpointer in checkpointers.values():
                checkpointer.collect(self.source.last_s, 0.0, at_once=True)
            yield reports
        dropped = self.source.finish()
        yield [report for pipeline in self.pipelines for report in pipeline.finish(dropped)]
        end = Stamp(self.source.last_s, wall_trusted=True)
        for checkpointer in checkpointers.values():
            checkpointer.write(checkpointer.capture(end.wall_s, end, clean=True))
        if store and store.problem:
            log.warning("state was not saved", reason=store.problem)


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
    return Replay(LogSource(settings, reader, channels), pipelines, Pipeline.feed)


def replay_topics(
    settings: Settings,
    recording: Recording,
    reader: LogReader | None = None,
    channels: Mapping[str, str] | None = None,
) -> Replay[Pipeline]:
    """With a bus log of the same time, if a pack reads both."""

    def feed(pipeline: Pipeline, traffic: Traffic) -> list[Report]:
        pipeline.hear(traffic.messages)
        return pipeline.feed(traffic.frames) + pipeline.advance(traffic.until_s)

    step_s = min(pack.estimator.step_s for pack in settings.packs.values())
    bus = LogSource(settings, reader, channels) if reader else None
    source = TopicSource(recording, step_s, bus)
    return Replay(source, [Pipeline(name, pack) for name, pack in settings.packs.items()], feed)


def replay_history(source: HistorySource) -> Replay[ReadingPipeline]:
    return Replay(source, [ReadingPipeline(source.pack)], lambda p, batch: p.take(*batch))
