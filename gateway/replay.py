"""A recorded bus through the same pipelines as a live one."""

from collections.abc import Iterator, Mapping, Sequence

from gateway import log
from gateway.learning.inline import fit_at_once
from gateway.monitor.payloads import Report
from gateway.pipeline import Pipeline, ReadingPipeline
from gateway.settings.config import Settings
from gateway.sources.channels import ChannelMap
from gateway.sources.frame import Frames
from gateway.sources.logs.reader import LogReader
from gateway.storage.checkpoint import Stamp
from gateway.storage.checkpointer import Checkpointer
from gateway.storage.store import Store
from gateway.values.findings import Count

_MOST_STEPS_A_BATCH = 250


class StoredState:
    """Resumes pipelines from a store as a recording begins, lets them learn, and saves them."""

    def __init__(self, pipelines: Sequence[ReadingPipeline], store: Store | None) -> None:
        self._store = store
        for pipeline in pipelines:
            pipeline.learn_with(fit_at_once)
        self._kept = [(p, Checkpointer(p, store, 0)) for p in pipelines] if store else []

    def resume(self, first_s: float) -> list[Report]:
        stamp = Stamp(first_s, wall_trusted=True)
        return [
            report
            for pipeline, checkpointer in self._kept
            for report in pipeline.tell(first_s, checkpointer.resume(stamp))
        ]

    def save(self, last_s: float) -> None:
        for _, checkpointer in self._kept:
            checkpointer.write(
                checkpointer.capture(last_s, Stamp(last_s, wall_trusted=True), clean=True)
            )
        if self._store and self._store.problem:
            log.warning("state was not saved", reason=self._store.problem)


class Replay:
    """A log's frames in; the reports of every configured pack out."""

    def __init__(
        self, settings: Settings, reader: LogReader, channels: Mapping[str, str] | None = None
    ) -> None:
        self.pipelines = [Pipeline(name, pack) for name, pack in settings.packs.items()]
        self.reader = reader
        self._channels = ChannelMap(settings.buses, channels)
        self._longest_s = _MOST_STEPS_A_BATCH * min(
            pack.estimator.step_s for pack in settings.packs.values()
        )
        self.first_s = self.last_s = 0.0

    def run(self, store: Store | None = None) -> Iterator[list[Report]]:
        """Reports in batches. With a store, it resumes from there and saves at the end."""
        state = StoredState(self.pipelines, store)
        for count, batch in enumerate(self._batches()):
            if not count:
                self.first_s = batch.time_s.item(0)
                yield state.resume(self.first_s)
            self.last_s = batch.time_s.item(-1)
            frames = self._channels.apply(batch)
            yield self._in_order(
                [report for pipeline in self.pipelines for report in pipeline.feed(frames)]
            )
        skipped = self.reader.unreadable_lines
        dropped = [Count(self.last_s, "log", "dropped", "unreadable_line", skipped)] * bool(skipped)
        yield [report for pipeline in self.pipelines for report in pipeline.finish(dropped)]
        state.save(self.last_s)
        self._warn()

    def _batches(self) -> Iterator[Frames]:
        """On a slow bus a block of the log spans hours, and its reports would fill the memory."""
        for batch in self.reader:
            while len(batch):
                end = batch.time_s.searchsorted(batch.time_s[0] + self._longest_s, "right")
                yield batch[:end]
                batch = batch[end:]

    def _in_order(self, reports: list[Report]) -> list[Report]:
        return (
            sorted(reports, key=lambda report: report.payload["time"])
            if len(self.pipelines) > 1
            else reports
        )

    def _warn(self) -> None:
        if self.reader.unreadable_lines:
            log.warning("unreadable lines skipped", count=self.reader.unreadable_lines)
        if self.reader.timeline.repairs:
            log.warning("timestamps that went back were mended", count=self.reader.timeline.repairs)
        if self._channels.unmatched:
            log.warning(
                "channels that match no bus were ignored; see --channel",
                channels=sorted(self._channels.unmatched),
            )
