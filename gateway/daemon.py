"""The running gateway: buses in, pipelines stepped, reports out, state kept."""

import asyncio
import math
import signal
import time
from collections import abc
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing, suppress

from gateway import log
from gateway.decoding.routes import Routes
from gateway.learning.worker import WorkerProcess
from gateway.monitor.payloads import PAYLOADS, Report
from gateway.pipeline import Pipeline
from gateway.publish.mqtt.connection import Connection
from gateway.publish.mqtt.outlet import Outlet
from gateway.publish.systemd import Notifier
from gateway.publish.web.chart_buffer import ChartBuffer
from gateway.publish.web.chart_log import ChartLog
from gateway.settings.config import Settings
from gateway.sources.live import drain, open_buses
from gateway.storage import clock
from gateway.storage.checkpointer import Checkpointer
from gateway.storage.outbox import Outbox
from gateway.storage.sequence import Sequence, SequenceFile
from gateway.storage.store import Store
from gateway.values.findings import Count, Finding, Verdict

_CHORES_S, _WARNING_INTERVAL_S = 1.0, 60.0
# The pipelines are fed when a step is due, since a batch costs little more than a frame.
_PAST_DUE_S, _RETRY_S, _LONGEST_WAIT_S = 0.015, 0.1, 1.0
# A busy bus is fed sooner: while a batch is worked on, the kernel's small buffer fills.
_BATCH_FRAMES = 2000
# A frame may be on its way from the kernel to our queue; time is not advanced over it.
_IN_TRANSIT_S = 0.25


