"""PEAK's TRC, versions 1.0 to 2.1, through python-can."""

import io
import re
from itertools import takewhile

from gateway.inputs.can.frame import Frame, Frames
from gateway.inputs.can.logs.layout import Layout, from_one
from gateway.inputs.can.logs.library import frames_of
from gateway.inputs.tables.times.running import RunningClock

_STATUS_LINE = re.compile(r"\s(ST|EC|ER|EV|RR|RTR|Warng|Error|FFFFFFFF)\b")


def layout(head: list[str], clock: RunningClock) -> Layout | None:
    if not head[0].lstrip().lower().startswith((";$fileversion", ";###")):
        return None
    header = list(takewhile(_is_comment, head))

    def parse(text: str) -> tuple[Frames, list[str]]:
        lines = [
            line
            for line in text.split("\n")
            if line.strip() and not _is_comment(line) and not _STATUS_LINE.search(line)
        ]
        frames, bad = _read(header, lines)
        return Frames.of(frames), bad

    return Layout(parse, certain=True)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(";")


def _read(header: list[str], lines: list[str]) -> tuple[list[Frame], list[str]]:
    """python-can stops for good at a bad line, so the lines are halved until it stands alone."""
    import can

    try:
        reader = can.TRCReader(io.StringIO("\n".join([*header, *lines, ""])))
        frames = [(t, from_one(channel), i, data) for t, channel, i, data in frames_of(reader)]
    except Exception:  # Its parser raises whatever a bad line happens to cause.
        frames = []
    if len(frames) == len(lines):
        return frames, []
    if len(lines) <= 1:
        return [], lines
    middle = len(lines) // 2
    first, bad = _read(header, lines[:middle])
    second, more = _read(header, lines[middle:])
    return first + second, bad + more
