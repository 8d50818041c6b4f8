"""One pack's link to the broker. Live messages go first; the backlog fills the time between."""

import asyncio
import random
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from typing import Any, TypeVar

import aiomqtt

from gateway import log
from gateway.monitor.payloads import Report, to_json
from gateway.publish import home_assistant
from gateway.publish.connection import Connection
from gateway.storage.outbox import Message, Outbox

_MOST_LIVE, _LIVE_BATCH, _BACKLOG_BATCH = 2000, 50, 100
_FIRST_RETRY_S, _LONGEST_RETRY_S = 1.0, 60.0
_GOODBYE_S = 3.0
Result = TypeVar("Result")


class Publisher:
    def __init__(self, pack: str, connection: Connection, outbox: Outbox, disk: Executor) -> None:
        """The outbox is only ever touched on `disk`, a single thread."""
        self._pack, self._connection, self._outbox, self._disk = pack, connection, outbox, disk
        self._settings = connection.settings
        self._base = f"{self._settings.topic_prefix}/{pack}"
        self.connected = False
        self.problem: str | None = None
        self.attempted = asyncio.Event()
        self.idle = asyncio.Event()
        """Set while connected with nothing left to send."""
        self._live: deque[Message] = deque()
        self._work = asyncio.Event()
        self._has_backlog, self._closing, self._announce = True, False, False
        self._spilling = False
        self._cell_count = 0
        self._refused: set[str] = set()

    def send(self, report: Report) -> None:
        if report.kind == "cells" and len(report.payload["soc_pct"]) > self._cell_count:
            self._cell_count, self._announce = len(report.payload["soc_pct"]), True
        self._live.append(Message(report.kind, report.payload["seq"], to_json(report.payload)))
        if self._spilling or len(self._live) > _MOST_LIVE:
            self._spill()
        self.idle.clear()
        self._work.set()

    def _spill(self) -> None:
        if self._live:
            self._disk.submit(self._outbox.put, list(self._live))
            self._live.clear()
            self._has_backlog = True

    async def _on_disk(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._disk, function, *arguments)

    async def run(self) -> None:
        retry_s = _FIRST_RETRY_S
        try:
            while not self._closing:
                try:
                    await self._session()
                except* (aiomqtt.MqttError, OSError) as errors:
                    self._note(errors.exceptions[0])
                retry_s = _FIRST_RETRY_S if self.connected else min(2 * retry_s, _LONGEST_RETRY_S)
                self.connected, self._spilling = False, True
                self._spill()
                self.idle.clear()
                self.attempted.set()
                if not self._closing:
                    # Jitter keeps a fleet from coming back all at once.
                    await asyncio.sleep(retry_s * random.uniform(0.25, 0.75))
        finally:
            self._spill()

    async def close(self, task: asyncio.Task[None]) -> None:
        """Send what is live and say goodbye, or give up on a broker that does not answer."""
        self._closing = True
        self._work.set()
        if self.connected:
            await asyncio.wait([task], timeout=_GOODBYE_S)
        while not task.done():
            task.cancel()
            await asyncio.wait([task], timeout=0.2)

    def _note(self, error: BaseException) -> None:
        problem = f"{error}" + (f": {error.__cause__}" if error.__cause__ else "")
        if getattr(getattr(error, "rc", None), "value", None) in (0x86, 0x87):
            problem = (
                f"the broker refused the login ({error}). Check mqtt.username and the password"
            )
        if problem != self.problem:
            log.warning(
                "broker unavailable; retrying",
                url=self._settings.url,
                pack=self._pack,
                reason=problem,
            )
        self.problem = problem

    async def _session(self) -> None:
        client = self._connection.client(self._pack, f"{self._base}/status")
        paho = client._client
        self._name_refusals(paho)
        async with client:
            try:
                await client.publish(f"{self._base}/status", "online", qos=1, retain=True)
                self.connected, self._spilling, self._announce, self.problem = (
                    True,
                    False,
                    True,
                    None,
                )
                self.attempted.set()
                log.info("connected to the broker", url=self._settings.url, pack=self._pack)
                async with asyncio.TaskGroup() as tasks:
                    # The listener notices a lost connection at once; a publish would wait.
                    listener = tasks.create_task(self._listen(client))
                    await self._deliver(client)
                    listener.cancel()
                await client.publish(f"{self._base}/status", "offline", qos=1, retain=True)
            except BaseException:
                # Hanging up without a DISCONNECT makes the broker send the last will.
                with suppress(OSError, AttributeError):
                    paho.socket().shutdown(2)  # type: ignore[union-attr]
                raise

    def _name_refusals(self, paho: Any) -> None:
        """aiomqtt drops the reason code with which an MQTT 5 broker refuses a publish."""
        acknowledge = paho.on_publish

        def on_publish(client: Any, data: Any, mid: int, reason: Any, properties: Any) -> None:
            if reason.is_failure and str(reason) not in self._refused:
                self._refused.add(str(reason))
                log.error(
                    "the broker refused a publish; check its ACL",
                    topics=f"{self._base}/#",
                    reason=str(reason),
                )
            acknowledge(client, data, mid, reason, properties)

        paho.on_publish = on_publish

    async def _listen(self, client: aiomqtt.Client) -> None:
        if self._settings.home_assistant:
            await client.subscribe(f"{self._settings.home_assistant_prefix}/status")
        async for message in client.messages:
            if message.payload == b"online":
                self._announce = True
                self._work.set()

    async def _deliver(self, client: aiomqtt.Client) -> None:
        while self._live or not self._closing:
            self._work.clear()
            if self._announce and self._settings.home_assistant:
                self._announce = False
                topic, config = home_assistant.discovery(
                    self._settings, self._pack, self._cell_count
                )
                await client.publish(topic, to_json(config), qos=1, retain=True)
            if self._live:
                batch = [self._live.popleft() for _ in range(min(len(self._live), _LIVE_BATCH))]
                try:
                    await self._publish(client, batch, late=False)
                except BaseException:
                    self._live.extendleft(reversed(batch))
                    raise
            if self._has_backlog and not self._closing:
                self._has_backlog = False
                try:
                    await self._deliver_backlog(client)
                except BaseException:
                    self._has_backlog = True
                    raise
            elif not self._live and not self._closing and not self._work.is_set():
                self.idle.set()
                await self._work.wait()

    async def _deliver_backlog(self, client: aiomqtt.Client) -> None:
        batch = await self._on_disk(self._outbox.oldest, _BACKLOG_BATCH)
        if batch.last_id:
            await self._publish(client, batch.messages, late=True)
            self._disk.submit(self._outbox.remove, batch)
            self._has_backlog = True

    async def _publish(self, client: aiomqtt.Client, messages: list[Message], late: bool) -> None:
        """A late message says so, and is never retained: it must not pass for the present."""
        async with asyncio.TaskGroup() as tasks:
            for kind, _, payload in messages:
                body = payload[:-1] + b',"late":true}' if late else payload
                tasks.create_task(
                    client.publish(
                        f"{self._base}/{kind}", body, qos=1, retain=kind == "state" and not late
                    )
                )
