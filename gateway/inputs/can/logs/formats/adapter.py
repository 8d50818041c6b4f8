"""What serial adapters print, with no times: an ELM327's `1230011`, or `S 123 0011`."""

import re
from math import nan

from gateway.inputs.can.frame import Frame
from gateway.inputs.can.logs.layout import Layout, by_line, data_identifier
from gateway.inputs.tables.times.running import RunningClock

_ELM = re.compile(r"[0-9A-F]{3,19}")
_TAGGED = re.compile(r"([SE])\s+([0-9A-F]{1,8})\s+((?:[0-9A-F]{2}){1,8})")
_ELM_REMARK = re.compile(r">?(BUFFERFULL|OK|STOPPED|NODATA|SEARCHING\.*|AT\w*|ELM327.*)?")


def layout(head: list[str], clock: RunningClock) -> Layout:
    return Layout(by_line(_parse))


def _parse(line: str) -> Frame | None:
    line = line.strip().upper()
    if tagged := _TAGGED.fullmatch(line):
        can_id = data_identifier(int(tagged[2], 16), tagged[1] == "E")
        return nan, "0", can_id, bytes.fromhex(tagged[3])
    text = line.replace(" ", "")
    if _ELM_REMARK.fullmatch(text):
        return None
    if not _ELM.fullmatch(text):
        raise ValueError(line)
    # A line cut short becomes a short frame.
    return nan, "0", int(text[:3], 16), bytes.fromhex(text[3 : len(text) - 1 + len(text) % 2])
