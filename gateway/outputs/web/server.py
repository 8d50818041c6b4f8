"""Serves GET and HEAD with aiohttp, to a bounded number of clients."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager

from aiohttp import web

log = logging.getLogger(__name__)

_MOST_CONNECTIONS = 128
# aiohttp would log a malformed request, which may hold the token.
_UNHEARD = logging.Logger("malformed requests", logging.CRITICAL + 1)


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

    server = web.Server(handle, access_log=None, logger=_UNHEARD, keepalive_timeout=75)

    def keep_newest(count: int) -> None:
        for client in server.connections[::-1][count:]:
            if client.transport:
                client.transport.abort()

    def admit() -> asyncio.Protocol:
        """The oldest make room, so that idle clients cannot use up the daemon's descriptors."""
        keep_newest(_MOST_CONNECTIONS - 1)
        return server()

    listener = await asyncio.get_running_loop().create_server(admit, host, port)
    try:
        yield listener.sockets[0].getsockname()[1]
    finally:
        listener.close()
        keep_newest(0)
