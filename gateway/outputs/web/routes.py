"""The read-only page, /healthz and /metrics. Clients poll, so a slow one holds up nothing."""

import hmac
import io
import ipaddress
import socket
import zipfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

from aiohttp.web import BaseRequest as Request
from aiohttp.web import Response

from gateway.core.errors import InputError
from gateway.core.monitor.payloads import to_json
from gateway.outputs.config import Web
from gateway.outputs.credentials import read_secret
from gateway.outputs.metrics import exposition, present_quality
from gateway.outputs.tables.layout import TABLES
from gateway.outputs.tables.writers import write_tables
from gateway.outputs.web.assets import MODULES, STYLES, UPLOT_SCRIPT, asset
from gateway.outputs.web.chart_buffer import CELL_MEASURES, ChartBuffer
from gateway.outputs.web.report import render, site_of
from gateway.outputs.web.server import listening, plain
from gateway.outputs.web.status import Site
from gateway.outputs.web.stored_reports import reports_of
from gateway.outputs.web.summary import overview, past, summary

_FILES = {"/": "page.html"} | {
    f"/{name}": name for name in (*STYLES, UPLOT_SCRIPT, *MODULES, "page.js")
}
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'self'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_NO_SUCH_PACK = "No such pack."
_NOTHING_YET = "No battery has reported yet."


def _json(body: object, status: int = 200) -> Response:
    return Response(
        body=to_json(body), status=status, content_type="application/json", charset="utf-8"
    )


def _is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def read_token(settings: Web) -> str | None:
    token = read_secret(settings.token_file, "web-token")
    if token is None and not (_is_loopback(settings.host) or settings.only_from):
        raise InputError(
            f"web.host is {settings.host}, which other machines can reach. Put a secret in a "
            "file and name it in web.token_file, or use 127.0.0.1."
        )
    return token


def link_to(settings: Web, page_url: str) -> str | None:
    """The page's address for another machine. It never holds the token unless the owner's does."""
    if settings.only_from:
        return settings.public_url
    if settings.public_url is None and settings.host in ("", "0.0.0.0", "::"):
        name = socket.gethostname()
        return f"http://{name if '.' in name else f'{name}.local'}:{urlsplit(page_url).port}/"
    return settings.public_url or page_url


def _carries(request: Request, token: str) -> bool:
    authorization = request.headers.get("authorization", "")
    scheme, _, credentials = authorization.partition(" ")
    given = request.query.get("token") or (
        credentials.strip() if scheme.lower() == "bearer" else authorization
    )
    # A + that is pasted into an address arrives as a space.
    return hmac.compare_digest(
        given.replace(" ", "+").encode(errors="replace"), token.replace(" ", "+").encode()
    )


def refusal(request: Request, settings: Web, token: str | None) -> Response | None:
    """A proxy that alone is let in has logged the user in, and passes on the browser's `Host`."""
    if settings.only_from and request.remote != str(settings.only_from):
        return plain(403, "This page is reached only through its proxy.")
    if settings.only_from and token is None:
        return None
    if token is not None:
        if (request.path in _FILES and request.path != "/") or _carries(request, token):
            return None
        return plain(401, "Add ?token=... or an Authorization: Bearer header.")
    try:
        address = urlsplit("//" + request.headers.get("host", "localhost"))
        host = address.hostname
        _ = address.port
    except ValueError:
        return plain(400, "The Host header is not HOST or HOST:PORT.")
    # Otherwise any site could read the page by pointing its own name at 127.0.0.1.
    if not _is_loopback(host):
        return plain(403, "Open this page as localhost, or set web.token_file.")
    return None


def _site_of(charts: ChartBuffer) -> Site:
    unheard = [name for name, pack in charts.packs.items() if present_quality(pack) == "stale"]
    return Site(charts.packs, unheard)


def _of_gateway(charts: ChartBuffer) -> dict[str, object]:
    return {"broker_connected": charts.broker_connected, "questions": charts.questions}


def _site(request: Request, charts: ChartBuffer) -> Response:
    return _json(overview(_site_of(charts)) | _of_gateway(charts))


def _pack(request: Request, charts: ChartBuffer) -> Response:
    name = request.query.get("name", next(iter(charts.packs)))
    if name not in charts.packs:
        return plain(404, _NO_SUCH_PACK)
    return _json(summary(_site_of(charts), name) | _of_gateway(charts))


def _history(request: Request, charts: ChartBuffer) -> Response:
    """It is large, so the page asks for it less often, and for one measure of the cells."""
    name = request.query.get("name", next(iter(charts.packs)))
    if name not in charts.packs:
        return plain(404, _NO_SUCH_PACK)
    measures = [each for each in CELL_MEASURES if each == request.query.get("measure")]
    return _json(past(_site_of(charts), name, measures))


def _report(request: Request, charts: ChartBuffer) -> Response:
    if not (site := site_of(charts.packs)).packs:
        return plain(409, _NOTHING_YET)
    return _download(render(site, "the gateway's history").encode(), "report.html", "text/html")


def _tables(request: Request, charts: ChartBuffer) -> Response:
    if not (site := site_of(charts.packs)).packs:
        return plain(409, _NOTHING_YET)
    tables = {table: io.BytesIO() for table in TABLES}
    write_tables(tables, reports_of(site), "csv")
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for table, text in tables.items():
            archive.writestr(f"{table}.csv", text.getvalue())
    return _download(packed.getvalue(), "tables.zip", "application/zip")


def _download(body: bytes, name: str, kind: str) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(body=body, content_type=kind, headers=headers)


def _healthz(request: Request, charts: ChartBuffer) -> Response:
    """Whether readings arrive, from every battery or from the one that `pack` names."""
    names = [request.query["pack"]] if "pack" in request.query else list(charts.packs)
    if not charts.packs.keys() >= set(names):
        return plain(404, _NO_SUCH_PACK)
    qualities = {name: present_quality(charts.packs[name]) for name in names}
    body = {"packs": qualities, "broker_connected": charts.broker_connected}
    return _json(body, 503 if "stale" in qualities.values() else 200)


def _metrics(request: Request, charts: ChartBuffer) -> Response:
    return Response(
        body=exposition(charts), content_type="text/plain; version=0.0.4", charset="utf-8"
    )


_ROUTES = {
    "/page/site": _site,
    "/page/pack": _pack,
    "/page/history": _history,
    "/page/report": _report,
    "/page/tables": _tables,
    "/healthz": _healthz,
    "/metrics": _metrics,
}


@asynccontextmanager
async def serve(settings: Web, charts: ChartBuffer) -> AsyncIterator[str]:
    """Yields the page's address."""
    token = read_token(settings)
    files = {path: asset(name) for path, name in _FILES.items()}

    def answer(request: Request) -> Response:
        if (refused := refusal(request, settings, token)) is not None:
            return refused
        if request.path in _ROUTES:
            return _ROUTES[request.path](request, charts)
        if request.path not in files:
            return plain(404, "No such page.")
        kind = _TYPES[_FILES[request.path].rpartition(".")[2]]
        return Response(body=files[request.path], content_type=kind, charset="utf-8")

    async with listening(settings.host, settings.port, answer, HEADERS) as port:
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        yield f"http://{host}:{port}/"
