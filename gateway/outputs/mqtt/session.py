"""One connection to the broker, and publishing within the limits that the broker states."""

import asyncio
import logging
import math
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

import aiomqtt
from paho.mqtt.reasoncodes import ReasonCode

from gateway.outputs.mqtt.connection import Connection, reason_of

log = logging.getLogger(__name__)

_MOST_IN_FLIGHT = 20
# The fixed header, the topic's length, the packet identifier and an empty list of properties.
_HEADER_BYTES = 10
_RETAIN_NOT_SUPPORTED = 0x9A
_QOS_NOT_SUPPORTED = 0x9B
# No answer, an unspecified error, a malformed packet, a protocol error, an unsupported version.
_NOT_UNDERSTOOD = (None, 0x80, 0x81, 0x82, 0x84)


class Session:
    """Follows the config and an MQTT 5 broker's CONNACK. paho follows its Server Keep Alive."""

    def __init__(
        self,
        connection: Connection,
        pack: str,
        status_topic: str,
        protocol: aiomqtt.ProtocolVersion,
    ) -> None:
        self.client = connection.client(pack, status_topic, protocol)
        self.most_in_flight = _MOST_IN_FLIGHT
        self._connection = connection
        self._most_packet_bytes = 1000 * connection.settings.max_message_kb
        self._answers: dict[int, asyncio.Future[ReasonCode]] = {}
        # aiomqtt passes on neither CONNACK's properties nor PUBACK's reason; paho has both.
        self._paho: Any = self.client._client
        self._aiomqtt_on_connect: Any = self._paho.on_connect
        self._paho.on_connect = self._on_connect
        self._paho.on_publish = self._on_publish
        self._aiomqtt_on_disconnect: Any = self._paho.on_disconnect
        self._paho.on_disconnect = self._on_disconnect
        self._has_hung_up = False

    @property
    def was_reached(self) -> bool:
        """The broker took the TCP connection."""
        return self._has_hung_up or self._paho.socket() is not None

    def _on_disconnect(self, *arguments: Any) -> None:
        """aiomqtt would wait out its timeout for a broker that hangs up without an answer."""
        self._has_hung_up = True
        connected = self.client._connected
        if not connected.done():
            connected.set_exception(aiomqtt.MqttError("the broker hung up without an answer"))
            connected.exception()  # After a refusal nobody waits for it, which asyncio would log.
        elif not connected.cancelled():
            self._aiomqtt_on_disconnect(*arguments)

    def _on_connect(self, paho: Any, data: Any, flags: Any, reason: Any, stated: Any) -> None:
        if not reason.is_failure:
            stated_bytes = getattr(stated, "MaximumPacketSize", math.inf)
            self._most_packet_bytes = min(self._most_packet_bytes, stated_bytes)
            self.most_in_flight = min(_MOST_IN_FLIGHT, getattr(stated, "ReceiveMaximum", 65_535))
            self._connection.qos = min(getattr(stated, "MaximumQoS", 1), 1)
            self._connection.may_retain = bool(getattr(stated, "RetainAvailable", True))
        self._aiomqtt_on_connect(paho, data, flags, reason, stated)

    def _on_publish(self, paho: Any, data: Any, mid: int, reason: ReasonCode, _: Any) -> None:
        if (answer := self._answers.pop(mid, None)) and not answer.done():
            answer.set_result(reason)

    async def publish(self, topic: str, body: bytes, retain: bool) -> ReasonCode:
        """The broker's answer. At QoS 0 there is none, and sending counts as success."""
        connection = self._connection
        sent = self._paho.publish(topic, body, connection.qos, retain and connection.may_retain)
        if sent.rc:
            raise aiomqtt.MqttCodeError(sent.rc, "Could not publish")
        answer = self._answers[sent.mid] = asyncio.Future[ReasonCode]()
        try:
            async with asyncio.timeout(connection.settings.timeout_s):
                return await answer
        except TimeoutError:
            text = "no acknowledgement came in time, as with a lost link or a rate limit"
            raise aiomqtt.MqttError(text) from None

    def publish_or_lose(self, topic: str, body: bytes) -> None:
        """At QoS 0 and not retained, so that no broker keeps it for a subscriber that is away."""
        self._paho.publish(topic, body)

    def room_bytes(self, topic: str) -> float:
        """The largest payload that may be sent on this topic."""
        return self._most_packet_bytes - _HEADER_BYTES - len(topic.encode())

    def hang_up(self) -> None:
        """Without a DISCONNECT, so that the broker sends the last will."""
        with suppress(OSError, AttributeError):
            self._paho.socket().shutdown(socket.SHUT_RDWR)


@asynccontextmanager
async def open_session(
    connection: Connection, pack: str, status_topic: str
) -> AsyncIterator[Session]:
    """`status_topic` says `offline` however the session ends."""
    session = await _connect(connection, pack, status_topic)
    try:
        yield session
        if connection.is_live:
            await session.publish(status_topic, b"offline", retain=True)
    except BaseException:
        session.hang_up()
        raise
    finally:
        await session.client.__aexit__(None, None, None)


async def _connect(connection: Connection, pack: str, status_topic: str) -> Session:
    """A broker refuses a last will that is beyond its limits before it has stated them.

    Each connection tries the newest protocol first, so that a bad moment costs it only once.
    """
    protocols = connection.protocols
    while True:
        had_qos = connection.qos
        could_retain = connection.may_retain
        session = Session(connection, pack, status_topic, protocols[0])
        try:
            await session.client.__aenter__()
        except aiomqtt.MqttError as error:
            session.hang_up()
            if reason_of(error) == _RETAIN_NOT_SUPPORTED and could_retain:
                connection.may_retain = False
            elif reason_of(error) == _QOS_NOT_SUPPORTED and had_qos:
                connection.qos = 0
            elif session.was_reached and reason_of(error) in _NOT_UNDERSTOOD and protocols[1:]:
                protocols = protocols[1:]
            else:
                raise
        else:
            if protocols != connection.protocols:
                log.info(
                    "the broker speaks only MQTT 3.1.1, which hides refusals", extra={"pack": pack}
                )
            if not connection.qos:
                log.warning(
                    "the broker takes only QoS 0, so messages can be lost", extra={"pack": pack}
                )
            if not connection.may_retain:
                log.warning("the broker retains no messages", extra={"pack": pack})
            return session
