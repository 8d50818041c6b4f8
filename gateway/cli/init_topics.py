"""`init` for a battery on MQTT: a broker or a recording of one in; a drafted config out."""

import tomllib
from pathlib import Path

from gateway.cli.listening import listen
from gateway.decoding.inputs import Inputs
from gateway.discovery.document import Document
from gateway.discovery.draft import Wishes
from gateway.discovery.from_topics import draft_from_topics
from gateway.discovery.topics import Heard, keepalives_for
from gateway.errors import InputError
from gateway.publish.mqtt.connection import Connection
from gateway.settings.config import build_settings, mqtt_settings
from gateway.sources.topics.live import LiveTopics
from gateway.sources.topics.recording import Recording


def draft_from_broker(url: str, listen_s: float, wishes: Wishes, output: Path) -> Document:
    """The login comes from the `BMS_MQTT__` variables. The password itself is not written."""
    settings, heard = mqtt_settings(url), Heard()
    broker = LiveTopics(Connection(settings), ["#"])
    for _, messages in listen([], [broker], listen_s):
        heard.add(messages)
        for keepalive in keepalives_for(message.topic for message in messages):
            broker.keep_alive(keepalive)
    login = {"url": url} | {
        key: str(value.absolute() if isinstance(value, Path) else value)
        for key in ("username", "password_file", "ca_file", "cert_file", "key_file")
        if (value := getattr(settings, key))
    }
    document = draft_from_topics(heard, wishes, login)
    if settings.password:
        document.doubt("mqtt", "The password is not written here. Add password_file.")
    if dropped := broker.take_dropped().total():
        document.doubt("mqtt", f"{dropped} messages came too fast to be looked at.")
    return _tried(document, output)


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
