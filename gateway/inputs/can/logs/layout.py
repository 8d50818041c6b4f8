"""What a format tells the log reader about one log, and the pieces that formats share."""

from collections.abc import Callable
from dataclasses import dataclass

from gateway.inputs.can.frame import EXTENDED, ID_BITS, MOST_BYTES, Frame, Frames
from gateway.inputs.tables.times.running import RunningClock

LineParser = Callable[[str], Frame | None]
"""Gives None for a line that is rightly no frame, and raises ValueError for a bad one.

The time is as the line has it, or NaN if it has none.
"""
BlockParser = Callable[[str], tuple[Frames, list[str]]]
"""Takes whole lines, and gives their frames and the lines that it could not read."""


@dataclass(frozen=True)
class Layout:
    parse: BlockParser
    certain: bool = False
    """A header has named the format. Otherwise the layout that reads most lines is taken."""
    header_lines: int = 0
    time_unit: str | None = "s"
    """None if the log does not say, and it must be inferred."""
    usual_time_unit: str | None = None
    deltas: bool | None = False
    """Whether each time counts from the line before; None if that must be inferred."""
    start_s: float = 0.0
    """When the times start, if the header has a date."""
    advice: Callable[[str], str | None] = lambda line: None
    """The remedy for an unreadable line, if the format knows its cause."""


Format = Callable[[list[str], RunningClock], Layout | None]
"""Takes a log's first lines and the reader of written times. Gives None for another format."""


def by_line(parser: LineParser) -> BlockParser:
    def parse(text: str) -> tuple[Frames, list[str]]:
        frames = []
        bad = []
        for line in filter(str.strip, text.split("\n")):
            try:
                if frame := parser(line):
                    frames.append(frame)
            except (ValueError, OverflowError):
                bad.append(line)
        return Frames.of(frames), bad

    return parse


def data_identifier(number: int, extended: bool) -> int:
    """A data frame's identifier with its flag. One above 11 bits is extended, marked or not."""
    if not 0 <= number <= ID_BITS:
        raise ValueError(number)
    return number | EXTENDED if extended or number > 0x7FF else number


def data_bytes(words: list[str], length: int, base: int = 16) -> bytes:
    """The first `length` words, each one byte."""
    if not 0 <= length <= min(len(words), MOST_BYTES):
        raise ValueError(length)
    return bytes([int(word, base) for word in words[:length]])


def from_one(channel: str | int) -> str:
    """Windows tools number their channels from 1. Their first is our 0, like can0."""
    return str(max(int(channel) - 1, 0))
