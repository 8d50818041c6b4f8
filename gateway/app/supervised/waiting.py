"""The page of an app that cannot run yet. It says what is still to be answered."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from html import escape

from aiohttp.web import BaseRequest, Response

from gateway.outputs.config import Web
from gateway.outputs.web.assets import asset
from gateway.outputs.web.routes import HEADERS, refusal
from gateway.outputs.web.server import listening


@asynccontextmanager
async def showing(settings: Web, questions: Sequence[str]) -> AsyncIterator[None]:
    """It reloads itself, and so follows `questions`, and gives way to the live page."""

    def answer(request: BaseRequest) -> Response:
        if (refused := refusal(request, settings, None)) is not None:
            return refused
        if request.path == "/style.css":
            return Response(body=asset("style.css"), content_type="text/css", charset="utf-8")
        paragraphs = "".join(f"<p>{escape(text)}</p>" for text in questions)
        page = (
            '<!doctype html><html lang="en"><meta charset="utf-8"><title>bms-gateway</title>'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            '<meta http-equiv="refresh" content="5"><link rel="icon" href="data:,">'
            '<link rel="stylesheet" href="style.css"><header><h1>Battery</h1></header>'
            f"<section><h2>Still to be answered</h2>{paragraphs}</section></html>"
        )
        return Response(
            text=page, content_type="text/html", status=200 if request.path == "/" else 503
        )

    async with listening(settings.host, settings.port, answer, HEADERS):
        yield
