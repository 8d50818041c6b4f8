"""A subscription to one broker, read by a thread of its own into a bounded queue."""

import math
import threading
import time
from collections import Counter, deque
from collections.abc import Collection, Iterable
from heapq import merge
from typing import Any, Protocol

from paho.mqtt.client import MQTT_ERR_SUCCESS, Client, MQTTMessage

from gateway.core.values.findings import Count, Finding, Verdict
from gateway.inputs.config.topics import Keepalive
from gateway.inputs.mqtt.message import MAX_PAYLOAD_BYTES, Message

MAX_MESSAGES_A_SECOND = 5000
_QUEUE_MESSAGES = 20_000
_QUEUE_BYTES = 16 << 20
_POLL_S = 0.2
_RETRY_S = 1.0
_KEEPALIVE_S = 30.0


class Reachable(Protocol):
    """A broker, with its login."""

    address: str

    def listener(self) -> Client: ...

    def explain(self, error: BaseException) -> str: ...


class LiveTopics:
    """Reconnects for as long as it takes. Times are on the monotonic clock.

    Each session is clean and at QoS 0, so the broker keeps no backlog that would pass for news.
    """

    def __init__(self, connection: Reachable, topics: Collection[str], mark: str = "") -> None:
        self._connection = connection
        self.mark = mark
        self.name = self._connection.address
        self._topics = sorted(topics)
        self.problem: str | None = None
        """Why the topics cannot be read, while that is so."""
        self.opened = threading.Event()
        self.has_heard = False
        self._keepalives: dict[str, str] = {}
        self._asked_s: dict[str, float] = {}
        self._subscribed_s = math.inf
        self._is_asking = False
        self._queue: deque[Message] = deque()
        self._second = 0
        self._count = 0
        self._bytes_in = 0
        self._bytes_out = 0
        self._dropped = Counter(queue=0, rate=0)
        self._reported = Counter[str]()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name=self.name, daemon=True)

    def keep_alive(self, keepalive: Keepalive) -> None:
        self._keepalives = self._keepalives | {keepalive.topic: keepalive.payload}

    def ask_for_every_value(self) -> None:
        """Subscribing again brings the retained ones, and an empty keepalive has the rest sent."""
        if time.monotonic() - self._subscribed_s >= _KEEPALIVE_S:
            self._is_asking = True

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join(5 * _POLL_S)

    def drain(self) -> list[Message]:
        messages = [self._queue.popleft() for _ in range(len(self._queue))]
        self._bytes_out += sum(len(message.payload) for message in messages)
        return messages

    def take_dropped(self) -> Counter[str]:
        """Messages lost since the last call, by cause."""
        new = self._dropped - self._reported
        self._reported += new
        return new

    def troubles(self, now_s: float) -> list[Finding]:
        text = f"Cannot read the topics on {self.name}: {self.problem}."
        return [
            Verdict("interface_down", bool(self.problem), text, subject=self.name),
            *(Count(now_s, self.name, "dropped", *each) for each in self.take_dropped().items()),
        ]

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._read(self._connection.listener())
            except (OSError, ValueError) as error:
                self.problem = self._connection.explain(error)
            if self.opened.is_set() and not self._stopping.is_set():
                self.opened.clear()
                self._queue.append(Message(time.monotonic(), "", broker=self.mark))
            self._stopping.wait(_RETRY_S)

    def _read(self, client: Client) -> None:
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        self._refusal: str | None = None
        while not self._stopping.is_set():
            if client.loop(_POLL_S) != MQTT_ERR_SUCCESS:
                self.problem = self._refusal or "the connection was lost"
                return
            now_s = time.monotonic()
            if self._is_asking and self.opened.is_set():
                self._subscribe(client)
            for topic, payload in self._keepalives.items() if self.opened.is_set() else ():
                if topic not in self._asked_s or now_s - self._asked_s[topic] >= _KEEPALIVE_S:
                    client.publish(topic, payload if topic in self._asked_s else "")
                    self._asked_s[topic] = now_s
        client.disconnect()

    def _on_connect(self, client: Client, _: Any, __: Any, reason: Any, ___: Any) -> None:
        if reason.is_failure:
            self._refusal = f"the broker refused the login ({reason}). Check username and password"
        else:
            self._subscribe(client)

    def _subscribe(self, client: Client) -> None:
        client.subscribe([(topic, 0) for topic in self._topics])
        self._subscribed_s = time.monotonic()
        self._is_asking = False
        self._asked_s = {}

    def _on_subscribe(self, _: Client, __: Any, ___: int, reasons: list[Any], ____: Any) -> None:
        self.problem = None
        for topic, reason in zip(self._topics, reasons, strict=False):
            if reason.is_failure:
                self.problem = f"the broker does not let this user read {topic}. Check its ACL"
        self.opened.set()

    def _on_message(self, _: Client, __: Any, received: MQTTMessage) -> None:
        now_s = time.monotonic()
        self.has_heard = True
        self._count = self._count + 1 if int(now_s) == self._second else 1
        self._second = int(now_s)
        # One byte more is enough to show that it was too long.
        payload = bytes(received.payload[: MAX_PAYLOAD_BYTES + 1])
        if self._count > MAX_MESSAGES_A_SECOND:
            self._dropped["rate"] += 1
        elif len(self._queue) >= _QUEUE_MESSAGES or self._bytes_in - self._bytes_out > _QUEUE_BYTES:
            self._dropped["queue"] += 1
        else:
            self._bytes_in += len(payload)
            self._queue.append(Message(now_s, received.topic, payload, received.retain, self.mark))


def drain_topics(sources: Iterable[LiveTopics]) -> list[Message]:
    return list(merge(*(source.drain() for source in sources), key=lambda each: each.time_s))
