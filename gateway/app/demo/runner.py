"""Plays the story through the pipeline, sped up, to the page, a broker and the terminal."""

import asyncio
import math
import signal
import time
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from rich.console import Console
from rich.live import Live

from gateway.app.demo import story
from gateway.app.demo.broker import embedded_broker, free_port
from gateway.app.demo.screen import Screen
from gateway.app.outlet import Outlet
from gateway.core.errors import install_command
from gateway.core.monitor.payloads import PAYLOADS, Report
from gateway.core.values.outbox import MEMORY_BYTES
from gateway.outputs.config import Mqtt, Web
from gateway.outputs.mqtt.connection import Connection
from gateway.outputs.web.chart_buffer import ChartBuffer
from gateway.outputs.web.routes import serve
from gateway.store.outbox import Outbox
from gateway.store.sequence import Sequence

_SPEED = story.LENGTH_S / 45
_LATER_SPEED = 240.0
_SHOWN_EVERY_S = 1.0
_SNAPSHOT_KINDS = ("state", "cells", "health", "bus")
_NO_BROKER = (
    "none, so nothing is published. Give --broker URL, or for one of the demo's own, run: "
    + install_command("amqtt")
)


async def run_demo(broker_url: str | None, duration_s: float | None) -> None:
    stopping = asyncio.Event()
    console = Console(highlight=False)
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    async with AsyncExitStack() as stack:
        url = broker_url
        if url is None:
            with suppress(ImportError):
                url = await stack.enter_async_context(embedded_broker(free_port()))
        settings = story.settings(url or Mqtt().url, free_port(Web().port))
        charts = ChartBuffer([story.NAME])
        page_url = await stack.enter_async_context(serve(settings.web, charts))
        if not broker_url:
            settings.mqtt.protocol = "3.1.1"  # amqtt leaves MQTT 5 unanswered.
        publishing = _publishing(settings.mqtt, page_url)
        outlet = await stack.enter_async_context(publishing) if url else None
        played = story.Story(settings, start_s=story.first_morning_s(time.time()))
        screen = Screen(charts.packs[story.NAME])
        topics = f"{settings.mqtt.topic_prefix}/{story.NAME}/#"
        broker = f"{url}, topics {topics}" if url else _NO_BROKER
        console.print(
            f"{screen.introduction}\nPage:   {page_url}\nBroker: {broker}\n",
            markup=False,
            soft_wrap=True,
        )
        if not console.is_terminal:
            stack.callback(console.line)  # There, `Live` leaves its last line open.
        live = stack.enter_context(Live(console=console, auto_refresh=False))
        end_s = time.monotonic() + (duration_s or math.inf)
        shown_s = -math.inf
        async for reports in _paced(played, stopping, end_s):
            for report in reports:
                charts.add(report)
            if outlet:
                for report in _thinned(reports):
                    outlet.send(report)
                charts.broker_connected = outlet.publisher.connected
            screen.follow(played.truth())
            if time.monotonic() - shown_s >= _SHOWN_EVERY_S:
                shown_s = time.monotonic()
                live.update(screen.panel(), refresh=True)
                if not console.is_terminal:
                    console.print(screen.line(), soft_wrap=True)
        live.update(screen.panel())


async def _paced(
    played: story.Story, stopping: asyncio.Event, end_s: float
) -> AsyncIterator[list[Report]]:
    """At least one batch. A machine that cannot keep the pace only takes longer."""
    began_s = time.monotonic()
    while True:
        # On a thread, so that the page is still served while a model is fitted.
        yield await asyncio.to_thread(played.advance)
        played_s = played.truth().time_s
        later_s = max(played_s - story.LENGTH_S, 0)
        due_s = began_s + (played_s - later_s) / _SPEED + later_s / _LATER_SPEED
        with suppress(TimeoutError):
            await asyncio.wait_for(stopping.wait(), min(due_s, end_s) - time.monotonic())
        if stopping.is_set() or time.monotonic() >= end_s:
            return


def _thinned(reports: list[Report]) -> list[Report]:
    """Hundreds of states a second would flood a subscriber, so only a batch's last go out."""
    newest = {report.kind: report for report in reports if report.kind in _SNAPSHOT_KINDS}
    return [report for report in reports if newest.get(report.kind, report) is report]


@asynccontextmanager
async def _publishing(settings: Mqtt, page_url: str) -> AsyncIterator[Outlet]:
    connection = Connection(settings)
    connection.page_url = page_url
    with ThreadPoolExecutor(1, "outbox") as worker:
        outbox = Outbox(story.NAME, None, MEMORY_BYTES)
        sequence = Sequence(PAYLOADS, None)
        outlet = Outlet(story.NAME, connection, outbox, sequence, worker)
        link = asyncio.create_task(outlet.publisher.run())
        try:
            yield outlet
        finally:
            await outlet.publisher.close(link)
            outlet.close()
