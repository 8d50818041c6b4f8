"""The log that `candump -l` writes: `(1.5) can0 123#0011`."""

from gateway.inputs.can.frame import ERROR, EXTENDED, ID_BITS, Frame, Frames
from gateway.inputs.can.logs.formats.candump_block import parse_plain
from gateway.inputs.can.logs.layout import Layout, by_line
from gateway.inputs.tables.times.running import RunningClock


def layout(head: list[str], clock: RunningClock) -> Layout:
    return Layout(_parse_block, deltas=None)


def parse_identifier(text: str) -> int:
    """Up to three digits for a standard frame. An error frame keeps SocketCAN's class bits."""
    number = int(text, 16)
    if len(text) > 8 or not 0 <= number <= ERROR | ID_BITS:
        raise ValueError(text)
    standard = len(text) <= 3 or (len(text) < 8 and number <= 0x7FF)
    return number if standard or number & ERROR else number | EXTENDED


def parse_line(line: str) -> Frame | None:
    stamp, channel, frame, *_ = line.split()
    can_id, data = frame.split("#", 1)
    if stamp[0] != "(" or stamp[-1] != ")":
        raise ValueError(stamp)
    if data[:1] in ("R", "r"):
        return None
    if data[:1] == "#":
        data = data[2:]
    payload = bytes.fromhex(data.partition("_")[0])
    return float(stamp[1:-1]), channel, parse_identifier(can_id), payload


def _parse_block(text: str) -> tuple[Frames, list[str]]:
    frames = parse_plain(text)
    return by_line(parse_line)(text) if frames is None else (frames, [])
