"""A replay's output: a line for each report, with its topic and its payload."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, TextIO

import orjson

from gateway.core.errors import InputError
from gateway.core.monitor.payloads import PAYLOADS, Report, to_json

_LONGEST_LINE = 16 * 2**20
REMEDY = "Make the file with `replay -o OUT.jsonl`."


def write_json_lines(stream: BinaryIO, reports: Iterable[Report], prefix: str) -> None:
    stream.write(
        b"".join(to_json({"topic": r.topic(prefix), "payload": r.payload}) + b"\n" for r in reports)
    )


def read_reports(stream: TextIO, path: Path) -> Iterator[Report]:
    has_state = False
    for number, line in enumerate(iter(lambda: stream.readline(_LONGEST_LINE), ""), 1):
        if not line.strip():
            continue
        try:
            entry = orjson.loads(line)
            pack, kind = entry["topic"].split("/")[-2:]
            payload = entry["payload"]
            if kind in PAYLOADS:
                float(payload["time"])
        except (ValueError, LookupError, TypeError, AttributeError):
            if has_state and not line.endswith("\n") and len(line) < _LONGEST_LINE:
                return  # A replay that was cut short still has its results.
            raise InputError(f"{path}, line {number}: not a replay's JSON line. {REMEDY}") from None
        has_state |= kind == "state"
        if kind in PAYLOADS:
            yield Report(pack, kind, payload)
    if not has_state:
        raise InputError(f"{path}: no state message in it. {REMEDY}")
