"""A recording, be it a bus log or a history, through the same pipelines as a live bus."""

import heapq
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, groupby, islice
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

from gateway.app.banks import monitors_of
from gateway.app.pipelines import Pipeline, ReadingPipeline
from gateway.app.settings import Settings
from gateway.app.stored_replay import StoredReplay
from gateway.core.arrays import Bools, Floats
from gateway.core.bank.monitor import BankMonitor, time_of
from gateway.core.learning.inline import fit_at_once
from gateway.core.monitor.payloads import BusBody, Report
from gateway.core.values.findings import Count
from gateway.inputs.can.channels import ChannelMap
from gateway.inputs.can.logs.reader import LogReader
from gateway.inputs.can.logs.source import LogSource
from gateway.inputs.mqtt.recording import Recording
from gateway.inputs.mqtt.source import TopicSource, Traffic
from gateway.store.records import Stamp
from gateway.store.store import Store

if TYPE_CHECKING:
    from gateway.inputs.tables.history.source import HistorySource

_STEPS_A_BATCH = 250
"""A batch's reports are all in memory at once."""

Batch = TypeVar("Batch")
AnyPipeline = TypeVar("AnyPipeline", bound=ReadingPipeline)


class Source(Protocol[Batch]):
    """A recording, in batches in order of time. Its attributes describe what it has given."""

    name: str
    first_s: float
    last_s: float
    share_done: float

    @property
    def spans(self) -> Floats:
        """When it saw the pack."""

    def recognised(self, spans: Floats) -> Bools:
        """Which of them were made from this very recording."""

    def batches(self, most_steps: int) -> Iterator[Batch]: ...

    def split(self, batch: Batch, time_s: float) -> tuple[Batch | None, Batch | None]:
        """What a state of that time has behind it, and what ahead."""

    def begins_s(self, batch: Batch) -> float: ...

    def finish(self) -> list[Count]:
        """What could not be read, for the last totals."""


class Replay(Generic[AnyPipeline]):
    """A source's batches in; the reports of every pack out. `feed` gives a batch to a pipeline."""

    def __init__(
        self,
        source: Source[Batch],
        makers: Sequence[Callable[[], AnyPipeline]],
        feed: Callable[[AnyPipeline, Batch], list[Report]],
    ) -> None:
        self.source: Source[Batch] = source
        self.pipelines = [make() for make in makers]
        self.banks: Sequence[BankMonitor] = ()
        """Joining their reports is left to the caller."""
        self.on_batch: Callable[[Any], None] = lambda batch: None
        self.stored: list[StoredReplay[AnyPipeline]] = []
        self._makers = makers
        self._feed = feed

    def run(self, store: Store | None = None) -> Iterator[list[Report]]:
        """Reports in batches. With a store, it resumes from there, and `save` may follow."""
        for pipeline in self.pipelines:
            pipeline.learn_with(fit_at_once)
        if store:
            pairs = zip(self.pipelines, self._makers, strict=True)
            self.stored = [StoredReplay(pipeline, make, store) for pipeline, make in pairs]
        for batch in self._batches():
            self.on_batch(batch)
            if store:
                reports = [report for each in self.stored for report in self._stored(each, batch)]
            else:
                reports = [report for each in self.pipelines for report in self._feed(each, batch)]
            yield sorted(reports, key=time_of) if len(self.pipelines) > 1 else reports
        dropped = self.source.finish()
        endings = [each.finish(dropped) for each in self.stored or self.pipelines]
        yield list(heapq.merge(*endings, key=time_of))

    def save(self) -> None:
        """The store's `problem` says if it could not."""
        for each in self.stored:
            each.save(self.source.spans)

    def bus_totals(self, pipeline: ReadingPipeline) -> list[BusBody]:
        """Those of the part that is older than the stored state, if any, and of the rest."""
        past = [each.past for each in self.stored if each.pipeline is pipeline and each.past]
        return [*(each.status().bus for each in past), pipeline.status().bus]

    def _batches(self) -> Iterator[Any]:
        for count, batch in enumerate(self.source.batches(_STEPS_A_BATCH)):
            if not count:
                self._place()
            yield batch

    def _place(self) -> None:
        for each in self.stored:
            each.place(self.source.first_s, self.source.recognised)
        for bank in self.banks:
            bank.counts_from_s = min((each.present_s for each in self.stored), default=-math.inf)

    def _stored(self, stored: StoredReplay[AnyPipeline], batch: Any) -> list[Report]:
        if stored.has_resumed:
            return self._feed(stored.pipeline, batch)
        behind, ahead = self.source.split(batch, stored.present_s)
        reports = []
        if behind is not None:
            reports += stored.of_past(lambda past: self._feed(past, behind))
        if ahead is not None:
            reports += stored.resume(Stamp(self.source.begins_s(ahead), wall_trusted=True))
            reports += self._feed(stored.pipeline, ahead)
        return reports


class HistoryReplay(Replay[ReadingPipeline]):
    """Exports are repeated and overlap, so what the stored state has seen is left out."""

    def __init__(self, source: "HistorySource") -> None:
        make = partial(ReadingPipeline, source.pack)
        super().__init__(source, [make], lambda pipeline, batch: pipeline.take(*batch))
        self.history = source

    def _batches(self) -> Iterator[Any]:
        self._place()
        for each in self.stored:
            each.redo_if_corrected(self.history.spans[0, 0], self.history.spans[-1, 1])
            self.history.skip(each.seen)
        return self.history.batches(_STEPS_A_BATCH)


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
    replay = Replay(_log_source(settings, reader, channels), _makers(settings), Pipeline.feed)
    replay.banks = monitors_of(settings, (each.description for each in replay.pipelines))
    return replay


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

    def hear_shunts(traffic: Traffic) -> None:
        for bank in banks:
            bank.hear(traffic.messages)

    bus = _log_source(settings, reader, channels) if reader else None
    source = TopicSource(recording, settings.shortest_step_s, bus)
    replay = Replay(source, _makers(settings), feed)
    banks = monitors_of(settings, (each.description for each in replay.pipelines))
    replay.banks = banks
    replay.on_batch = hear_shunts
    return replay


def _makers(settings: Settings) -> list[Callable[[], Pipeline]]:
    return [partial(Pipeline, name, pack) for name, pack in settings.packs.items()]


def _log_source(
    settings: Settings, reader: LogReader, channels: Mapping[str, str] | None
) -> LogSource:
    return LogSource(reader, ChannelMap(settings.buses, channels), settings.shortest_step_s)
