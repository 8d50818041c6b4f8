"""Smaller forms of a payload that keep all its fields, for a size limit or a metered link."""

from typing import Any

import orjson

from gateway.core.monitor.payloads import to_json


def with_fewer_times(payload: dict[str, Any], most_times: int) -> dict[str, Any]:
    """A series, such as `smoothed`, at evenly spread times that include its last.

    Every array of a payload that has `times` runs along them.
    """
    count = len(payload["times"])
    if count <= most_times:
        return payload
    kept = [(place + 1) * count // most_times - 1 for place in range(most_times)]
    return {
        key: [value[row] for row in kept]
        if hasattr(value, "__len__") and not isinstance(value, str | dict)
        else value
        for key, value in payload.items()
    }


def shrunk(body: bytes, most_bytes: float) -> bytes | None:
    """The JSON itself if it fits, else the fullest form that does, else None."""
    if len(body) <= most_bytes:
        return body
    payload = orjson.loads(body)
    if "times" in payload:
        for most_times in range(int(len(payload["times"]) * most_bytes / len(body)), 0, -1):
            if len(smaller := to_json(with_fewer_times(payload, most_times))) <= most_bytes:
                return smaller
    elif "messages" in payload:
        faulty = {name: totals for name, totals in payload["messages"].items() if totals["causes"]}
        for messages in (faulty, {}):
            if len(smaller := to_json(payload | {"messages": messages})) <= most_bytes:
                return smaller
    return None
