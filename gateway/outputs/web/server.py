"""Serves GET and HEAD with aiohttp, to a bounded number of clients."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager

from aiohttp import web

log = logging.getLogger(__name__)

_MOST_CONNECTIONS = 128
# asyncio accepts so many at each turn of the loop, and it takes five turns to close one.
_ACCEPTED_AT_ONCE = 16
# aiohttp would log a malformed request, which may hold the token.
_UNHEARD = logging.Logger("malformed requests", logging.CRITICAL + 1)


class _Server(web.Server):
    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        """The oldest make room, so that idle clients cannot use up the daemon's descriptors."""
        self.keep_newest(_MOST_CONNECTIONS - 1)
        super().connection_made(handler, transport)

    def keep_newest(self, count: int) -> None:
        for client in self.connections[::-1][count:]:
            if client.transport:
                client.transport.abort()


def plain(status: int, text: str) -> web.Response:
    return web.Response(status=status, text=f"{text}\n")


@asynccontextmanager
async def listening(
    host: str,
    port: int,
    answer: Callable[[web.BaseRequest], web.Response],
    headers: Mapping[str, str],
) -> AsyncIterator[int]:
    """Yields the port. Every answer carries `headers`."""

    async def handle(request: web.BaseRequest) -> web.Response:
        try:
            is_reading = request.method in ("GET", "HEAD")
            response = (
                answer(request) if is_reading else plain(405, "Everything here is read-only.")
            )
        except Exception:  # The page is an extra: its faults must not stop the daemon.
            log.exception("a request failed", extra={"path": request.path})
            response = plain(500, "The gateway's log has the reason.")
        response.headers.update({"Allow": "GET, HEAD", **headers})
        return response

    server = _Server(handle, access_log=None, logger=_UNHEARD, keepalive_timeout=75)
    loop = asyncio.get_running_loop()
    listener = await loop.create_server(server, host, port, backlog=_ACCEPTED_AT_ONCE)
    for each in listener.sockets:
        # The kernel's queue costs us no descriptors, and spares a burst of clients their retries.
        with each.dup() as same:
            same.listen(socket.SOMAXCONN)
    try:
        yield listener.sockets[0].getsockname()[1]
    finally:
        listener.close()
        server.keep_newest(0)
