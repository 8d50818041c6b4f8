"""One connection to the broker, and publishing within the limits that the broker states."""

import math
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

import aiomqtt

from gateway.publish.mqtt.connection import Connection

_MOST_IN_FLIGHT = 20
# The fixed header, the topic's length, the packet identifier and an empty list of properties.
_HEADER_BYTES = 10


class Session:
    """`most_in_flight` and `room_bytes` follow the config and an MQTT 5 broker's CONNACK."""

    def __init__(
        self, client: aiomqtt.Client, most_packet_bytes: float, on_refusal: Callable[[str], None]
    ) -> None:
        self.client = client
        self.most_in_flight = _MOST_IN_FLIGHT
        client.pending_calls_threshold = 2 * _MOST_IN_FLIGHT  # It warns of more than these.
        self._most_packet_bytes = most_packet_bytes
        # aiomqtt passes on neither CONNACK's properties nor PUBACK's reason; paho has both.
        paho: Any = client._client
        connected, published = paho.on_connect, paho.on_publish

        def on_connect(paho: Any, data: Any, flags: Any, reason: Any, properties: Any) -> None:
            stated_bytes = getattr(properties, "MaximumPacketSize", math.inf)
            self._most_packet_bytes = min(most_packet_bytes, stated_bytes)
            stated_count = getattr(properties, "ReceiveMaximum", _MOST_IN_FLIGHT)
            self.most_in_flight = min(_MOST_IN_FLIGHT, stated_count)
            connected(paho, data, flags, reason, properties)

        def on_publish(paho: Any, data: Any, mid: int, reason: Any, properties: Any) -> None:
            if reason.is_failure:
                on_refusal(str(reason))
            published(paho, data, mid, reason, properties)

        paho.on_connect, paho.on_publish = on_connect, on_publish

    def room_bytes(self, topic: str) -> float:
        """The largest payload that may be sent on this topic."""
        return self._most_packet_bytes - _HEADER_BYTES - len(topic.encode())

    def hang_up(self) -> None:
        """Without a DISCONNECT, so that the broker sends the last will."""
        with suppress(OSError, AttributeError):
            self.client._client.socket().shutdown(socket.SHUT_RDWR)  # type: ignore[union-attr]


@asynccontextmanager
async def open_session(
    connection: Connection, pack: str, status_topic: str, on_refusal: Callable[[str], None]
) -> AsyncIterator[Session]:
    """`status_topic` says `online` while the session lasts, and `offline` however it ends."""
    client = connection.client(pack, status_topic)
    session = Session(client, 1000 * connection.settings.max_message_kb, on_refusal)
    async with client:
        try:
            await client.publish(status_topic, "online", qos=1, retain=True)
            yield session
            await client.publish(status_topic, "offline", qos=1, retain=True)
        except BaseException:
            session.hang_up()
            raise
