"""Serves GET and HEAD with h11 on the daemon's loop. A web framework would cost it 10 MB."""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from email.utils import formatdate
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

import h11

from gateway.core import log

_MOST_CONNECTIONS = 128
# asyncio accepts so many at each turn of the loop, and it takes five turns to close one.
_ACCEPTED_AT_ONCE = 16
_PATIENCE_S = 75.0
_READ_BYTES = 16_384


class Request(NamedTuple):
    path: str
    query: dict[str, str]
    headers: dict[str, str]
    """With names in lower case."""


class Response(NamedTuple):
    status: int
    body: bytes
    content_type: str = "text/plain; charset=utf-8"


class _Server:
    def __init__(self, answer: Callable[[Request], Response], headers: Mapping[str, str]) -> None:
        self._answer = answer
        self._headers = headers
        self.clients: list[asyncio.StreamWriter] = []

    async def converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self.clients) >= _MOST_CONNECTIONS:
            self.clients.pop(0).transport.abort()
        self.clients.append(writer)
        link = h11.Connection(h11.SERVER)
        # With no buffer to fall back on, `drain` returns only when all has been sent.
        writer.transport.set_write_buffer_limits(0)
        try:
            with suppress(OSError, asyncio.CancelledError):
                while await asyncio.wait_for(self._exchange(link, reader, writer), _PATIENCE_S):
                    link.start_next_cycle()
        finally:
            with suppress(ValueError):
                self.clients.remove(writer)
            writer.transport.abort()

    async def _exchange(
        self, link: h11.Connection, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> bool:
        """One request and its response. True if another may follow."""
        method = b"GET"
        try:
            while (request := link.next_event()) is h11.NEED_DATA:
                link.receive_data(await reader.read(_READ_BYTES))
            if not isinstance(request, h11.Request):
                return False
            method = request.method
            link.next_event()  # Its end. A request with a body ends the connection instead.
            response = self._respond(request)
        except (h11.RemoteProtocolError, ValueError):
            # Never logged, since it may hold the token.
            response = Response(400, b"This is not a well-formed HTTP request.\n")
        headers = {
            "Allow": "GET, HEAD",
            "Content-Length": str(len(response.body)),
            "Content-Type": response.content_type,
            "Date": formatdate(usegmt=True),
            **self._headers,
        }
        head = h11.Response(
            status_code=response.status,
            reason=HTTPStatus(response.status).phrase,
            headers=list(headers.items()),
        )
        body = h11.Data(b"" if method == b"HEAD" else response.body)
        writer.write(b"".join(link.send(part) or b"" for part in (head, body, h11.EndOfMessage())))
        await writer.drain()
        return link.our_state is link.their_state is h11.DONE

    def _respond(self, request: h11.Request) -> Response:
        if request.method not in (b"GET", b"HEAD"):
            return Response(405, b"Everything here is read-only.\n")
        url = urlsplit(request.target.decode())
        headers = {name.decode(): value.decode(errors="replace") for name, value in request.headers}
        try:
            return self._answer(Request(unquote(url.path), dict(parse_qsl(url.query)), headers))
        except Exception:  # The page is an extra: its faults must not stop the daemon.
            log.exception("a request failed", path=url.path)
            return Response(500, b"The gateway's log has the reason.\n")


@asynccontextmanager
async def listening(
    host: str, port: int, answer: Callable[[Request], Response], headers: Mapping[str, str]
) -> AsyncIterator[int]:
    """Yields the port. Every response carries `headers`."""
    server = _Server(answer, headers)
    listener = await asyncio.start_server(server.converse, host, port, backlog=_ACCEPTED_AT_ONCE)
    for listening_socket in listener.sockets:
        # The kernel's queue costs us no descriptors, and spares a burst of clients their retries.
        with listening_socket.dup() as same:
            same.listen(socket.SOMAXCONN)
    try:
        yield listener.sockets[0].getsockname()[1]
    finally:
        listener.close()
        for client in server.clients:
            client.transport.abort()
