"""Messages in a file, a line each: as `check --record` writes them, or as mosquitto_sub does."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

import orjson

from gateway.core.errors import InputError
from gateway.core.values.broker import without_secrets
from gateway.inputs.files import encoding_of, open_binary, text_blocks, unzipped
from gateway.inputs.mqtt.message import MAX_PAYLOAD_BYTES, Message

FORMAT_VERSION = 1
_BLOCK_BYTES = 1 << 18
_LONGEST_LINE = 8 * MAX_PAYLOAD_BYTES
_PLAIN_LINE = re.compile(r"(\d{9,10}(?:\.\d+)?|\d{4}-\d\d-\d\dT\S+) ([^\s,;]+/\S*)(?: (.*))?")
_LATEST_S = 1e11
_OUT_OF_ORDER_S = 5.0  # a message that is less late counts as arriving with the last


def write_messages(stream: BinaryIO, messages: Iterable[Message], wall_offset_s: float) -> None:
    """With the keys of `mosquitto_sub -F %j`."""
    for time_s, topic, payload, retained, broker in messages:
        line = {
            "format_version": FORMAT_VERSION,
            "tst": round(time_s + wall_offset_s, 3),
            "topic": topic,
            "retain": int(retained),
            "payload": payload.decode(errors="replace"),
        }
        stream.write(orjson.dumps(line | ({"broker": broker} if broker else {})) + b"\n")


def is_recording(path: Path) -> bool:
    if not path.is_file():
        return False
    with open_binary(path) as raw:
        start = unzipped(raw, path)[1]
    lines = start.decode(encoding_of(start), errors="replace").splitlines()[:20]
    return 2 * sum(_message(line, path) is not None for line in lines) > sum(map(bool, lines))


class Recording:
    """Its messages, in order of time. A step back of the recorder's clock is closed up."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.share_done = 0.0
        self.unreadable_lines = 0
        self.clock_steps = 0

    def __iter__(self) -> Iterator[Message]:
        def damaged(reason: str) -> None:
            self.unreadable_lines += 1

        last_s = -math.inf
        ahead_s = 0.0
        size = max(self.path.stat().st_size, 1)
        with open_binary(self.path) as raw:
            stream, start = unzipped(raw, self.path)
            encoding = encoding_of(start)
            for block in text_blocks(stream, encoding, _BLOCK_BYTES, _LONGEST_LINE, damaged):
                self.share_done = raw.tell() / size
                for line in filter(str.strip, block.split("\n")):
                    if (message := _message(line, self.path)) is None:
                        self.unreadable_lines += 1
                    else:
                        if (back_s := last_s - ahead_s - message.time_s) > _OUT_OF_ORDER_S:
                            ahead_s += back_s
                            self.clock_steps += 1
                        last_s = max(last_s, message.time_s + ahead_s)
                        yield message._replace(time_s=last_s)


def _message(line: str, path: Path) -> Message | None:
    with suppress(ValueError, KeyError, TypeError, OverflowError):
        if plain := _PLAIN_LINE.fullmatch(line := line.strip()):
            return Message(_time_s(plain[1]), plain[2], (plain[3] or "").encode())
        record = orjson.loads(line)
        time_s = _time_s(record["tst"])
        topic = record["topic"]
        payload = record.get("payload")
        if float(record.get("format_version", 1)) > FORMAT_VERSION:
            raise InputError(f"{path}: a newer release recorded it. Upgrade bms-gateway.")
        content = payload.encode() if isinstance(payload, str) else orjson.dumps(payload)
        if isinstance(topic, str):
            retained = str(record.get("retain")).lower() in ("1", "true")
            broker = without_secrets(str(record.get("broker", "")))
            return Message(time_s, topic, content, retained, broker)
    return None


def _time_s(stamp: str | float) -> float:
    try:
        time_s = float(stamp)
    except ValueError:
        # Mosquitto 2.0 writes a Z before its local time's offset.
        time_s = datetime.fromisoformat(re.sub(r"Z(?=[-+])", "", str(stamp))).timestamp()
    if not 0 <= time_s < _LATEST_S:
        raise ValueError(stamp)
    return time_s
