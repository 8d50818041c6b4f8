"""Open Vehicles' CRTD: `1.5 1R11 123 00 11`."""

import re

from gateway.inputs.can.frame import Frame
from gateway.inputs.can.logs.layout import Layout, by_line, data_bytes, data_identifier
from gateway.inputs.tables.times.running import RunningClock

_FRAME_KIND = re.compile(r"(\d*)[RT](11|29)", re.IGNORECASE)


def layout(head: list[str], clock: RunningClock) -> Layout:
    return Layout(by_line(_parse))


def _parse(line: str) -> Frame | None:
    stamp, kind, *rest = line.split()
    time_s = float(stamp)
    if kind.lstrip("0123456789").upper().startswith("C"):
        return None
    if not (found := _FRAME_KIND.fullmatch(kind)) or not rest:
        raise ValueError(line)
    can_id = data_identifier(int(rest[0], 16), found[2] == "29")
    return time_s, found[1] or "0", can_id, data_bytes(rest[1:], len(rest) - 1)
