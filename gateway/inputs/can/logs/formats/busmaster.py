"""BusMaster's log: `10:00:00:0020 Rx 1 0x356 s 2 42 13`, under a header between asterisks."""

import re
from contextlib import suppress

from gateway.inputs.can.frame import ERROR, Frame
from gateway.inputs.can.logs.layout import Layout, by_line, data_bytes, data_identifier, from_one
from gateway.inputs.tables.times.running import RunningClock
from gateway.inputs.tables.times.stamps import DAY_S

_START = re.compile(r"START DATE AND TIME (\d+):(\d+):(\d+) (\d+:\d+:\d+)")


def layout(head: list[str], clock: RunningClock) -> Layout | None:
    header = "\n".join(line for line in head if line.startswith("***")).upper()
    if "***BUSMASTER" not in header:
        return None
    base = 10 if "***DEC***" in header else 16
    deltas = "RELATIVE MODE" in header

    def parse(line: str) -> Frame | None:
        if line.startswith("***"):
            return None
        stamp, direction, channel, *rest = line.lower().split()
        hours, minutes, seconds, ticks = map(int, stamp.split(":"))
        time_s = 3600 * hours + 60 * minutes + seconds + ticks / 10_000
        if any(word.startswith("err") for word in (direction, *rest[:2])):
            return time_s, from_one(channel), ERROR, b""
        can_id, kind, length, *data = rest
        if kind.endswith("r"):
            return None
        # With a database loaded, the message's name follows its identifier.
        number = int(re.split(r"[\[(]", can_id)[0], base)
        identifier = data_identifier(number, kind.startswith("x"))
        return time_s, from_one(channel), identifier, data_bytes(data, int(length), base)

    start_s = 0.0
    if found := _START.search(header):
        with suppress(ValueError):
            start_s = clock.seconds(f"{found[3]}-{found[2]}-{found[1]} {found[4]}")
    if "SYSTEM MODE" in header:  # The lines have the time of day.
        start_s -= start_s % DAY_S
    return Layout(by_line(parse), certain=True, deltas=deltas, start_s=start_s)
