"""CANHacker's traces: `26,641405 1 00000004 112 2 00 20`, or the older `26.641 112 2 00 20`.

Their clock starts again every minute, which the timeline undoes.
"""

import re

from gateway.inputs.can.frame import Frame
from gateway.inputs.can.logs.layout import Layout, by_line, data_bytes, data_identifier, from_one
from gateway.inputs.tables.times.running import RunningClock

_REMARK = re.compile(r"\s*(@|#|-----|time\s+id\b)", re.IGNORECASE)
_STAMP = re.compile(r"\d+[.,]\d+")
_EXTENDED_FLAG = 0x1
_REMOTE_FLAG = 0x2


def layout(head: list[str], clock: RunningClock) -> Layout:
    with_flags = any(line.upper().startswith("@ TEXT @") for line in head[:10])

    def parse(line: str) -> Frame | None:
        if _REMARK.match(line):
            return None
        stamp, *rest = line.split()
        channel, flags, can_id, length, *data = rest if with_flags else ["1", "0", *rest]
        if not _STAMP.fullmatch(stamp):
            raise ValueError(line)
        if int(flags, 16) & _REMOTE_FLAG or data[:1] == ["RTR"]:
            return None
        extended = bool(int(flags, 16) & _EXTENDED_FLAG) or len(can_id) == 8
        return (
            float(stamp.replace(",", ".")),
            from_one(channel),
            data_identifier(int(can_id, 16), extended),
            data_bytes(data, int(length)),
        )

    return Layout(by_line(parse), certain=with_flags)
