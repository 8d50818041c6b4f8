"""One pack's link to the broker. Live messages go first; the backlog fills the time between."""

import asyncio
import logging
import math
import random
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import suppress
from itertools import groupby
from typing import Any, NamedTuple

import aiomqtt

from gateway.core.monitor.payloads import Report, to_json
from gateway.core.values.outbox import Keeper, Message
from gateway.outputs import venus
from gateway.outputs.backoff import Backoff
from gateway.outputs.home_assistant.discovery import Device, discovery
from gateway.outputs.home_assistant.summary import SUMMARY, Summary
from gateway.outputs.mqtt import refusals
from gateway.outputs.mqtt.backlog import Backlog
from gateway.outputs.mqtt.connection import Connection
from gateway.outputs.mqtt.session import Session, open_session
from gateway.outputs.mqtt.shrinking import shrunk
from gateway.outputs.mqtt.suspects import Key, Suspects

log = logging.getLogger(__name__)

_MOST_LIVE = 2000
_LIVE_BATCH = 50
_FIRST_RETRY_S = 1.0
_HEALTHY_AFTER_S = 60.0
_GOODBYE_S = 3.0
_STATUS = "status"
_DISCOVERY = "discovery"
_RETAINED = ("state", SUMMARY)
_NEVER_IN_OUTBOX = {_STATUS, _DISCOVERY, SUMMARY}


class _Packet(NamedTuple):
    key: Key
    topic: str
    body: bytes
    retain: bool


