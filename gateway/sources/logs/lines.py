"""Formats with one frame a line and no header.

A parser returns None for a line that is rightly no frame, and raises ValueError for a bad one.
The time is NaN where the format has none.
"""

import re
from collections.abc import Callable
from datetime import UTC, datetime
from math import nan

from gateway.sources.frame import ERROR, EXTENDED, ID_BITS, Frame

LineParser = Callable[[str], Frame | None]

_SCREEN = re.compile(
    r"\s*(?:\(([^)]+)\)\s+)?(\S+)\s+(?:[RT]X \S \S\s+)?([0-9A-F]{3,8})\s+\[(\d+)\]\s*(.*)",
    re.IGNORECASE,
)
_CRTD_FRAME = re.compile(r"(\d*)[RT](11|29)", re.IGNORECASE)
_ADAPTER = re.compile(r"[0-9A-F]{3}[0-9A-F]{0,16}", re.IGNORECASE)


def parse_identifier(text: str) -> int:
    """As can-utils writes it: three digits for a standard frame, eight for any other."""
    number = int(text, 16)
    if len(text) <= 3 and number >= 0:
        return number
    if len(text) != 8 or not 0 <= number <= ERROR | ID_BITS:
        raise ValueError(text)
    return number if number & ERROR else number | EXTENDED


def parse_time_s(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        moment = datetime.fromisoformat(text.strip())
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def candump(line: str) -> Frame | None:
    """(1.5) can0 123#0011"""
    stamp, channel, frame, *_ = line.split()
    can_id, data = frame.split("#", 1)
    if stamp[0] != "(" or stamp[-1] != ")":
        raise ValueError(stamp)
    if data[:1] in ("R", "r"):
        return None
    if data[:1] == "#":
        data = data[2:]
    return (
        float(stamp[1:-1]),
        channel,
        parse_identifier(can_id),
        bytes.fromhex(data.partition("_")[0]),
    )


def candump_screen(line: str) -> Frame | None:
    """(1.5) can0 123 [2] 00 11, with or without the time"""
    if not (found := _SCREEN.match(line)):
        raise ValueError(line)
    stamp, channel, can_id, length, rest = found.groups()
    if rest.lower().startswith("remote"):
        return None
    data = bytes.fromhex("".join(rest.split()[: int(length)]))
    if len(data) != int(length):
        raise ValueError(line)
    return parse_time_s(stamp) if stamp else nan, channel, parse_identifier(can_id), data


def crtd(line: str) -> Frame | None:
    """1.5 1R11 123 00 11"""
    stamp, kind, *rest = line.split()
    time_s = float(stamp)
    if kind.lstrip("0123456789").upper().startswith("C"):
        return None
    if not (found := _CRTD_FRAME.fullmatch(kind)) or not rest:
        raise ValueError(line)
    number = int(rest[0], 16)
    if not 0 <= number <= ID_BITS:
        raise ValueError(line)
    data = bytes(int(byte, 16) for byte in rest[1:])
    return time_s, found[1] or "0", number | EXTENDED * (found[2] == "29"), data


def obd_adapter(line: str) -> Frame | None:
    """1230011: what an ELM327 prints. A line cut short becomes a short frame."""
    text = line.strip().replace(" ", "")
    if not _ADAPTER.fullmatch(text):
        raise ValueError(line)
    return nan, "0", int(text[:3], 16), bytes.fromhex(text[3 : len(text) - 1 + len(text) % 2])


PARSERS: dict[str, LineParser] = {
    "candump": candump,
    "candump screen": candump_screen,
    "CRTD": crtd,
    "OBD adapter": obd_adapter,
}
