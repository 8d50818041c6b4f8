"""One MQTT message, and the values in its payload."""

import math
import re
from typing import Any, NamedTuple

import orjson

from gateway.inputs.files import decode

MAX_PAYLOAD_BYTES = 65_536
_DEEPEST = 8
_NO_READING = re.compile(r"[-+]?(nan|inf(inity)?)|unavailable|unknown|none|null|n/?a|", re.I)
_LIST = re.compile(r"[-+\d.,\sna]*")
_BARE_NAN = re.compile(r"(?<=[:,\[])\s*-?(nan|inf(inity)?)(?=\s*[,\]}])", re.I)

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


def values_in(payload: bytes) -> dict[str, Value]:
    """By path: the keys, and the places in lists from 1, with dots between. A bare value has ''."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise PayloadError("length")
    text = (payload.decode() if payload.isascii() else decode(payload)).strip("\0 \t\r\n")
    if not text.startswith(("{", "[", '"')):
        is_list = _LIST.fullmatch(text) and (text.count(",") > 1 or text.count(".") > 1)
        return _flattened(text.split(",") if is_list and "," in text else text, "", 0)
    try:
        # Firmware that prints its JSON by hand writes a bare nan.
        content = orjson.loads(_BARE_NAN.sub("null", text))
    except orjson.JSONDecodeError:
        raise PayloadError("unreadable") from None
    if isinstance(content, dict) and content.keys() >= {"schema", "seq"}:
        raise PayloadError("own_output")
    return _flattened(content, "", 0)


def _flattened(content: Any, path: str, depth: int) -> dict[str, Value]:
    if not isinstance(content, dict | list):
        return {path: _value(content)}
    if depth >= _DEEPEST:
        return {}
    values: dict[str, Value] = {}
    for key, inner in content.items() if isinstance(content, dict) else enumerate(content, 1):
        values |= _flattened(inner, f"{path}.{key}" if depth else str(key), depth + 1)
    return values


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
