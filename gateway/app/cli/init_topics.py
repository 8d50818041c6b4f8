"""`init` for a battery on MQTT or in Home Assistant: what is there in; a drafted config out."""

import asyncio
import os
import re
import sys
import tomllib
from pathlib import Path
from urllib.parse import urlsplit

import click
from pydantic import SecretStr

from gateway.app.cli.listening import listen
from gateway.app.settings import build_settings, home_assistant_settings, mqtt_settings
from gateway.app.subscriptions import login_of
from gateway.core.errors import InputError
from gateway.core.values.broker import without_secrets
from gateway.inputs.config.home_assistant import HomeAssistant
from gateway.inputs.discovery.document import Document
from gateway.inputs.discovery.draft import Wishes
from gateway.inputs.discovery.from_topics import draft_from_entities, draft_from_topics
from gateway.inputs.discovery.heard import Heard
from gateway.inputs.discovery.topics import keepalives_for
from gateway.inputs.mqtt.live import LiveTopics
from gateway.inputs.mqtt.recording import Recording
from gateway.inputs.pack import Inputs
from gateway.outputs.config import Mqtt
from gateway.outputs.files import keeping_backup, replacing
from gateway.outputs.mqtt.connection import Connection


def draft_from_broker(url: str, listen_s: float, wishes: Wishes, output: Path) -> Document:
    """The login comes from the `BMS_MQTT__` variables. A password goes into a private file."""
    settings = mqtt_settings(url)
    heard = Heard()
    broker = LiveTopics(Connection(settings), ["#"])
    for _, messages in listen([], [broker], listen_s):
        heard.add(messages)
        for keepalive in keepalives_for(message.topic for message in messages):
            broker.keep_alive(keepalive)
    document = draft_from_topics(heard, wishes, _keys_of(settings, output))
    if dropped := broker.take_dropped().total():
        document.doubt(("mqtt",), f"{dropped} messages came too fast to be looked at.")
    return _tried(document, output)


def draft_from_home_assistant(
    url: str, token_file: Path | None, broker: str | None, wishes: Wishes, output: Path
) -> Document:
    """The broker, to which the gateway publishes, is by default on Home Assistant's host."""
    from gateway.inputs.discovery.entities import Survey, survey
    from gateway.inputs.home_assistant.client import UnreachableError, connected

    settings = home_assistant_settings(url, token_file)
    if not (settings.token or settings.token_file) and sys.stdin.isatty():
        settings.token = SecretStr(click.prompt("A long-lived access token", hide_input=True))
    login = login_of(settings)

    async def look() -> Survey:
        async with connected(login) as client:
            return await survey(client)

    try:
        heard, batteries, _ = asyncio.run(look())
    except UnreachableError as error:
        raise InputError(f"{login.address}: {error}.") from None
    host = re.sub(r":\d+$", "", urlsplit(url).netloc)
    mqtt = mqtt_settings(broker or os.environ.get("BMS_MQTT__URL") or f"mqtt://{host}:1883")
    logins = {"mqtt": _keys_of(mqtt, output), "home_assistant": _keys_of(settings, output)}
    document = draft_from_entities(heard, batteries, wishes, logins)
    if not (broker or mqtt.username):
        document.doubt(
            ("mqtt",),
            "The results go to Home Assistant through its MQTT broker. If that is elsewhere, or "
            "needs a login, set url, username and password_file under [mqtt].",
        )
    return _tried(document, output)


def _keys_of(settings: Mqtt | HomeAssistant, config: Path) -> dict[str, str]:
    """Those that say how it is reached. A secret goes into a private file."""
    keys = {"url": without_secrets(settings.url) if isinstance(settings, Mqtt) else settings.url}
    for key, value in settings:
        if isinstance(value, Path):
            keys.setdefault(key, str(value.absolute()))
        elif isinstance(value, SecretStr):
            keys[f"{key}_file"] = _stored(value.get_secret_value(), key, config).name
        elif key == "username" and value:
            keys[key] = value
    return keys


def _stored(secret: str, what: str, config: Path) -> Path:
    file = config.with_suffix(f".{what}")
    with keeping_backup(file, click.echo), replacing(file, is_secret=True) as stream:
        stream.write(f"{secret}\n".encode())
    click.echo(f"Wrote the {what} to {file}, which only you can read.")
    return file


def draft_from_recording(path: Path, wishes: Wishes, output: Path) -> Document:
    heard = Heard()
    heard.add(Recording(path))
    return _tried(draft_from_topics(heard, wishes, {}), output)


def _tried(document: Document, output: Path) -> Document:
    try:
        settings = build_settings(tomllib.loads(document.text()), output.parent, output)
        for name, pack in settings.packs.items():
            Inputs(name, pack)
    except InputError as error:
        document.lacks = document.lacks or str(error)
    return document
