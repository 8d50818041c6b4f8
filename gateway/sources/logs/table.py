"""Logs that are tables with a header: SavvyCAN/GVRET, python-can's CSV, and their like."""

import base64
import re
from math import nan

from gateway.sources.frame import ERROR, EXTENDED, ID_BITS, Frame
from gateway.sources.logs.lines import LineParser, parse_time_s

_COLUMNS = {
    "time": r"time|timestamp(utc)?|times|timestamps",
    "id": r"id|canid(hex)?|arbitrationid|identifier",
    "extended": r"extended|isextended|ide",
    "bus": r"bus|channel|buschannel",
    "length": r"len|dlc|length",
    "data": r"data(hex|bytes)?",
    "remote": r"remote",
    "error": r"error",
}
_TRUE = ("1", "t", "true", "yes")


def table_parser(header: str) -> LineParser | None:
    """A parser for the lines under this header, if it is one."""
    separator = max(",;\t|", key=header.count)
    names = [re.sub(r"[^a-z0-9]", "", name.lower()) for name in header.split(separator)]
    column: dict[str, int] = {}
    for place, name in enumerate(names):
        for role, pattern in _COLUMNS.items():
            if re.fullmatch(pattern, name):
                column.setdefault(role, place)
    numbered = sorted(
        (int(name[1:]), n) for n, name in enumerate(names) if re.fullmatch(r"d\d\d?", name)
    )
    byte_places = [place for _, place in numbered]
    if "id" not in column or not ("data" in column or (byte_places and "length" in column)):
        return None
    in_microseconds = {"timestamp", "extended", "len", "d1"} <= set(names)
    in_base64 = "arbitrationid" in names and "remote" in names

    def parse(line: str) -> Frame | None:
        cells = [cell.strip().strip('"') for cell in line.split(separator)]
        if not any(cells) or line == header:
            return None
        if len(cells) <= max(column.values()):
            raise ValueError(line)

        def cell(role: str) -> str:
            return cells[column[role]] if role in column else ""

        if cell("remote").lower() in _TRUE:
            return None
        if "data" in column:
            text = cell("data")
            data = base64.b64decode(text, validate=True) if in_base64 else bytes.fromhex(text)
        else:
            length = int(cell("length"))
            data = bytes(int(cells[n], 16) for n in byte_places[:length] if n < len(cells))
            if len(data) != length:
                raise ValueError(line)
        number = int(cell("id"), 16)
        if not 0 <= number <= ID_BITS:
            raise ValueError(line)
        if cell("error").lower() in _TRUE:
            number |= ERROR
        elif number > 0x7FF or cell("extended").lower() in _TRUE:
            number |= EXTENDED
        stamp = cell("time").replace(",", ".")
        time_s = parse_time_s(stamp) if "time" in column else nan
        return (
            time_s / 1e6 if in_microseconds and ":" not in stamp else time_s,
            cell("bus"),
            number,
            data,
        )

    return parse
