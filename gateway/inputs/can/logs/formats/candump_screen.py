"""What candump prints, and loggers that imitate it: `(1.5) can0 123 [2] 00 11`."""

import re
from math import nan

from gateway.inputs.can.frame import Frame
from gateway.inputs.can.logs.formats.candump import parse_identifier
from gateway.inputs.can.logs.layout import Layout, by_line
from gateway.inputs.tables.times.running import RunningClock

_LINE = re.compile(
    r"(?:\(([^)]+)\)\s*)?(\S+)\s+(?:[RT]X \S \S\s+)?(?:0x)?([0-9A-F]{1,8})\s+\[(\d+)\](.*)",
    re.IGNORECASE,
)


def layout(head: list[str], clock: RunningClock) -> Layout:
    def parse(line: str) -> Frame | None:
        if not (found := _LINE.match(line.strip())):
            if line.startswith("\t"):  # `candump -e` explains an error frame under it.
                return None
            raise ValueError(line)
        stamp, channel, can_id, length, rest = found.groups()
        if rest.strip().lower().startswith("remote"):
            return None
        data = bytes.fromhex("".join(rest.split()[: int(length)]))
        if len(data) != int(length):
            raise ValueError(line)
        time_s = nan if not stamp else clock.seconds(stamp) if ":" in stamp else float(stamp)
        return time_s, channel, parse_identifier(can_id), data

    return Layout(by_line(parse), deltas=None)
