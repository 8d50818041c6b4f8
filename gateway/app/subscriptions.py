"""The brokers that the config reads from, and Home Assistant."""

from collections.abc import Collection
from typing import TYPE_CHECKING

from gateway.app.settings import Settings
from gateway.core.errors import InputError
from gateway.inputs.config.home_assistant import HomeAssistant
from gateway.inputs.config.topics import HOME_ASSISTANT
from gateway.inputs.mqtt.decoder import TopicDecoder
from gateway.inputs.mqtt.inbox import Inbox
from gateway.inputs.mqtt.live import LiveTopics
from gateway.outputs.credentials import read_secret
from gateway.outputs.mqtt.connection import Connection

if TYPE_CHECKING:
    from gateway.inputs.home_assistant.client import Login


def open_topics(settings: Settings, decoders: Collection[TopicDecoder]) -> dict[str, Inbox]:
    """One for each source, by its mark, and not yet started."""
    sources: dict[str, Inbox] = {}
    marks = dict.fromkeys(decoder.table.mark for decoder in decoders)
    for mark in marks:
        own = [decoder for decoder in decoders if decoder.table.mark == mark]
        if mark == HOME_ASSISTANT and settings.home_assistant:
            from gateway.inputs.home_assistant.live import LiveEntities  # It loads aiohttp.

            groups = [decoder.entities for decoder in own]
            sources[mark] = LiveEntities(login_of(settings.home_assistant), groups)
        else:
            sources[mark] = _of_broker(settings, own, mark * (len(marks) > 1))
    return sources


def _of_broker(settings: Settings, decoders: list[TopicDecoder], mark: str) -> LiveTopics:
    table = decoders[0].table
    topics = {topic for decoder in decoders for topic in decoder.topics}
    # The login for our own broker is never offered to another.
    credential = "topics-password" if table.broker else "mqtt-password"
    source = LiveTopics(Connection(settings.broker_of(table), credential), topics, mark)
    for keepalive in filter(None, (decoder.table.keepalive for decoder in decoders)):
        source.keep_alive(keepalive)
    return source


def login_of(settings: HomeAssistant) -> "Login":
    from gateway.inputs.home_assistant.client import Login

    token = settings.token.get_secret_value() if settings.token else None
    if not (token := token or read_secret(settings.token_file, "home-assistant-token")):
        raise InputError(
            "Home Assistant needs a token. Make a long-lived access token under your profile's "
            "Security, and name its file in token_file (--token-file), or set "
            "BMS_HOME_ASSISTANT__TOKEN."
        )
    return Login(settings.socket_url, token.strip(), settings.ca_file)