class Daemon:
    """Drives each pack's pipeline from live buses. `observe` is shown every report."""

    def __init__(
        self, settings: Settings, observe: abc.Callable[[Report], None] | None = None
    ) -> None:
        self._settings, self._observe = settings, observe
        self.pipelines = [Pipeline(name, pack) for name, pack in settings.packs.items()]
        for name, pack in settings.packs.items():
            if not pack.current.signal:
                log.warning("no current is mapped; SoC will follow the voltage alone", pack=name)
        self._routes = {pipeline.name: Routes(pipeline.mapping) for pipeline in self.pipelines}
        self.buses = open_buses(settings.buses, self._routes.values())
        self.board = ChartBuffer(list(settings.packs))
        self.page_url: str | None = None
        self.stopping = asyncio.Event()
        connection, storage = Connection(settings.mqtt), settings.storage
        self._store = Store(storage.state_dir) if storage.state_dir else None
        # SD cards stall for seconds, so all disk work is on one thread of its own.
        self._disk = ThreadPoolExecutor(1, "disk")
        share_bytes = int(storage.outbox_mb * 2**20 / len(self.pipelines))
        folder = storage.state_dir
        self._sequences = {
            name: Sequence(PAYLOADS, SequenceFile(folder, name) if folder else None)
            for name in settings.packs
        }
        self._outlets = {
            name: Outlet(
                name, connection, Outbox(name, self._store, share_bytes), sequence, self._disk
            )
            for name, sequence in self._sequences.items()
        }
        self._publishers = [outlet.publisher for outlet in self._outlets.values()]
        self._checkpointers = (
            [(p, Checkpointer(p, self._store, storage.checkpoint_s)) for p in self.pipelines]
            if self._store
            else []
        )
        self._chart_logs = {
            pipeline.name: ChartLog(
                self.board.packs[pipeline.name], checkpointer.chronicle, self._disk
            )
            for pipeline, checkpointer in self._checkpointers
            if settings.web.enabled
        }
        self._notifier = Notifier()
        self._mode_warnings: set[str | None] = {None}
        self._pumped_s, self._warned_s = time.monotonic(), -math.inf
        steps_s = (pack.estimator.step_s for pack in settings.packs.values())
        self._longest_wait_s = min(_LONGEST_WAIT_S, self._notifier.interval_s / 2, *steps_s)

    async def run(self) -> None:
        """Until SIGTERM, SIGINT or `stopping`. If a task fails, so does the daemon."""
        loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self.stopping.set)
        async with AsyncExitStack() as cleanup:
            cleanup.callback(self._close_storage)
            await self._serve_page(cleanup)
            self._resume()
            learner = cleanup.enter_context(closing(WorkerProcess()))
            for pipeline in self.pipelines:
                pipeline.learn_with(learner)
            log.info("starting", packs=list(self._settings.packs), page=self.page_url)
            for bus in self.buses:
                bus.start()
                cleanup.callback(bus.stop)
            async with asyncio.TaskGroup() as tasks:
                links = {p: tasks.create_task(p.run()) for p in self._publishers}
                chores = tasks.create_task(self._do_chores())
                self._notifier.send("READY=1")
                log.info("running")
                while not self.stopping.is_set():
                    wait_s = self._wait_s(frames_fed=self._pump())
                    with suppress(TimeoutError):
                        await asyncio.wait_for(self.stopping.wait(), wait_s)
                self._notifier.send("STOPPING=1")
                chores.cancel()
                self._pump()
                for pipeline in self.pipelines:
                    self._dispatch(pipeline.finish(), final=True)
                self._checkpoint(final=True)
                await asyncio.gather(*(publisher.close(task) for publisher, task in links.items()))
        log.info("stopped")

    def _resume(self) -> None:
        for pipeline, checkpointer in self._checkpointers:
            chart_log = self._chart_logs.get(pipeline.name)
            show_journal = chart_log.resume if chart_log else None
            verdicts = checkpointer.resume(clock.stamp(time.monotonic()), show_journal)
            was_lost = self._store is not None and self._store.was_ever_damaged
            self._sequences[pipeline.name].resume(checkpointer.unused_seq, was_lost)
            self._tell(pipeline, verdicts)
            # Marks the run as begun, so that a crash from here on is known for one.
            self._save(pipeline, checkpointer, time.monotonic())

    async def _serve_page(self, cleanup: AsyncExitStack) -> None:
        if self._settings.web.enabled:
            from gateway.publish.web.routes import serve

            try:
                self.page_url = await cleanup.enter_async_context(
                    serve(self._settings.web, self.board)
                )
            except OSError as error:
                # The page is an extra: a taken port must not cost the user their SoC.
                log.error(
                    "the page is off: cannot listen; change web.port or web.host", reason=str(error)
                )

    def _wait_s(self, frames_fed: int) -> float:
        now_s = time.monotonic()
        batch_s = (now_s - self._pumped_s) * _BATCH_FRAMES / frames_fed if frames_fed else math.inf
        self._pumped_s = now_s
        due_s = min(pipeline.step_due_s for pipeline in self.pipelines) - now_s
        return min(due_s + _PAST_DUE_S if due_s > 0 else _RETRY_S, batch_s, self._longest_wait_s)

    def _pump(self) -> int:
        now_s = time.monotonic()
        frames, offset_s = drain(self.buses), clock.wall_offset_s()
        for pipeline in self.pipelines:
            pipeline.wall_offset_s = offset_s
            self._dispatch(pipeline.feed(frames))
            self._dispatch(pipeline.advance(now_s - _IN_TRANSIT_S))
        self._checkpoint()
        self._notifier.progress(now_s)
        return len(frames)

    def _tell(self, pipeline: Pipeline, findings: abc.Sequence[Finding]) -> None:
        pipeline.wall_offset_s = clock.wall_offset_s()
        self._dispatch(pipeline.tell(time.monotonic() - _IN_TRANSIT_S, findings))

    def _dispatch(self, reports: list[Report], final: bool = False) -> None:
        for report in reports:
            self._outlets[report.pack].send(report, final)
            self.board.add(report)
            if report.kind == "events":
                log.info(report.payload["text"], pack=report.pack, kind=report.payload["event"])
            if self._observe:
                self._observe(report)

    def _checkpoint(self, final: bool = False) -> None:
        for pipeline, checkpointer in self._checkpointers:
            stepped_s = pipeline.status().time_s
            if stepped_s > 0 and (final or checkpointer.is_due(stepped_s)):
                self._save(pipeline, checkpointer, stepped_s, final)
        for chart_log in self._chart_logs.values():
            chart_log.save(final)

    def _save(
        self, pipeline: Pipeline, checkpointer: Checkpointer, at_s: float, final: bool = False
    ) -> None:
        next_seq = self._sequences[pipeline.name].next_seq
        self._disk.submit(
            checkpointer.write, checkpointer.capture(at_s, clock.stamp(at_s), final, next_seq)
        )

    async def _do_chores(self) -> None:
        flushed_s = time.monotonic()
        while True:
            await asyncio.sleep(_CHORES_S)
            self._report_troubles()
            self.board.broker_connected = all(p.connected for p in self._publishers)
            for pipeline, checkpointer in self._checkpointers:
                if checkpointer.awaits_clock:
                    self._tell(pipeline, checkpointer.review_clock(clock.stamp(time.monotonic())))
            if time.monotonic() - flushed_s >= self._settings.storage.outbox_flush_s:
                flushed_s = time.monotonic()
                for pipeline in self.pipelines:
                    self._tell(pipeline, await self._outlets[pipeline.name].flush())

    def _report_troubles(self) -> None:
        now_s, problem = time.monotonic(), self._store.problem if self._store else None
        storage = Verdict(
            "storage_degraded", bool(problem), f"State is not being saved: {problem}."
        )
        by_bus: dict[str, list[Finding]] = {}
        for bus in self.buses:
            text, dropped = f"Cannot read the bus: {bus.problem}.", bus.take_dropped()
            by_bus[bus.name] = [
                Verdict("interface_down", bool(bus.problem), text, subject=bus.name),
                *(Count(now_s, bus.name, "dropped", *each) for each in dropped.items()),
            ]
            if (warning := bus.mode_warning) not in self._mode_warnings:
                self._mode_warnings.add(warning)
                log.warning(str(warning))
            if dropped and now_s - self._warned_s >= _WARNING_INTERVAL_S:
                self._warned_s = now_s
                log.warning("frames dropped; totals are in `bus`", bus=bus.name, **dropped)
        for pipeline in self.pipelines:
            own = filter(self._routes[pipeline.name].on, by_bus)
            self._tell(pipeline, [storage, *(finding for bus in own for finding in by_bus[bus])])

    def _close_storage(self) -> None:
        for outlet in self._outlets.values():
            outlet.close()
        self._disk.shutdown()
        if self._store:
            self._store.close()
