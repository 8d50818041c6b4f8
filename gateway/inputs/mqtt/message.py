"""One MQTT message, and the values in its payload."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import orjson

MAX_PAYLOAD_BYTES = 65_536
_DEEPEST = 8
_LONGEST_PATH = 200
_NO_READING = re.compile(r"[-+]?(nan|inf(inity)?)|unavailable|unknown|none|null|n/?a|", re.I)
_LIST = re.compile(r"[-+\d.,\sna]*")

Value = float | str
"""NaN is "no reading"; text is what is no number."""


class Message(NamedTuple):
    time_s: float
    """Of its arrival. The programs that we know send no usable time of their own."""
    topic: str
    """Empty for the news that the link to the broker is lost."""
    payload: bytes = b""
    retained: bool = False
    broker: str = ""
    """Its mark, where a config has several. Empty matches any."""


class PayloadError(ValueError):
    """Its text is the cause under which the message is counted."""


def content_of(payload: bytes) -> Any:
    """JSON, a list of numbers with commas between, or else one bare value."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise PayloadError("length")
    text = payload.decode("utf-8-sig", "replace").strip("\0 \t\r\n")
    if not text.startswith(("{", "[", '"')):
        is_list = _LIST.fullmatch(text) and (text.count(",") > 1 or text.count(".") > 1)
        return text.split(",") if is_list and "," in text else text
    try:
        content = orjson.loads(text)
    except orjson.JSONDecodeError:
        raise PayloadError("unreadable") from None
    if isinstance(content, dict) and content.keys() >= {"schema", "seq"}:
        raise PayloadError("own_output")
    return content


def value_at(content: Any, path: str) -> Value | None:
    """A path has keys, and places in lists from 1, with dots between. A bare value's is empty."""
    if not isinstance(content, dict | list):
        return None if path else _value(content)
    # A key may have dots of its own.
    for end in (found.start() for found in re.finditer(r"\.|$", path)):
        key = path[:end]
        if isinstance(content, dict) and key in content:
            return value_at(content[key], path[end + 1 :])
        if isinstance(content, list) and key.isdecimal() and 0 < int(key) <= len(content):
            return value_at(content[int(key) - 1], path[end + 1 :])
    return None


def values_in(content: Any, path: str = "", depth: int = 0) -> Iterator[tuple[str, Value]]:
    """Each with its path."""
    if not isinstance(content, dict | list):
        yield path, _value(content)
    elif depth < _DEEPEST:
        for key, inner in content.items() if isinstance(content, dict) else enumerate(content, 1):
            if len(own := f"{path}.{key}" if depth else str(key)) <= _LONGEST_PATH:
                yield from values_in(inner, own, depth + 1)


def _value(content: str | float | bool | None) -> Value:
    if isinstance(content, bool):
        return str(content).lower()
    if not isinstance(content, str):
        return math.nan if content is None else float(content)
    if _NO_READING.fullmatch(text := content.strip()):
        return math.nan
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return text
