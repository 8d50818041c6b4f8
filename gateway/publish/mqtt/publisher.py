"""One pack's link to the broker. Live messages go first; the backlog fills the time between."""

import asyncio
import random
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

import aiomqtt

from gateway import log
from gateway.monitor.payloads import Report, to_json
from gateway.publish import home_assistant
from gateway.publish.mqtt.connection import Connection, explain
from gateway.publish.mqtt.session import Session, open_session
from gateway.publish.mqtt.shrinking import shrunk
from gateway.publish.mqtt.suspects import Key, Suspects
from gateway.storage.outbox import Message, Outbox

_MOST_LIVE, _LIVE_BATCH, _BACKLOG_BATCH = 2000, 50, 100
_FIRST_RETRY_S, _LONGEST_RETRY_S = 1.0, 60.0
_GOODBYE_S = 3.0
_DISCOVERY = "discovery"
_RETAINED = ("state", home_assistant.SUMMARY)
Result = TypeVar("Result")


class _Packet(NamedTuple):
    key: Key
    topic: str
    body: bytes
    retain: bool


class Publisher:
    """Takes reports and delivers them at least once, through the outbox if the broker is away.

    A message that the broker cannot take is made smaller, or else set aside in the outbox.
    """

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
        self._spilling = self._caught_up = False
        self._cell_count = 0
        self._summary = home_assistant.Summary(self._settings.home_assistant_interval_s)
        self._newest_summary: Message | None = None
        self._suspects = Suspects()
        self._settled: set[Key] = set()
        """Of the backlog's batch in hand: what a retry after a lost link need not send again."""
        self._set_aside: Counter[str] = Counter()
        self._logged: set[str] = set()

    def send(self, report: Report) -> None:
        if report.kind == "cells" and len(report.payload["soc_pct"]) > self._cell_count:
            self._cell_count, self._announce = len(report.payload["soc_pct"]), True
        if (
            report.kind == "state"
            and self._settings.home_assistant
            and (summary := self._summary.add(report.payload))
        ):
            self._newest_summary = Message(home_assistant.SUMMARY, summary["seq"], to_json(summary))
        self._live.append(Message(report.kind, report.payload["seq"], to_json(report.payload)))
        if self._spilling or len(self._live) > _MOST_LIVE:
            self._spill()
        self.idle.clear()
        self._work.set()

    def take_set_aside(self) -> Counter[str]:
        """How many messages of each kind were set aside since the last call."""
        counts, self._set_aside = self._set_aside, Counter()
        return counts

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
                began_s = time.monotonic()
                try:
                    await self._session()
                except* (aiomqtt.MqttError, OSError) as errors:
                    self._note(errors.exceptions[0])
                # Connecting alone is no success: a broker may hang up at once, every time.
                lasted = self.connected and time.monotonic() - began_s > _LONGEST_RETRY_S
                if self._suspects.link_lost() or self._caught_up or lasted:
                    retry_s = _FIRST_RETRY_S
                else:
                    retry_s = min(2 * retry_s, _LONGEST_RETRY_S)
                self._caught_up = False
                self.connected, self._spilling = False, True
                self._spill()
                self.idle.clear()
                self.attempted.set()
                if not self._closing:
                    # Jitter keeps a fleet from coming back all at once.
                    await asyncio.sleep(retry_s * random.uniform(0.25, 0.75))
        finally:
            self.connected, self._spilling = False, True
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
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        problem = explain(error)
        if problem != self.problem:
            address = self._connection.address
            log.warning(
                "broker unavailable; retrying", url=address, pack=self._pack, reason=problem
            )
        self.problem = problem

    def _log_once(self, text: str, topic: str, reason: str) -> None:
        if (entry := f"{text} {topic} {reason}") not in self._logged:
            self._logged.add(entry)
            log.error(text, topic=topic, reason=reason)

    def _note_refusal(self, reason: str) -> None:
        self._log_once("the broker refused a publish; check its ACL", f"{self._base}/#", reason)

    async def _session(self) -> None:
        async with open_session(
            self._connection, self._pack, f"{self._base}/status", self._note_refusal
        ) as session:
            self.connected, self.problem = True, None
            self._spilling, self._announce = False, True
            self.attempted.set()
            log.info("connected to the broker", url=self._connection.address, pack=self._pack)
            async with asyncio.TaskGroup() as tasks:
                # The listener notices a lost connection at once; a publish would wait.
                listener = tasks.create_task(self._listen(session.client))
                await self._deliver(session)
                listener.cancel()

    async def _listen(self, client: aiomqtt.Client) -> None:
        if self._settings.home_assistant:
            await client.subscribe(f"{self._settings.home_assistant_prefix}/status")
        async for message in client.messages:
            if message.payload == b"online":
                self._announce = True
                self._work.set()

    async def _deliver(self, session: Session) -> None:
        while self._live or not self._closing:
            self._work.clear()
            if self._announce and self._settings.home_assistant:
                self._announce = False
                await self._publish(session, self._discovery(session), set())
            if summary := self._newest_summary:
                self._newest_summary = None
                await self._publish(session, self._packets(session, [summary], late=False), set())
            if self._live:
                await self._deliver_live(session)
            if self._has_backlog and not self._closing:
                self._has_backlog = False
                try:
                    await self._deliver_backlog(session)
                except BaseException:
                    self._has_backlog = True
                    raise
            elif not self._live and not self._closing and not self._work.is_set():
                self._caught_up = True
                self.idle.set()
                await self._work.wait()

    async def _deliver_live(self, session: Session) -> None:
        batch = [self._live.popleft() for _ in range(min(len(self._live), _LIVE_BATCH))]
        packets, delivered = self._packets(session, batch, late=False), set[Key]()
        try:
            await self._publish(session, packets, delivered)
        except BaseException:
            owed = {packet.key for packet in packets} - delivered
            self._live.extendleft(m for m in reversed(batch) if (m.kind, m.seq) in owed)
            raise

    async def _deliver_backlog(self, session: Session) -> None:
        batch = await self._on_disk(self._outbox.oldest, _BACKLOG_BATCH)
        if batch.last_id:
            messages = [m for m in batch.messages if (m.kind, m.seq) not in self._settled]
            packets = self._packets(session, messages, late=True)
            self._settled |= {(m.kind, m.seq) for m in messages} - {p.key for p in packets}
            await self._publish(session, packets, self._settled)
            self._disk.submit(self._outbox.remove, batch)
            self._settled.clear()
            self._has_backlog = True

    def _room_bytes(self, session: Session, kind: str, topic: str) -> float:
        return min(session.room_bytes(topic), self._suspects.ceiling_bytes(kind))

    def _discovery(self, session: Session) -> list[_Packet]:
        whole = home_assistant.discovery(self._settings, self._pack, 0)
        room_bytes = self._room_bytes(session, _DISCOVERY, f"{next(iter(whole))}_9999")
        parts = home_assistant.discovery(self._settings, self._pack, self._cell_count, room_bytes)
        packets = []
        for number, (topic, body) in enumerate(parts.items()):
            if len(body) > room_bytes or self._suspects.is_barred((_DISCOVERY, number)):
                self._put_aside(Message(_DISCOVERY, number, body))
            else:
                packets.append(_Packet((_DISCOVERY, number), topic, body, retain=True))
        return packets

    def _packets(self, session: Session, messages: list[Message], late: bool) -> list[_Packet]:
        """A late message says so, and is never retained: it must not pass for the present."""
        packets = []
        for message in messages:
            kind, seq, payload = message
            topic = f"{self._base}/{kind}"
            body = shrunk(
                payload[:-1] + b',"late":true}' if late else payload,
                self._room_bytes(session, kind, topic),
            )
            if body is None or self._suspects.is_barred((kind, seq)):
                self._put_aside(message)
            else:
                retain = kind in _RETAINED and not late
                packets.append(_Packet((kind, seq), topic, body, retain))
        return packets

    def _put_aside(self, message: Message) -> None:
        self._set_aside[message.kind] += 1
        self._disk.submit(self._outbox.set_aside, message)
        self._log_once(
            "a message was set aside",
            message.kind,
            "it is over mqtt.max_message_kb or the broker's limit, or the broker hangs up on it",
        )

    async def _publish(self, session: Session, packets: list[_Packet], delivered: set[Key]) -> None:
        """In order, with a suspect alone in flight. Adds what is acknowledged to `delivered`."""

        async def send_each(queue: Iterable[_Packet]) -> None:
            for key, topic, body, retain in queue:
                self._suspects.sent(key, len(body))
                await session.client.publish(topic, body, qos=1, retain=retain)
                self._suspects.acknowledged(key)
                delivered.add(key)

        for is_suspect, group in groupby(packets, lambda packet: packet.key in self._suspects):
            run = list(group)
            queue = iter(run)
            async with asyncio.TaskGroup() as senders:
                for _ in range(1 if is_suspect else min(session.most_in_flight, len(run))):
                    senders.create_task(send_each(queue))
