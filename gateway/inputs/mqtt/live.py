"""A subscription to one broker."""

import math
import time
from collections.abc import Collection
from typing import Any, Protocol

from paho.mqtt.client import MQTT_ERR_SUCCESS, Client, MQTTMessage

from gateway.inputs.config.topics import Keepalive
from gateway.inputs.mqtt.inbox import POLL_S, Inbox

_KEEPALIVE_S = 30.0


class Reachable(Protocol):
    """A broker, with its login."""

    address: str

    def listener(self) -> Client: ...

    def explain(self, error: BaseException) -> str: ...


class LiveTopics(Inbox):
    """Each session is clean and at QoS 0, so the broker keeps no backlog to pass for news."""

    def __init__(self, connection: Reachable, topics: Collection[str], mark: str = "") -> None:
        super().__init__(connection.address, mark)
        self._connection = connection
        self._topics = sorted(topics)
        self._keepalives: dict[str, str] = {}
        self._asked_s: dict[str, float] = {}
        self._subscribed_s = math.inf
        self._is_asking = False

    def keep_alive(self, keepalive: Keepalive) -> None:
        self._keepalives = self._keepalives | {keepalive.topic: keepalive.payload}

    def ask_for_every_value(self) -> None:
        """Subscribing again brings the retained ones, and an empty keepalive has the rest sent."""
        if time.monotonic() - self._subscribed_s >= _KEEPALIVE_S:
            self._is_asking = True

    def _read(self) -> None:
        try:
            self._listen(self._connection.listener())
        except (OSError, ValueError) as error:
            self.problem = self._connection.explain(error)

    def _listen(self, client: Client) -> None:
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        self._refusal: str | None = None
        while not self._stopping.is_set():
            if client.loop(POLL_S) != MQTT_ERR_SUCCESS:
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
        self._put(received.topic, bytes(received.payload), received.retain)
