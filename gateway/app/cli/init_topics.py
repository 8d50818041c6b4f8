"""`init` for a battery on MQTT: a broker or a recording of one in; a drafted config out."""

import tomllib
from pathlib import Path

import click

from gateway.app.cli.listening import listen
from gateway.app.settings import build_settings, mqtt_settings
from gateway.core.errors import InputError
from gateway.core.values.broker import without_secrets
from gateway.inputs.discovery.document import Document
from gateway.inputs.discovery.draft import Wishes
from gateway.inputs.discovery.from_topics import draft_from_topics
from gateway.inputs.discovery.heard import Heard
from gateway.inputs.discovery.topics import keepalives_for
from gateway.inputs.mqtt.live import LiveTopics
from gateway.inputs.mqtt.recording import Recording
from gateway.inputs.pack import Inputs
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
    login = {"url": without_secrets(url)} | {
        key: str(value.absolute() if isinstance(value, Path) else value)
        for key in ("username", "password_file", "ca_file", "cert_file", "key_file")
        if (value := getattr(settings, key))
    }
    if settings.password:
        login["password_file"] = _stored(settings.password.get_secret_value(), output).name
    document = draft_from_topics(heard, wishes, login)
    if dropped := broker.take_dropped().total():
        document.doubt(("mqtt",), f"{dropped} messages came too fast to be looked at.")
    return _tried(document, output)


def _stored(password: str, config: Path) -> Path:
    file = config.with_suffix(".password")
    with keeping_backup(file, click.echo), replacing(file, is_secret=True) as stream:
        stream.write(f"{password}\n".encode())
    click.echo(f"Wrote the password to {file}, which only you can read.")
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
