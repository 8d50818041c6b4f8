"""A stand-in for Home Assistant's Supervisor, on loopback: its services, and its two proxies."""

import asyncio
import os
import threading
from contextlib import contextmanager
from urllib.parse import urlsplit

import aiohttp
from aiohttp import web

from gateway.app.demo.broker import free_port
from gateway.app.supervised.supervisor import PAGE_PORT, PROXY_ADDRESS

TOKEN = "of-the-supervisor"
PREFIX = "/api/hassio_ingress/abc123"


async def _mqtt(request):
    if request.headers.get("Authorization") != f"Bearer {TOKEN}":
        raise web.HTTPUnauthorized
    broker = urlsplit(os.environ["MQTT_URL"])
    login = {"username": "addons", "password": "of-the-broker", "ssl": False, "protocol": "3.1.1"}
    return web.json_response({"data": {"host": broker.hostname, "port": broker.port, **login}})


async def _core(request):
    async def relay(source, target):
        async for message in source:
            await target.send_str(message.data.replace(TOKEN, os.environ["HA_TOKEN"]))
        await target.close()

    app = web.WebSocketResponse()
    await app.prepare(request)
    async with (
        aiohttp.ClientSession() as session,
        session.ws_connect(os.environ["HA_URL"] + "/api/websocket", max_msg_size=64 << 20) as core,
    ):
        await asyncio.gather(relay(app, core), relay(core, app), return_exceptions=True)
    return app


async def _ingress(request):
    url = f"http://127.0.0.1:{PAGE_PORT}{request.path_qs.removeprefix(PREFIX)}"
    headers = {"Host": "homeassistant.local:8123", "X-Ingress-Path": PREFIX}
    connector = aiohttp.TCPConnector(local_addr=(PROXY_ADDRESS, 0))
    try:
        async with (
            aiohttp.ClientSession(connector=connector) as session,
            session.get(url, headers=headers) as answer,
        ):
            kept = {k: v for k, v in answer.headers.items() if k.lower() != "content-length"}
            return web.Response(body=await answer.read(), status=answer.status, headers=kept)
    except aiohttp.ClientError:
        raise web.HTTPBadGateway from None


async def _sidebar(request):
    frame = f'<iframe src="{PREFIX}/" style="width: 100%; height: 95vh"></iframe>'
    return web.Response(text=f'<link rel="icon" href="data:,">{frame}', content_type="text/html")


@contextmanager
def supervisor():
    """Yields its URL. The proxy's address must be on the loopback interface."""
    app = web.Application()
    app.router.add_get("/", _sidebar)
    app.router.add_get("/services/mqtt", _mqtt)
    app.router.add_get("/core/websocket", _core)
    app.router.add_get(PREFIX + "/{rest:.*}", _ingress)
    runner = web.AppRunner(app, shutdown_timeout=1)
    port = free_port()
    loop = asyncio.new_event_loop()
    loop.run_until_complete(runner.setup())
    loop.run_until_complete(web.TCPSite(runner, "127.0.0.1", port).start())
    threading.Thread(target=loop.run_forever, daemon=True).start()
    try:
        yield f"http://127.0.0.1:{port}"
    finally:
        asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
