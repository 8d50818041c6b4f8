"""Vector's ASC: `1.5 1 123 Rx d 2 00 11`, with CAN FD lines and with names for identifiers.

python-can's reader is not used: it passes over negative times and misreads relative ones.
"""

import re
from contextlib import suppress

import numpy as np

from gateway.inputs.can.frame import ERROR, Frame
from gateway.inputs.can.logs.layout import Layout, by_line, data_bytes, data_identifier, from_one
from gateway.inputs.tables.times.running import RunningClock

_BASE = re.compile(r"^\s*base\s+(hex|dec)(?:\s+timestamps\s+(\w+))?", re.MULTILINE)
_DATE = re.compile(r"^\s*date\s+(.*)", re.MULTILINE)
_REMARK = re.compile(r"\s*(//|date\s|base\s|(no )?internal events|(begin|end) triggerblock)")
_STAMP = re.compile(r"\s*(-?\d+\.\d+)\s")
_ID_AFTER_DATA = re.compile(r"\bid = (\d+x?)")
_DIRECTIONS = ("rx", "tx")


def layout(head: list[str], clock: RunningClock) -> Layout | None:
    header = "\n".join(head[:10]).lower()
    if not (base := _BASE.search(header)):
        return None
    start_s = 0.0
    if date := _DATE.search(header):
        with suppress(ValueError):
            start_s = clock.seconds(date[1])
    relative = base[2] == "relative" and not _keep_rising(head)
    parser = _Parser(16 if base[1] == "hex" else 10, relative)
    return Layout(by_line(parser.parse), certain=True, start_s=start_s, advice=_advice)


def _keep_rising(head: list[str]) -> bool:
    """Some writers say `relative` and mean relative to the start."""
    steps_s = np.diff([float(found[1]) for found in map(_STAMP.match, head) if found])
    return bool((steps_s >= 0).all() and np.count_nonzero(steps_s) >= 5)


def _advice(line: str) -> str | None:
    words = line.lower().split()
    if len(words) > 3 and words[3] in _DIRECTIONS and not re.fullmatch(r"[0-9a-f]+x?", words[2]):
        return "It names its messages and has no identifiers. Export it in numeric mode."
    return None


class _Parser:
    def __init__(self, base: int, relative: bool) -> None:
        self._base = base
        self._relative = relative
        self._time_s = 0.0

    def parse(self, line: str) -> Frame | None:
        line = line.lower()
        if not (stamp := _STAMP.match(line)):
            if _REMARK.match(line):
                return None
            raise ValueError(line)
        # Events that are not frames take their share of relative time too.
        self._time_s = float(stamp[1]) + (self._time_s if self._relative else 0)
        _, channel, *words = line.split()
        if channel == "canfd":
            return self._flexible(*words) if len(words) > 2 else None
        if not channel.isdecimal():
            return None
        if words[:1] == ["errorframe"]:
            return self._time_s, from_one(channel), ERROR, b""
        if len(words) > 1 and words[1] not in _DIRECTIONS:
            return None
        name, _, kind, *rest = words
        if kind == "r":
            return None
        length, *data = rest
        # A name such as ACC is also a number, so the identifier after the data comes first.
        stated = _ID_AFTER_DATA.search(line)
        can_id = _identifier(stated[1], 10) if stated else _identifier(name, self._base)
        payload = data_bytes(data, min(int(length, self._base), 8), self._base)
        return self._time_s, from_one(channel), can_id, payload

    def _flexible(self, channel: str, direction: str, name: str, *rest: str) -> Frame | None:
        if name == "errorframe":
            return self._time_s, from_one(channel), ERROR, b""
        if direction not in _DIRECTIONS:
            return None
        named = bool(rest) and not rest[0].isdecimal()
        _, _, _, length, *data = rest[named:]
        if not int(length):
            return None
        payload = data_bytes(data, int(length), self._base)
        return self._time_s, from_one(channel), _identifier(name, self._base), payload


def _identifier(text: str, base: int) -> int:
    return data_identifier(int(text.removesuffix("x"), base), text.endswith("x"))
