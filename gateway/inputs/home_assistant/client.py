"""One connection to Home Assistant's WebSocket API."""

import asyncio
import ssl
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import aiohttp
import orjson

from gateway.core.errors import InputError
from gateway.core.values.broker import without_secrets

_OPENING_S = 10.0
_ANSWER_S = 300.0  # a day of a large recorder, on a Pi
_HEARTBEAT_S = 30.0
_MOST_MESSAGE_BYTES = 64 << 20


class UnreachableError(InputError):
    """Its text is the cause, and the remedy."""


class RefusedError(UnreachableError):
    """Home Assistant is there, and will not do this."""


class TokenError(UnreachableError):
    pass


class Login(NamedTuple):
    socket_url: str
    token: str
    ca_file: Path | None = None

    def __repr__(self) -> str:
        return self.address

    @property
    def address(self) -> str:
        return without_secrets(self.socket_url)


class Client:
    """It does one thing at a time. Events that come meanwhile wait for `next_event`."""

    def __init__(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        self._socket = socket
        self._ids = count(1)
        self._events: deque[tuple[int, Any]] = deque()

    async def ask(self, command: str, **fields: Any) -> Any:
        return (await self._answer(command, fields))["result"]

    async def subscribe(self, command: str, **fields: Any) -> int:
        return int((await self._answer(command, fields))["id"])

    async def next_event(self, wait_s: float) -> tuple[int, Any]:
        """With its subscription, which is 0 if none has come."""
        if not self._events:
            with suppress(TimeoutError):
                await self._receive(wait_s)
        return self._events.popleft() if self._events else (0, None)

    async def log_in(self, token: str) -> None:
        await self._receive()
        await self._socket.send_json({"type": "auth", "access_token": token})
        if (await self._receive()).get("type") != "auth_ok":
            raise TokenError(
                "it refuses the token. Make a long-lived access token under your profile's Security"
            )

    async def _answer(self, command: str, fields: dict[str, Any]) -> Any:
        number = next(self._ids)
        await self._socket.send_json({"id": number, "type": command, **fields})
        async with asyncio.timeout(_ANSWER_S):
            while (answer := await self._receive()).get("id") != number or "success" not in answer:
                pass
        if not answer["success"]:
            raise RefusedError(f"it refuses {command}: {answer['error']['message'].rstrip('.')}")
        return answer

    async def _receive(self, wait_s: float | None = None) -> Any:
        received = await self._socket.receive(wait_s)
        if received.type != aiohttp.WSMsgType.TEXT:
            raise UnreachableError("the connection was lost")
        message = orjson.loads(received.data)
        if message.get("type") == "event":
            self._events.append((message["id"], message["event"]))
        return message


@asynccontextmanager
async def connected(login: Login) -> AsyncIterator[Client]:
    """Whatever goes wrong with the connection is an UnreachableError."""
    try:
        tls = ssl.create_default_context(cafile=login.ca_file) if login.ca_file else True
        async with aiohttp.ClientSession() as session:
            async with asyncio.timeout(_OPENING_S):
                socket = await session.ws_connect(
                    login.socket_url,
                    ssl=tls,
                    heartbeat=_HEARTBEAT_S,
                    max_msg_size=_MOST_MESSAGE_BYTES,
                )
                client = Client(socket)
                await client.log_in(login.token)
            async with socket:
                yield client
    except aiohttp.ClientSSLError as error:
        remedy = "Give the certificate of the authority that signed it as home_assistant.ca_file"
        raise UnreachableError(f"{error}. {remedy}") from None
    except (aiohttp.ClientError, OSError, orjson.JSONDecodeError) as error:
        cause = str(error) or "it does not answer"
        raise UnreachableError(f"{cause}. Check the address, and that it is running") from None
