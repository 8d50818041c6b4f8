"""The read-only page, /healthz and /metrics. Clients poll, so a slow one holds up nothing."""

import hmac
import ipaddress
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.typedefs import Handler

from gateway import log
from gateway.errors import InputError
from gateway.monitor.payloads import to_json
from gateway.publish.board import Board
from gateway.publish.metrics import exposition
from gateway.settings.bundled_files import STATIC
from gateway.settings.config import Web
from gateway.settings.credentials import read_secret

_FILES = {
    "/": ("page.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/charts.js": ("charts.js", "text/javascript"),
    "/style.css": ("style.css", "text/css"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'self'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_STALLED_S = 120.0
# aiohttp logs a malformed request in full, token included.
_QUIET = logging.getLogger("gateway.aiohttp")
_QUIET.disabled = True


def _is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def read_token(settings: Web) -> str | None:
    token = read_secret(settings.token_file, "web-token")
    if token is None and not _is_loopback(settings.host):
        raise InputError(
            f"web.host is {settings.host}, which other machines can reach. Put a secret in a "
            "file and name it in web.token_file, or use 127.0.0.1."
        )
    return token


def _host(request: web.Request) -> str | None:
    try:
        return request.url.host
    except ValueError:
        raise web.HTTPBadRequest(text="The Host header is not HOST or HOST:PORT.\n") from None


def _carries(request: web.Request, token: str) -> bool:
    scheme, _, credentials = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        credentials = request.headers.get("Authorization", "")
    given = request.query.get("token") or credentials.strip()
    # A + that is pasted into an address arrives as a space.
    return hmac.compare_digest(
        given.replace(" ", "+").encode(errors="replace"), token.replace(" ", "+").encode()
    )


def _application(board: Board, token: str | None) -> web.Application:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if token is None:
            # Otherwise any site could read the page by pointing its own name at 127.0.0.1.
            if not _is_loopback(_host(request)):
                raise web.HTTPForbidden(
                    text="Open this page as localhost, or set web.token_file.\n"
                )
        elif (request.path not in _FILES or request.path == "/") and not _carries(request, token):
            raise web.HTTPUnauthorized(text="Add ?token=... or an Authorization: Bearer header.\n")
        try:
            response = await handler(request)
        except web.HTTPException:
            raise
        except Exception as error:
            log.error("a request failed", path=request.path, reason=repr(error))
            raise
        response.headers.update(_HEADERS)
        return response

    async def static(request: web.Request) -> web.Response:
        return web.Response(text=texts[request.path], content_type=_FILES[request.path][1])

    async def pack(request: web.Request) -> web.Response:
        name = request.query.get("name", next(iter(board.packs)))
        cell = request.query.get("cell", "")
        if name not in board.packs:
            raise web.HTTPNotFound(text="No such pack.\n")
        body = board.packs[name].summary() | {
            "name": name,
            "packs": list(board.packs),
            "broker_connected": board.broker_connected,
            "cell_history": board.packs[name].cell_history(int(cell))
            if cell.isdecimal() and len(cell) < 6
            else [],
        }
        return web.Response(body=to_json(body), content_type="application/json")

    async def healthz(request: web.Request) -> web.Response:
        qualities = {
            name: pack.latest["state"]["quality"]
            if time.monotonic() - pack.updated_s < _STALLED_S
            else "stale"
            for name, pack in board.packs.items()
        }
        body = {"packs": qualities, "broker_connected": board.broker_connected}
        return web.json_response(body, status=503 if "stale" in qualities.values() else 200)

    async def metrics(request: web.Request) -> web.Response:
        return web.Response(
            body=exposition(board),
            headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"},
        )

    texts = {
        path: (STATIC / name).read_text(encoding="utf-8") for path, (name, _) in _FILES.items()
    }
    application = web.Application(middlewares=[guard])
    routes = dict.fromkeys(_FILES, static) | {
        "/page/pack": pack,
        "/healthz": healthz,
        "/metrics": metrics,
    }
    application.add_routes(web.get(path, handler) for path, handler in routes.items())
    return application


@asynccontextmanager
async def serve(settings: Web, board: Board) -> AsyncIterator[str]:
    """Yields the page's address."""
    runner = web.AppRunner(
        _application(board, read_token(settings)),
        access_log=None,
        logger=_QUIET,
        shutdown_timeout=0.5,
    )
    await runner.setup()
    try:
        await web.TCPSite(runner, settings.host, settings.port).start()
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        yield f"http://{host}:{runner.addresses[0][1]}/"
    finally:
        await runner.cleanup()
