"""One pack in the daemon: its pipeline, checkpoints, charts and outlet, and its recovery.

An exception from any of them is logged, and the pack is rebuilt from its last checkpoint. The
first time that is done at once; while faults recur, the wait doubles up to a minute.
"""

import asyncio
import logging
import math
import time
from collections import abc
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gateway.app.chart_log import ChartLog
from gateway.app.checkpointer import Checkpointer
from gateway.app.fitting import WorkerProcess
from gateway.app.outlet import Outlet
from gateway.app.pipelines import Pipeline
from gateway.app.settings import Settings
from gateway.app.stored_pack import StoredPack
from gateway.core.errors import InputError
from gateway.core.monitor.meter import Meter
from gateway.core.monitor.payloads import PAYLOADS, TOTALS, Report
from gateway.core.values.events import Severity, spec_of
from gateway.core.values.findings import Finding, Verdict
from gateway.inputs.can.decoding.routes import Routes
from gateway.inputs.can.frame import Frames
from gateway.inputs.mqtt.decoder import TopicDecoder
from gateway.inputs.mqtt.message import Message
from gateway.outputs.backoff import Backoff
from gateway.outputs.mqtt.connection import Connection
from gateway.outputs.web.chart_buffer import PackCharts
from gateway.outputs.web.wording import span
from gateway.store import clock
from gateway.store.counters import sequence_file
from gateway.store.energy import EnergyTotals
from gateway.store.outbox import Outbox
from gateway.store.records import Stamp
from gateway.store.sequence import Sequence
from gateway.store.shelf import Shelf
from gateway.store.store import Store

if TYPE_CHECKING:
    from gateway.app.catch_up import CatchUp, Done
    from gateway.app.from_recorder import CaughtUp

log = logging.getLogger(__name__)

# A frame may be on its way from the kernel to our queue; time is not advanced over it.
_IN_TRANSIT_S = 0.25
_HEALTHY_AFTER_S = 600.0
_LOG_LEVELS: dict[Severity, int] = {
    "info": logging.INFO,
    "warning": logging.WARNING,
    "alarm": logging.ERROR,
}


class Shared(NamedTuple):
    """What all the packs of a daemon use."""

    settings: Settings
    connection: Connection
    store: Store | None
    disk: Executor
    learner: WorkerProcess


class _Running(NamedTuple):
    """What is thrown away at a fault."""

    pipeline: Pipeline
    checkpointer: Checkpointer | None


