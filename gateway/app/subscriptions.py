"""The brokers that the config reads from."""

from collections.abc import Collection

from gateway.app.settings import Settings
from gateway.inputs.mqtt.decoder import TopicDecoder
from gateway.inputs.mqtt.live import LiveTopics
from gateway.outputs.mqtt.connection import Connection


def open_topics(settings: Settings, decoders: Collection[TopicDecoder]) -> dict[str, LiveTopics]:
    """One for each broker, by its mark, and not yet started."""
    sources = {}
    marks = dict.fromkeys(decoder.table.mark for decoder in decoders)
    for mark in marks:
        own = [decoder for decoder in decoders if decoder.table.mark == mark]
        broker = settings.broker_of(own[0].table)
        topics = {t for d in own for t in d.topics}
        # The login for our own broker is never offered to another.
        credential = "topics-password" if own[0].table.broker else "mqtt-password"
        source = LiveTopics(Connection(broker, credential), topics, mark * (len(marks) > 1))
        for keepalive in filter(None, (decoder.table.keepalive for decoder in own)):
            source.keep_alive(keepalive)
        sources[mark] = source
    return sources
