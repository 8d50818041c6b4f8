"""One bank in the daemon: its packs' reports in; its own out, to the broker, charts and log."""

import asyncio
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from gateway.app.banks import WiredBank
from gateway.app.chart_log import ChartLog
from gateway.app.live_pack import Shared, dispatch
from gateway.app.outlet import Outlet
from gateway.core.monitor.payloads import PAYLOADS, Report
from gateway.inputs.mqtt.message import Message
from gateway.outputs.backoff import Backoff
from gateway.outputs.web.chart_buffer import PackCharts
from gateway.store import clock
from gateway.store.counters import sequence_file
from gateway.store.energy import EnergyTotals
from gateway.store.outbox import Outbox
from gateway.store.records import BankTotals
from gateway.store.sequence import Sequence
from gateway.store.shelf import Shelf

log = logging.getLogger(__name__)

_HEALTHY_AFTER_S = 600.0


class LiveBank:
    """It has no checkpoint, since all but its totals follows from its packs' next reports."""

    def __init__(self, monitor: WiredBank, charts: PackCharts, shared: Shared) -> None:
        self._monitor = monitor
        self._charts = charts
        self._shared = shared
        self.decoders = [monitor.decoder] if monitor.decoder else []
        name = monitor.name
        settings, connection, store, disk, _ = shared
        folder = settings.storage.state_dir
        self._sequence = Sequence(PAYLOADS, sequence_file(folder, name) if folder else None)
        self._energy = EnergyTotals(folder, name, disk) if folder else None
        outbox = Outbox(name, store, settings.outbox_share_bytes)
        self.outlet = Outlet(name, connection, outbox, self._sequence, disk)
        self._chart_log: ChartLog | None = None
        self._backoff = Backoff(1.0, _HEALTHY_AFTER_S)

    def resume(self) -> None:
        _, _, store, disk, _ = self._shared
        if store is None:
            return

        def from_disk() -> BankTotals | None:
            shelf = Shelf(store, self._monitor.name)
            self._chart_log = ChartLog(self._charts, shelf, disk)
            self._chart_log.resume()
            return shelf.record(BankTotals)

        if replayed := disk.submit(from_disk).result():
            self._monitor.totals.update(replayed.totals)
        self._sequence.resume({}, store.was_ever_damaged)

    def feed(self, of_packs: list[Report], messages: list[Message], final: bool) -> None:
        with self._contained():
            self._monitor.wall_offset_s = clock.wall_offset_s()
            self._monitor.hear(messages)
            self._dispatch(self._monitor.take(of_packs))
            if final:
                self._dispatch(self._monitor.finish(), final)
            if self._chart_log:
                self._chart_log.save(final)

    def report_troubles(self) -> None:
        with self._contained():
            self._dispatch(self._monitor.tell(time.time(), [self.outlet.refusal()]))

    async def flush(self) -> None:
        with self._contained():
            self._dispatch(self._monitor.tell(time.time(), await self.outlet.flush()))

    async def publish(self) -> None:
        """Until the publisher is closed."""
        while True:
            with self._contained():
                return await self.outlet.publisher.run()
            await asyncio.sleep(self._backoff.until_s - time.monotonic())

    def _dispatch(self, reports: list[Report], final: bool = False) -> None:
        dispatch(reports, self._energy, self.outlet, self._charts, final)

    @contextmanager
    def _contained(self) -> Iterator[None]:
        """A bank's fault must cost its packs nothing, nor flood the log."""
        try:
            yield
        except Exception:
            if time.monotonic() >= self._backoff.until_s:
                self._backoff.fail()
                log.exception(
                    "a fault in a bank; its packs go on", extra={"pack": self._monitor.name}
                )
