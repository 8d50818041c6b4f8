"""Fuzzes the readers of payloads, and what they feed, with one payload a line. See `fuzzing`."""

from contextlib import suppress
from functools import cache
from itertools import cycle

import numpy as np

from gateway.core.errors import InputError
from gateway.inputs.cell_file import load_cell
from gateway.inputs.config.topics import Topics
from gateway.inputs.discovery.draft import Wishes
from gateway.inputs.discovery.from_topics import draft_from_topics
from gateway.inputs.discovery.topics import Heard
from gateway.inputs.mqtt.decoder import TopicDecoder
from gateway.inputs.mqtt.message import Message
from gateway.inputs.mqtt.recording import Recording
from gateway.inputs.mqtt.signals import signals_of
from tests.support.fuzzing import fuzz

SEEDS = [
    b'-12.5\n53,1\n3.301,3.302,nan\n{"soc": 55, "t": [21, null], "age": 2}\nonline',
    b'"640"\n{"value": 52.7}\n[3.3, "3.31", -nan]\n{"age": 99}\n0\nunavailable\n\n1e308',
    b'{"tst": 1.7e9, "topic": "bms/power", "retain": 1, "payload": {"value": 5}}',
    b"1700000000.5 bms/voltage 52.1\n2023-11-14T23:13:20Z+0100 bms/cells 3.3,3.3",
]
TOPICS = "bms/power", "bms/voltage", "bms/cells", "bms/info", "bms/status"
TABLE = {
    "power": "bms/power",
    "positive": "charge",
    "voltage": "bms/voltage",
    "cells": "bms/cells#{n}",
    "temperatures": "bms/info#t.{n}",
    "soc": "bms/info#soc",
    "age": "bms/info#age",
    "availability": "bms/status",
}


@cache
def _model():
    return load_cell("generic-lfp", 100)


def read_anything(content, path):
    """The readings. Only a clear refusal may stop a reader, and no reading may be NaN."""
    lines = zip(cycle(TOPICS), content.split(b"\n"))
    messages = [Message(n / 4, *line, n % 7 == 6) for n, line in enumerate(lines)]
    table = Topics(**TABLE, on_change=len(content) % 2 == 1)
    decoder = TopicDecoder(table, signals_of(table, 3, True, "p"), _model())
    decoder.hear(messages)
    readings, _ = decoder.decode(1e6)
    assert np.isfinite(readings.value).all()
    assert (np.diff(readings.time_s) >= 0).all()

    path.write_bytes(content)
    heard = Heard()
    heard.add(messages)
    with suppress(InputError):
        heard.add(Recording(path))
    draft_from_topics(heard, Wishes("main", None, None, {}, path.parent), {}).text()
    return readings


if __name__ == "__main__":
    modules = "sources.topics", "decoding.topics", "discovery.topics", "discovery.from_topics"
    fuzz(read_anything, SEEDS, tuple(f"gateway.{name}" for name in modules))
