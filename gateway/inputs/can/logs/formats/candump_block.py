"""candump's log, read a block at a time.

Lines of one shape have each field in the same columns, so they are read together as a matrix.
"""

import re

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from gateway.core.arrays import Bytes
from gateway.inputs.can.frame import ERROR, EXTENDED, ID_BITS, Frames

_LINE = re.compile(
    rb"\((?P<whole>\d{1,10})\.(?P<fraction>\d{1,6})\) (?P<channel>[!-~]{1,32}) "
    rb"(?P<id>[0-9A-F]{3}|[0-9A-F]{8})#(?:#(?P<flags>[0-9A-F]))?(?P<data>(?:[0-9A-F]{2}){0,64})"
    rb"(?: [RT])?"
)
_MOST_SHAPES = 200
# Hex digits become their values; nothing else may then be below 16.
_DIGIT_VALUES = bytes.maketrans(
    b"0123456789ABCDEF" + bytes(range(16)), bytes(range(16)) + b"\xff" * 16
)
_HIGHEST_DIGIT = {"whole": 9, "fraction": 9, "id": 15, "flags": 15, "data": 15}


def parse_plain(text: str) -> Frames | None:
    """The frames, or None if any line is unusual and the block must be read line by line."""
    content = f"{text}\n".encode(errors="replace")
    ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n"))
    starts = np.append(0, ends[:-1] + 1)
    codes = np.frombuffer(content.translate(_DIGIT_VALUES), np.uint8)
    widths = ends - starts
    unread = widths > 0
    places = []
    parts: list[Frames] = []
    while unread.any():
        first = int(unread.argmax())
        shape = _LINE.fullmatch(content[starts[first] : ends[first]])
        if shape is None or len(parts) == _MOST_SHAPES:
            return None
        rows = np.flatnonzero(unread & (widths == widths[first]))
        # Turned on its side, so that NumPy works along the many lines and not the few bytes.
        columns = sliding_window_view(codes, int(widths[first]))[starts[rows]].T.copy()
        lowest = columns[:, :1].copy()
        leeway = np.zeros_like(columns[:, :1])
        for name, highest in _HIGHEST_DIGIT.items():
            lowest[slice(*shape.span(name))] = 0
            leeway[slice(*shape.span(name))] = highest
        if (strays := (columns - lowest > leeway).any(axis=0)).any():
            rows = rows[~strays]
            columns = columns[:, ~strays]
        if (part := _read(columns, shape)) is None:
            return None
        parts.append(part)
        places.append(rows)
        unread[rows] = False
    if len(parts) < 2:
        return parts[0] if parts else None
    return Frames.joined(parts)[np.concatenate(places).argsort(kind="stable")]


def _read(columns: Bytes, shape: re.Match[bytes]) -> Frames | None:
    whole, fraction, id_digits, nibbles = (
        columns[slice(*shape.span(name))] for name in ("whole", "fraction", "id", "data")
    )
    ticks_per_s = 10 ** len(fraction)
    ticks = _number(whole, 10) * ticks_per_s + _number(fraction, 10)
    can_id = _number(id_digits, 16)
    # Below 2**53 the division gives the very number that reading the text would.
    if ticks.max() >= 2**53 or can_id.max() > ERROR | ID_BITS:
        return None
    if len(id_digits) == 8:
        can_id = np.where(can_id & ERROR, can_id, can_id | EXTENDED)
    channel = np.empty(len(ticks), dtype=object)
    channel.fill(shape["channel"].decode())
    data = (nibbles[::2] * np.uint8(16) + nibbles[1::2]).T.copy()
    return Frames(ticks / ticks_per_s, channel, can_id, np.full(len(data), data.shape[1]), data)


def _number(digits: Bytes, base: int) -> NDArray[np.int64]:
    weights = float(base) ** np.arange(len(digits))[::-1]
    return np.asarray(weights.dot(digits.astype(float)), dtype=np.int64)