class Publisher:
    """Takes reports and delivers them at least once, through the outbox if the broker is away.

    A message that the broker refuses waits there too. One that it cannot take at all is made
    smaller, or else set aside.
    """

    def __init__(self, pack: str, connection: Connection, outbox: Keeper, disk: Executor) -> None:
        """The outbox is only ever touched on `disk`, a single thread."""
        self._pack = pack
        self._connection = connection
        self._settings = connection.settings
        self._base = f"{self._settings.topic_prefix}/{pack}"
        self.connected = False
        self.problem: str | None = None
        self.attempted = asyncio.Event()
        self.idle = asyncio.Event()
        """Set while connected with nothing left to send."""
        self._live: deque[Message] = deque()
        self._work = asyncio.Event()
        self._backlog = Backlog(outbox, disk, self._settings.backlog_rate_hz, self._work.set)
        self.refusals = refusals.Refusals()
        self._closing = self._spilling = self._caught_up = False
        self._owes_status = self._owes_summary = self._announce = False
        self._device = Device(pack)
        self._summary = Summary(self._settings.home_assistant_interval_s)
        self._live_session: Session | None = None
        self._suspects = Suspects()
        self._set_aside: Counter[str] = Counter()
        self._ever_set_aside: set[str] = set()

    def send(self, report: Report) -> None:
        if self._settings.home_assistant:
            self._note_for_home_assistant(report)
        if report.kind == "state" and self._settings.venus:
            self._tell_venus(report.payload)
        self._live.append(Message(report.kind, report.payload["seq"], to_json(report.payload)))
        if self._spilling or len(self._live) > _MOST_LIVE:
            self._spill()
        self.idle.clear()
        self._work.set()

    def _tell_venus(self, state: dict[str, Any]) -> None:
        """Now or never: its driver would take a late message for the present."""
        if self.connected and self._live_session and (body := venus.payload(state)):
            self._live_session.publish_or_lose(f"{self._base}/{venus.TOPIC}", to_json(body))

    def _note_for_home_assistant(self, report: Report) -> None:
        _, kind, payload = report
        if kind == "cells" and len(payload["soc_pct"]) > self._device.cell_count:
            self._device = self._device._replace(cell_count=len(payload["soc_pct"]))
            self._announce = True
        elif kind == "state" and "packs" in payload:
            self._device = self._device._replace(is_bank=True)
        self._owes_summary |= self._summary.add(kind, payload)

    def take_set_aside(self) -> Counter[str]:
        """How many messages of each kind were set aside since the last call."""
        counts = self._set_aside
        self._set_aside = Counter()
        return counts

    def take_dropped(self) -> Counter[str]:
        """Likewise those that were dropped while the disk stalled."""
        counts = self._backlog.dropped
        self._backlog.dropped = Counter()
        return counts

    def _spill(self) -> None:
        self._backlog.put(list(self._live))
        self._live.clear()

    async def run(self) -> None:
        backoff = Backoff(_FIRST_RETRY_S, _HEALTHY_AFTER_S)
        try:
            while not self._closing:
                try:
                    await self._session()
                except* (aiomqtt.MqttError, OSError) as errors:
                    self._note(errors.exceptions[0])
                # Connecting alone is no success: a broker may hang up at once, every time.
                if self._suspects.link_lost() or self._caught_up:
                    backoff.reset()
                self._caught_up = False
                # Past its rate limit, an MQTT 3.1.1 broker just stops acknowledging.
                self._backlog.slow_down()
                self._backlog.release()
                self.connected = False
                self._spilling = True
                self._spill()
                self.idle.clear()
                self.attempted.set()
                if not self._closing:
                    # Jitter keeps a fleet from coming back all at once.
                    await asyncio.sleep(backoff.fail() * random.uniform(0.25, 0.75))
        finally:
            self.connected = False
            self._spilling = True
            self._backlog.release()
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
        problem = Connection.explain(error)
        if problem != self.problem:
            address = self._connection.address
            log.warning(
                "broker unavailable; retrying",
                extra={"url": address, "pack": self._pack, "reason": problem},
            )
        self.problem = problem

    async def _session(self) -> None:
        async with open_session(self._connection, self._pack, f"{self._base}/{_STATUS}") as session:
            self._owes_summary = True
            self._owes_status = self._connection.is_live
            if self._owes_status and not self._settings.home_assistant:
                await self._say_online(session)
            self.connected = True
            self.problem = None
            self._live_session = session
            self._spilling = False
            self._announce = True
            self.attempted.set()
            log.info(
                "connected to the broker",
                extra={"url": self._connection.address, "pack": self._pack},
            )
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

    async def _say_online(self, session: Session) -> None:
        packet = _Packet((_STATUS, 0), f"{self._base}/{_STATUS}", b"online", retain=True)
        self._owes_status = not await self._is_accepted(session, packet)

    async def _deliver(self, session: Session) -> None:
        while self._live or not self._closing:
            self._work.clear()
            held = self.refusals.held()
            # At `online`, Home Assistant shows what it last heard, so that is renewed first.
            if self._summary.latest or not self._settings.home_assistant:
                await self._deliver_to_home_assistant(session)
                if self._owes_status and _STATUS not in held:
                    await self._say_online(session)
            if self._live:
                await self._deliver_live(session)
            if self._closing:
                continue
            if burst := self._backlog.burst(frozenset(self.refusals.held()) - _NEVER_IN_OUTBOX):
                packets = self._packets(session, burst, late=True)
                await self._publish(session, packets, self._backlog.settle)
            elif not self._live and not self._work.is_set():
                await self._wait(held | self.refusals.held())

    async def _wait(self, held: dict[str, float]) -> None:
        """For a new message, the backlog's next burst, or the end of a refused kind's wait."""
        if self._backlog.is_empty:
            self._caught_up = True
            self.idle.set()
        wait_s = min([self._backlog.due_s, *held.values()]) - time.monotonic()
        with suppress(TimeoutError):
            async with asyncio.timeout(None if wait_s == math.inf else wait_s):
                await self._work.wait()

    async def _deliver_to_home_assistant(self, session: Session) -> None:
        if not self._summary.latest:
            return
        if self._announce and _DISCOVERY not in self.refusals.held():
            self._announce = False
            packets = self._discovery(session)
            announced = set[Key]()
            await self._publish(session, packets, announced.add)
            self._announce |= len(announced) < len(packets)
        if self._owes_summary:
            self._owes_summary = False
            latest = self._summary.latest
            summary = Message(SUMMARY, latest["seq"], to_json(latest))
            packets = self._packets(session, [summary], late=False)
            await self._publish(session, packets, lambda key: None)

    async def _deliver_live(self, session: Session) -> None:
        """What is not accepted goes to the outbox, however this ends."""
        batch = [self._live.popleft() for _ in range(min(len(self._live), _LIVE_BATCH))]
        owed = {(message.kind, message.seq) for message in batch}
        try:
            packets = self._packets(session, batch, late=not self._connection.is_live)
            owed = {packet.key for packet in packets}
            await self._publish(session, packets, owed.discard)
        finally:
            self._backlog.put([message for message in batch if (message.kind, message.seq) in owed])

    def _room_bytes(self, session: Session, kind: str, topic: str) -> float:
        return min(session.room_bytes(topic), self._suspects.ceiling_bytes(kind))

    def _discovery(self, session: Session) -> list[_Packet]:
        whole = discovery(self._settings, Device(self._pack))
        room_bytes = self._room_bytes(session, _DISCOVERY, f"{next(iter(whole))}_9999")
        device = self._device._replace(page_url=self._connection.page_url)
        parts = discovery(self._settings, device, room_bytes)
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
        self._backlog.set_aside(message)
        if message.kind not in self._ever_set_aside:
            self._ever_set_aside.add(message.kind)
            reason = "it is over mqtt.max_message_kb, or the broker cannot take it"
            log.error("a message was set aside", extra={"topic": message.kind, "reason": reason})

    async def _publish(
        self, session: Session, packets: list[_Packet], settle: Callable[[Key], None]
    ) -> None:
        """In order, with a suspect alone in flight. `settle` is told what need not go again."""

        async def send_each(queue: Iterable[_Packet]) -> None:
            for packet in queue:
                if packet.key[0] not in self.refusals.held():
                    self._suspects.sent(packet.key, len(packet.body))
                    is_accepted = await self._is_accepted(session, packet)
                    self._suspects.acknowledged(packet.key)
                    if is_accepted:
                        settle(packet.key)

        for is_suspect, group in groupby(packets, lambda packet: packet.key in self._suspects):
            run = list(group)
            queue = iter(run)
            async with asyncio.TaskGroup() as senders:
                for _ in range(1 if is_suspect else min(session.most_in_flight, len(run))):
                    senders.create_task(send_each(queue))

    async def _is_accepted(self, session: Session, packet: _Packet) -> bool:
        """Or set aside: a payload that the broker finds invalid would block its topic for good."""
        kind, seq = packet.key
        reason = await session.publish(packet.topic, packet.body, packet.retain)
        if reason.value == refusals.PAYLOAD_INVALID:
            self._put_aside(Message(kind, seq, packet.body))
        elif reason.is_failure:
            self.refusals.refused(kind, packet.topic, reason)
            if reason.value not in (refusals.NOT_AUTHORIZED, refusals.TOPIC_INVALID):
                self._backlog.slow_down()
            return False
        self.refusals.accepted(kind)
        return True
