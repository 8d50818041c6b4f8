"""A backlog through Mosquitto with an access list, behind a rate limit like AWS IoT's."""

import asyncio
import signal
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress

from gateway.core.monitor.payloads import to_json
from gateway.core.values.outbox import Message
from gateway.outputs.config import Mqtt
from gateway.outputs.mqtt.connection import Connection
from gateway.outputs.mqtt.publisher import Publisher
from gateway.store.outbox import Outbox
from gateway.store.store import Store
from tests.support.broker import Broker

KINDS = ("state", "cells", "bus", "events")


class GuardedBroker(Broker):
    """Anyone may read all, and write the topics that `allow` names."""

    def __init__(self, folder, *topics):
        self._list = folder / "acl"
        # With no limit on its queue, Debian 12's Mosquitto hangs up after each refusal.
        config = f"allow_anonymous true\nacl_file {self._list}\nmax_queued_messages 100000"
        super().__init__(folder, config)
        self._write(topics)

    def _write(self, topics):
        self._list.write_text("topic read #\n" + "".join(f"topic write {t}\n" for t in topics))

    def allow(self, *topics):
        self._write(topics)
        self.process.send_signal(signal.SIGHUP)


async def _packet(reader):
    """Its fixed header and its body."""
    head, length, shift = await reader.readexactly(1), 0, 0
    while shift == 0 or head[-1] & 0x80:
        head += await reader.readexactly(1)
        length, shift = length | (head[-1] & 0x7F) << shift, shift + 7
    return head, await reader.readexactly(length)


@asynccontextmanager
async def rate_limited(port, most_a_second, counts):
    """Yields the URL of a relay, since Mosquitto has no such limit.

    Past it, a publish gets "Quota exceeded" under MQTT 5, and no answer under 3.1.1.
    """
    passed_s = deque([0.0], maxlen=most_a_second)

    async def relay(client, to_client):
        broker, to_broker = await asyncio.open_connection("127.0.0.1", port)

        async def answer():
            with suppress(OSError, EOFError):
                while True:
                    to_client.write(b"".join(await _packet(broker)))

        answering = asyncio.create_task(answer())
        with suppress(OSError, EOFError, asyncio.CancelledError):
            head, connect = await _packet(client)
            to_broker.write(head + connect)
            while True:
                head, body = await _packet(client)
                if head[0] >> 4 == 3:
                    if len(passed_s) == most_a_second and time.monotonic() - passed_s[0] < 1:
                        counts["over the limit"] += 1
                        mid = body[2 + int.from_bytes(body[:2]) :][:2]
                        to_client.write((b"\x40\x03" + mid + b"\x97") * (connect[6] == 5))
                        continue
                    passed_s.append(time.monotonic())
                to_broker.write(head + body)
        answering.cancel()
        to_broker.close()
        to_client.close()

    async with await asyncio.start_server(relay, "127.0.0.1", 0) as server:
        yield f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"


async def until(condition, timeout_s=40):
    async with asyncio.timeout(timeout_s):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.02)


async def drain(folder, count, most_a_second, patience_s=40, **settings):
    """Under MQTT 5 the broker first forbids every topic. Returns what became of the messages."""
    counts, is_told = Counter(), settings.get("protocol") == "5"
    keys = [(KINDS[number % len(KINDS)], number // len(KINDS)) for number in range(count)]
    with (
        GuardedBroker(folder / "broker", "nothing" if is_told else "#") as broker,
        ThreadPoolExecutor(1) as disk,
    ):
        subscriber, store = broker.subscribe(), disk.submit(Store, folder / "state").result()
        outbox = Outbox("p", store, 10**7)
        disk.submit(outbox.put, [Message(kind, seq, to_json({"seq": seq})) for kind, seq in keys])
        disk.submit(outbox.flush)
        async with rate_limited(broker.port, most_a_second, counts) as url:
            publisher = Publisher("p", Connection(Mqtt(url=url, **settings)), outbox, disk)
            task = asyncio.create_task(publisher.run())
            if is_told:
                await until(lambda: publisher.refusals.held().keys() >= set(KINDS))
                broker.allow("#")
            await asyncio.wait_for(publisher.idle.wait(), patience_s)
            await publisher.close(task)
        await until(lambda: "offline" in subscriber.texts("status"))
        arrived = [(kind, p["seq"]) for kind in KINDS for p in subscriber.payloads(kind)]
        left = disk.submit(outbox.oldest, 1).result().rows
        disk.submit(store.close)
    return {
        "missing": len(set(keys) - set(arrived)),
        "twice": len(arrived) - len(set(arrived)),
        "left in the outbox": len(left),
        "over the limit": counts["over the limit"],
    }
