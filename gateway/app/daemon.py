"""The running gateway: buses in, each pack fed, troubles reported, and an orderly stop."""

import asyncio
import logging
import math
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing, suppress

from gateway.app.banks import monitors_of
from gateway.app.fitting import WorkerProcess
from gateway.app.live_bank import LiveBank
from gateway.app.live_pack import LivePack, Shared
from gateway.app.pipelines import Pipeline
from gateway.app.settings import Settings
from gateway.app.subscriptions import open_topics
from gateway.core.bank.monitor import time_of
from gateway.core.monitor.payloads import Report
from gateway.core.values.findings import Count, Finding, Verdict
from gateway.core.values.readings import Role
from gateway.inputs.can.live import LiveBus, drain, open_buses
from gateway.inputs.config.topics import HOME_ASSISTANT
from gateway.inputs.mqtt.inbox import Inbox, drain_all
from gateway.inputs.mqtt.message import Message
from gateway.outputs.disk import in_background
from gateway.outputs.mqtt.connection import Connection
from gateway.outputs.systemd import Notifier
from gateway.outputs.web.chart_buffer import ChartBuffer
from gateway.store.store import Store

log = logging.getLogger(__name__)

_CHORES_S = 1.0
_WARNING_INTERVAL_S = 60.0
_STALLED_S = 30.0
# The pipelines are fed when a step is due, since a batch costs little more than a frame.
_PAST_DUE_S = 0.015
_RETRY_S = 0.1
_LONGEST_WAIT_S = 1.0
# A busy bus is fed sooner: while a batch is worked on, the kernel's small buffer fills.
_BATCH_FRAMES = 2000


