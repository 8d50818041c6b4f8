"""Reports to a broker from synchronous code, such as a replay, at the broker's pace."""

import asyncio
import threading
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from gateway.core.errors import InputError
from gateway.core.monitor.payloads import Report
from gateway.core.values.outbox import MEMORY_BYTES
from gateway.outputs.config import Mqtt
from gateway.outputs.mqtt.connection import Connection
from gateway.outputs.mqtt.publisher import Publisher
from gateway.store.outbox import Outbox

_PATIENCE_S = 60.0
_AT_A_TIME = 500


@contextmanager
def forwarding(settings: Mqtt, packs: list[str]) -> Iterator[Callable[[list[Report]], None]]:
    """Yields a function that returns once the broker has the reports."""
    # Nothing may take a recording for the present.
    settings = settings.model_copy(update={"venus": False, "home_assistant": False})
    connection = Connection(settings, is_live=False)
    disk = ThreadPoolExecutor(1)
    outboxes = {pack: Outbox(pack, None, MEMORY_BYTES) for pack in packs}
    publishers = {
        pack: Publisher(pack, connection, outbox, disk) for pack, outbox in outboxes.items()
    }
    tasks: dict[Publisher, asyncio.Task[None]] = {}

    def failure(publisher: Publisher) -> InputError:
        problem = publisher.problem or publisher.refusals.problem or "the broker is too slow"
        return InputError(f"{connection.address}: {problem}.")

    async def connect() -> None:
        tasks.update(
            {publisher: asyncio.create_task(publisher.run()) for publisher in publishers.values()}
        )
        for publisher in tasks:
            await publisher.attempted.wait()
            if not publisher.connected:
                raise failure(publisher)

    async def send(reports: list[Report]) -> None:
        for first in range(0, len(reports), _AT_A_TIME):
            for report in reports[first : first + _AT_A_TIME]:
                publishers[report.pack].send(report)
            for publisher in tasks:
                try:
                    await asyncio.wait_for(publisher.idle.wait(), _PATIENCE_S)
                except TimeoutError:
                    raise failure(publisher) from None

    async def close() -> None:
        await asyncio.gather(*(publisher.close(task) for publisher, task in tasks.items()))

    def call(coroutine: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(coroutine, loop).result()

    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        call(connect())
        yield lambda reports: call(send(reports))
    finally:
        call(close())
        for outbox in outboxes.values():
            disk.submit(outbox.close)
        disk.shutdown()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