class LivePack:
    """Frames and findings in; reports out, to the broker, the charts and the log."""

    def __init__(self, pipeline: Pipeline, charts: PackCharts, shared: Shared) -> None:
        self.name = pipeline.name
        self.routes = Routes(pipeline.mapping) if pipeline.mapping else None
        self.on_reports: abc.Callable[[list[Report]], None] = lambda reports: None
        self._charts = charts
        self._shared = shared
        settings, connection, store, disk, _ = shared
        folder = settings.storage.state_dir
        self._sequence = Sequence(PAYLOADS, sequence_file(folder, self.name) if folder else None)
        self._energy = EnergyTotals(folder, self.name, disk) if folder else None
        outbox = Outbox(self.name, store, settings.outbox_share_bytes)
        self.outlet = Outlet(self.name, connection, outbox, self._sequence, disk)
        self.catch_up: CatchUp | None = None
        self._chart_log: ChartLog | None = None
        self._running: _Running | None = self._equip(pipeline)
        self._saving: Future[None] | None = None
        self._rebuilding: Future[tuple[_Running, list[Verdict]]] | None = None
        self._fault = ""
        self._backoff = Backoff(0.0, _HEALTHY_AFTER_S)
        self._told_damage: set[str] = set()

    @property
    def step_due_s(self) -> float:
        return self._running.pipeline.step_due_s if self._running else math.inf

    @property
    def decoders(self) -> list[TopicDecoder]:
        return self._running.pipeline.inputs.topics if self._running else []

    def resume(self) -> None:
        """Raises InputError for state that a newer release has stored."""
        running = self._running
        _, _, store, disk, _ = self._shared
        if running is None or running.checkpointer is None or store is None:
            return
        checkpointer = running.checkpointer
        verdicts = []

        def from_disk() -> list[Verdict]:
            stored = StoredPack(store, running.pipeline.model)
            self._chart_log = ChartLog(self._charts, Shelf(store, self.name), disk)
            self._chart_log.resume(stored.learned.intervals)
            return checkpointer.resume(clock.stamp(time.monotonic()), stored)

        with self._contained(passing=InputError):
            verdicts = disk.submit(from_disk).result()
        self._sequence.resume(checkpointer.unused_seq, store.was_ever_damaged)
        self.tell(self._without_old_damage(verdicts))
        if self._running and not self._is_provisional:
            with self._contained():
                # Marks the run as begun, so that a crash from here on is known for one.
                self._save(checkpointer, time.monotonic())

    def feed(self, frames: Frames, now_s: float, messages: abc.Sequence[Message] = ()) -> None:
        """All that came up to about `now_s`. They are lost to a pack that awaits its rebuilding."""
        with self._contained():
            if running := self._running or self._recover():
                running.pipeline.wall_offset_s = clock.wall_offset_s()
                if self.catch_up and self.catch_up.hear(messages) and running.checkpointer:
                    self._save(running.checkpointer, running.pipeline.status().time_s)
                running.pipeline.hear(messages)
                self._dispatch(running.pipeline.feed(frames))
                self._dispatch(running.pipeline.advance(now_s - _IN_TRANSIT_S))
                self._checkpoint(running)
                if self.catch_up and (done := self.catch_up.poll()) and done.result:
                    self._go_on_from(done.result, done, running, now_s)

    def tell(self, findings: abc.Sequence[Finding]) -> None:
        if running := self._running:
            with self._contained():
                running.pipeline.wall_offset_s = clock.wall_offset_s()
                self._dispatch(running.pipeline.tell(time.monotonic() - _IN_TRANSIT_S, findings))

    def report_troubles(self, storage_problem: str | None, of_buses: list[Finding]) -> None:
        problem = storage_problem or (self._energy.problem if self._energy else None)
        text = f"State is not being saved: {problem}."
        self.tell(
            [Verdict("storage_degraded", bool(problem), text), self.outlet.refusal(), *of_buses]
        )

    def review_clock(self) -> None:
        checkpointer = self._running.checkpointer if self._running else None
        if checkpointer and checkpointer.awaits_clock and not self._is_provisional:
            with self._contained():
                self.tell(checkpointer.review_clock(clock.stamp(time.monotonic())))

    async def flush(self) -> None:
        with self._contained():
            self.tell(await self.outlet.flush())

    async def publish(self) -> None:
        """Until the publisher is closed. Its back-off is its own, so that estimation goes on."""
        backoff = Backoff(1.0, _HEALTHY_AFTER_S)
        while True:
            try:
                return await self.outlet.publisher.run()
            except Exception as fault:
                self._discard(fault, wait_s=0.0)
            await asyncio.sleep(backoff.fail())

    def finish(self) -> None:
        if self.catch_up:
            self.catch_up.close()
        if running := self._running:
            with self._contained():
                self._dispatch(running.pipeline.finish(), final=True)
                self._checkpoint(running, final=True)

    @property
    def _is_provisional(self) -> bool:
        """Then the stored state must stay where the recorder is to go on from."""
        return self.catch_up is not None and self.catch_up.is_behind

    def _go_on_from(
        self, result: "CaughtUp", done: "Done", provisional: _Running, now_s: float
    ) -> None:
        """The totals gain what the gap held. What came before the first start is in none."""
        _, _, store, disk, _ = self._shared
        assert store and self._energy and self._chart_log and provisional.checkpointer
        disk.submit(provisional.checkpointer.write, result.changes)
        running, _ = disk.submit(self._rebuild, done.at).result()
        pipeline = running.pipeline
        pipeline.wall_offset_s = clock.wall_offset_s()
        before = pipeline.state.monitor.meter.totals
        pipeline.hear(done.since)
        reports = pipeline.advance(now_s - _IN_TRANSIT_S)
        since = np.subtract(pipeline.state.monitor.meter.totals, before)
        counted = self._energy.counted
        owed = [result.totals.get(key, -math.inf) - counted[key] for key in TOTALS] + since
        totals = provisional.pipeline.state.monitor.meter.totals + owed.clip(0)
        pipeline.count_on_from(Meter.of_totals(totals.tolist()), self._sequence.next_seq)
        self._running = running
        self._chart_log.fill_in(result.changes.intervals, result.changes.days)
        self._dispatch([report for report in reports if report.kind == "days"])
        text = f"Caught up on {span(result.span_s)} of Home Assistant's recorder."
        self.tell([Verdict("checkpoint_restored", "once", text, {"away_s": 0.0})])

    def _equip(self, pipeline: Pipeline) -> _Running:
        settings, _, store, _, learner = self._shared
        pipeline.learn_with(learner)
        interval_s = settings.storage.checkpoint_s
        return _Running(pipeline, Checkpointer(pipeline, store, interval_s) if store else None)

    def _dispatch(self, reports: list[Report], final: bool = False) -> None:
        self.on_reports(reports)
        dispatch(reports, self._energy, self.outlet, self._charts, final)

    def _checkpoint(self, running: _Running, final: bool = False) -> None:
        if self._saving and self._saving.done():
            saved = self._saving
            self._saving = None
            saved.result()
        pipeline = running.pipeline
        checkpointer = None if self._is_provisional else running.checkpointer
        stepped_s = pipeline.status().time_s
        # While the disk stalls, no checkpoint queues behind the one that it is writing.
        if (
            checkpointer
            and stepped_s > 0
            and (final or (not self._saving and checkpointer.is_due(stepped_s)))
        ):
            self._save(checkpointer, stepped_s, final)
        elif checkpointer and not self._saving and (news := checkpointer.journal_due(stepped_s)):
            self._saving = self._shared.disk.submit(checkpointer.write, news)
        if self._chart_log:
            self._chart_log.save(final)

    def _save(self, checkpointer: Checkpointer, at_s: float, final: bool = False) -> None:
        checkpointer.published = self._energy.counted if self._energy else {}
        captured = checkpointer.capture(at_s, clock.stamp(at_s), final, self._sequence.next_seq)
        self._saving = self._shared.disk.submit(checkpointer.write, captured)
        log.debug("checkpoint taken", extra={"pack": self.name})

    @contextmanager
    def _contained(self, passing: type[Exception] | tuple[()] = ()) -> abc.Iterator[None]:
        try:
            yield
        except passing:
            raise
        except Exception as fault:
            self._discard(fault, self._backoff.fail())

    def _discard(self, fault: Exception, wait_s: float) -> None:
        self._running = self._rebuilding = self._saving = None
        self._fault = type(fault).__name__
        if self._energy:
            self._energy.meter_restarted()
        log.exception(
            "a fault; the pack will be rebuilt", extra={"pack": self.name, "in_s": wait_s}
        )

    def _recover(self) -> _Running | None:
        if self._rebuilding is None:
            if time.monotonic() >= self._backoff.until_s:
                self._rebuilding = self._shared.disk.submit(self._rebuild)
        elif self._rebuilding.done():
            self._running, verdicts = self._rebuilding.result()
            self._rebuilding = None
            text = (
                f"After a fault in the gateway ({self._fault}), this pack was restarted from its "
                "last checkpoint. The log has the traceback."
            )
            restarted = Verdict("filter_restarted", "once", text)
            self.tell([restarted, *self._without_old_damage(verdicts)])
        return self._running

    def _rebuild(self, at: Stamp | None = None) -> tuple[_Running, list[Verdict]]:
        """On the disk's thread, behind any checkpoint that is still to be written."""
        pack = self._shared.settings.packs[self.name]
        running = self._equip(Pipeline(self.name, pack))
        now = at or clock.stamp(time.monotonic())
        return running, running.checkpointer.resume(now) if running.checkpointer else []

    def _without_old_damage(self, verdicts: list[Verdict]) -> list[Verdict]:
        """Each resumption names every file that this run has set aside."""
        new = [verdict for verdict in verdicts if verdict.text not in self._told_damage]
        self._told_damage |= {each.text for each in new if each.event == "storage_damaged"}
        return new


def dispatch(
    reports: list[Report],
    energy: EnergyTotals | None,
    outlet: Outlet,
    charts: PackCharts,
    final: bool,
) -> None:
    """To the log, the broker and the charts. A state goes out with the totals that are stored."""
    for report in reports:
        if report.kind == "events":
            log_event(report)
        elif report.kind == "state" and energy:
            state = energy.published(report.payload, time.monotonic(), final)
            report = report._replace(payload=state)
        outlet.send(report, final)
        charts.add(report.kind, report.payload)


def log_event(report: Report) -> None:
    """At the level of its severity. The end of any is good news."""
    event = report.payload["event"]
    has_ended = report.payload["phase"] == "end"
    level = logging.INFO if has_ended else _LOG_LEVELS[spec_of(event).severity]
    log.log(level, report.payload["text"], extra={"pack": report.pack, "kind": event})