class Daemon:
    """Drives each pack from live buses. A fault in one pack costs the others nothing."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        pipelines = [Pipeline(name, pack) for name, pack in settings.packs.items()]
        monitors = monitors_of(settings, (each.description for each in pipelines))
        for each in pipelines:
            if Role.CURRENT not in each.description.sensors:
                log.warning(
                    "no current is mapped; SoC will follow the voltage alone",
                    extra={"pack": each.name},
                )
        self.charts = ChartBuffer([*settings.packs, *settings.banks])
        self.page_url: str | None = None
        self.stopping = asyncio.Event()
        connection = Connection(settings.mqtt)
        folder = settings.storage.state_dir
        # SD cards stall for seconds, so all disk work is on one thread of its own.
        self._disk = ThreadPoolExecutor(1, "disk")
        self._store = self._disk.submit(Store, folder).result() if folder else None
        self._disk_asked_s = time.monotonic()
        self._disk_answer = self._disk.submit(int)
        self._learner = WorkerProcess()
        self._connection = connection
        shared = Shared(settings, connection, self._store, self._disk, self._learner)
        self._packs = [LivePack(each, self.charts.packs[each.name], shared) for each in pipelines]
        self._banks = [LiveBank(each, self.charts.packs[each.name], shared) for each in monitors]
        self._batteries: list[LivePack | LiveBank] = [*self._packs, *self._banks]
        self._for_banks: list[Report] = []
        for live_pack in self._packs:
            live_pack.on_reports = self._for_banks.extend
        self.buses = open_buses(settings.buses, [p.routes for p in self._packs if p.routes])
        decoders = [decoder for each in pipelines for decoder in each.inputs.topics]
        decoders += [each.decoder for each in monitors if each.decoder]
        self._brokers = open_topics(settings, decoders)
        self._sources: list[LiveBus | Inbox] = [*self.buses, *self._brokers.values()]
        self._entities = None
        if source := self._brokers.get(HOME_ASSISTANT):
            from gateway.app.live_entities import FollowedEntities  # It loads aiohttp.

            self._entities = FollowedEntities(source, self._packs, shared)
        self._notifier = Notifier()
        self._mode_warnings: set[str | None] = {None}
        self._pumped_s = time.monotonic()
        self._warned_s = -math.inf
        steps_s = (pack.estimator.step_s for pack in settings.packs.values())
        self._longest_wait_s = min(_LONGEST_WAIT_S, self._notifier.interval_s / 2, *steps_s)

    async def run(self) -> None:
        """Until SIGTERM, SIGINT or `stopping`, or a fault outside the packs."""
        loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self.stopping.set)
        async with AsyncExitStack() as cleanup:
            cleanup.callback(self._close_storage)
            cleanup.enter_context(closing(self._learner))
            await self._serve_page(cleanup)
            for battery in self._batteries:
                battery.resume()
            log.info("starting", extra={"packs": list(self._settings.packs), "page": self.page_url})
            for source in self._sources:
                source.start()
                cleanup.callback(source.stop)
            async with asyncio.TaskGroup() as tasks:
                links = {
                    b.outlet.publisher: tasks.create_task(b.publish()) for b in self._batteries
                }
                chores = [tasks.create_task(self._do_chores()), tasks.create_task(self._flush())]
                self._notifier.send("READY=1")
                log.info("running")
                while not self.stopping.is_set():
                    wait_s = self._wait_s(frames_fed=self._pump())
                    with suppress(TimeoutError):
                        await asyncio.wait_for(self.stopping.wait(), wait_s)
                self._notifier.send("STOPPING=1")
                for task in chores:
                    task.cancel()
                self._pump()
                for pack in self._packs:
                    pack.finish()
                self._feed_banks([], final=True)
                await asyncio.gather(*(publisher.close(task) for publisher, task in links.items()))
        log.info("stopped")

    async def _serve_page(self, cleanup: AsyncExitStack) -> None:
        if self._settings.web.enabled:
            from gateway.outputs.web.routes import link_to, serve

            try:
                self.page_url = await cleanup.enter_async_context(
                    serve(self._settings.web, self.charts)
                )
                self._connection.page_url = link_to(self._settings.web, self.page_url)
            except OSError as error:
                # The page is an extra: a taken port must not cost the user their SoC.
                log.error(
                    "the page is off: cannot listen; change web.port or web.host",
                    extra={"reason": str(error)},
                )

    def _wait_s(self, frames_fed: int) -> float:
        now_s = time.monotonic()
        batch_s = (now_s - self._pumped_s) * _BATCH_FRAMES / frames_fed if frames_fed else math.inf
        self._pumped_s = now_s
        due_s = min(pack.step_due_s for pack in self._packs) - now_s
        return min(due_s + _PAST_DUE_S if due_s > 0 else _RETRY_S, batch_s, self._longest_wait_s)

    def _pump(self) -> int:
        now_s = time.monotonic()
        frames = drain(self.buses)
        messages = drain_all(self._brokers.values())
        for pack in self._packs:
            pack.feed(frames, now_s, messages)
        self._feed_banks(messages)
        self._notifier.progress(now_s)
        return len(frames) + len(messages)

    def _feed_banks(self, messages: list[Message], final: bool = False) -> None:
        self._for_banks.sort(key=time_of)
        for bank in self._banks:
            bank.feed(self._for_banks, messages, final)
        self._for_banks.clear()

    async def _do_chores(self) -> None:
        while True:
            await asyncio.sleep(_CHORES_S)
            self._report_troubles()
            if self._entities:
                self._entities.save()
            self.charts.broker_connected = all(p.outlet.publisher.connected for p in self._packs)
            for pack in self._packs:
                pack.review_clock()
            for decoder in (each for battery in self._batteries for each in battery.decoders):
                if decoder.wants_every_value:
                    self._brokers[decoder.table.mark].ask_for_every_value()

    async def _flush(self) -> None:
        """Apart from the chores, since it waits for the disk."""
        while True:
            await asyncio.sleep(max(self._settings.storage.outbox_flush_s, _CHORES_S))
            for battery in self._batteries:
                await battery.flush()

    def _storage_problem(self, now_s: float) -> str | None:
        """A stall shows as an empty job that the disk's thread does not get to."""
        if self._disk_answer.done():
            self._disk_asked_s = now_s
            self._disk_answer = self._disk.submit(int)
        elif now_s - self._disk_asked_s > _STALLED_S:
            return "the disk does not answer"
        return self._store.problem if self._store else None

    def _report_troubles(self) -> None:
        now_s = time.monotonic()
        problem = self._storage_problem(now_s)
        by_bus: dict[str, list[Finding]] = {}
        for bus in self.buses:
            text = f"Cannot read the bus: {bus.problem}."
            dropped = bus.take_dropped()
            by_bus[bus.name] = [
                Verdict("interface_down", bool(bus.problem), text, subject=bus.name),
                *(Count(now_s, bus.name, "dropped", *each) for each in dropped.items()),
            ]
            if (warning := bus.mode_warning) not in self._mode_warnings:
                self._mode_warnings.add(warning)
                log.warning(str(warning))
            if dropped and now_s - self._warned_s >= _WARNING_INTERVAL_S:
                self._warned_s = now_s
                log.warning(
                    "frames dropped; totals are in `bus`", extra={"bus": bus.name, **dropped}
                )
        by_broker = {mark: broker.troubles(now_s) for mark, broker in self._brokers.items()}
        for pack in self._packs:
            own = [by_bus[bus] for bus in by_bus if pack.routes and pack.routes.on(bus)]
            own += [by_broker[m] for m in {t.mark for t in self._settings.packs[pack.name].tables}]
            pack.report_troubles(problem, [finding for findings in own for finding in findings])
        for bank in self._banks:
            bank.report_troubles()

    def _close_storage(self) -> None:
        for battery in self._batteries:
            battery.outlet.close()
        if self._store:
            in_background(self._disk, self._store.close)
        self._disk.shutdown()
