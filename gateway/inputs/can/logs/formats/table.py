"""Logs that are tables with a header: SavvyCAN, CANedge, python-can's CSV, and their like."""

import base64
import csv
import re
from itertools import count, takewhile
from math import isnan, nan

from gateway.inputs.can.frame import ERROR, Frame
from gateway.inputs.can.logs.layout import Layout, by_line, data_bytes, data_identifier
from gateway.inputs.tables.numbers import plain_number
from gateway.inputs.tables.times.column import are_stamps
from gateway.inputs.tables.times.running import RunningClock
from gateway.inputs.tables.titles import split_title
from gateway.inputs.units import UNIT_SPELLINGS
from gateway.inputs.vocabulary import fold

# The best name of each role comes first.
_NAMES = {
    "time": (r"(abs(olute)?|epoch)?time(stamp)?s?(utc|epoch)?|datetime|zeit|时间(戳|标识)?",),
    "date": (r"date|datum|日期",),
    "id": (r"(can|frame|msg|message|arbitration|帧)?id(hex|dec)?|identifier",),
    "extended": (r"(is)?extended(id)?|ide",),
    "bus": (r"bus|channel|buschannel|ch|chn|(can)?通道",),
    "length": (r"datalength|len|length|(数据)?长度", r"dlc"),
    "data": (r"data(hex|bytes)?|payload|数据",),
    "remote": (r"(is)?remote|rtr",),
    "error": (r"(is)?error",),
}
_BYTE_TITLE = re.compile(r"(?:d|b|db|data|byte|databyte)(\d\d?)")
_TRUE = ("1", "t", "true", "yes", "wahr")
_FD_LENGTHS = {9: 12, 10: 16, 11: 20, 12: 24, 13: 32, 14: 48, 15: 64}
_REWRITTEN_NUMBER = re.compile(r"\d[.,]\d+E[+-]\d|[,;\t]\d\.0[,;\t]", re.IGNORECASE)


def layout(head: list[str], clock: RunningClock) -> Layout | None:
    for place, line in enumerate(head):
        rows = _Rows(line, clock)
        if rows.has_frames:
            unit = rows.time_unit(head[place + 1 :])
            savvycan = {"timestamp", "extended", "len", "d1"} <= set(rows.names)
            return Layout(
                by_line(rows.parse),
                certain=True,
                header_lines=place + 1,
                time_unit=unit,
                usual_time_unit="us" if savvycan else None,
                deltas=None,
                advice=_advice,
            )
    return None


def _advice(line: str) -> str | None:
    if _REWRITTEN_NUMBER.search(line):
        return "A spreadsheet has rewritten its numbers. Use the file as the logger wrote it."
    return None


class _Rows:
    """Reads the lines under one header."""

    def __init__(self, header: str, clock: RunningClock) -> None:
        self._header = header
        self._clock = clock
        self._separator = max(",;\t|", key=header.count)
        self._titles = self._cells(header)
        self.names = [split_title(title, "time").name for title in self._titles]
        self._places: dict[str, int] = {}
        for role, patterns in _NAMES.items():
            for pattern in patterns:
                for place, name in enumerate(self.names):
                    if re.fullmatch(pattern, name):
                        self._places.setdefault(role, place)
        numbered = ((_BYTE_TITLE.fullmatch(name), place) for place, name in enumerate(self.names))
        places = {int(match[1]): place for match, place in numbered if match}
        # A byte after a missing column would move up into that one's place.
        numbers = takewhile(places.__contains__, count(min(places, default=0)))
        self._byte_places = [places[number] for number in numbers]
        self.has_frames = "id" in self._places and bool("data" in self._places or self._byte_places)
        self._in_base64 = "arbitrationid" in self.names and "remote" in self.names
        self._id_base = 10 if self.has_frames and "dec" in fold(self._title("id")) else 16
        self._written_times = False

    def _cells(self, line: str) -> list[str]:
        return next(csv.reader([line], delimiter=self._separator, skipinitialspace=True))

    def _title(self, role: str) -> str:
        return self._titles[self._places[role]]

    def time_unit(self, lines: list[str]) -> str | None:
        """Also settles whether the times are numbers or are written out."""
        if "time" not in self._places:
            return "s"
        place = self._places["time"]
        rows = (self._cells(line) for line in lines)
        self._written_times = are_stamps([row[place] for row in rows if len(row) > place])
        if self._written_times or self._in_base64:
            return "s"
        return UNIT_SPELLINGS["time"].get(split_title(self._title("time"), "time").unit)

    def parse(self, line: str) -> Frame | None:
        cells = [cell.strip() for cell in self._cells(line)]
        if not any(cells) or line == self._header:
            return None
        row = {role: cells[place] for role, place in self._places.items() if place < len(cells)}
        if len(row) < len(self._places) and row.get("length") != "0":
            raise ValueError(line)
        if row.get("remote", "").lower() in _TRUE:
            return None
        time = self._time(row)
        channel = row.get("bus", "")
        if row.get("error", "").lower() in _TRUE:
            return time, channel, ERROR, b""
        number = int(row.get("id", "").lower().removesuffix("h"), self._id_base)
        can_id = data_identifier(number, row.get("extended", "").lower() in _TRUE)
        return time, channel, can_id, self._data(row, cells)

    def _time(self, row: dict[str, str]) -> float:
        if "time" not in row:
            return nan
        if self._written_times:
            return self._clock.seconds(f"{row.get('date', '')} {row['time']}")
        try:
            return float(row["time"].replace(",", "."))
        except ValueError:
            mark = "," if row["time"].count(".") > 1 else "."
            if isnan(time := plain_number(row["time"], mark)):
                raise
            return time

    def _data(self, row: dict[str, str], cells: list[str]) -> bytes:
        text = row.get("data", "")
        if self._in_base64:
            return base64.b64decode(text, validate=True)
        if "data" in row:
            words = text.lower().replace("0x", "").removeprefix("x|").split()
            data = (
                data_bytes(words, len(words)) if len(words) > 1 else bytes.fromhex("".join(words))
            )
            # Some loggers pad the data to eight bytes.
            stated = int(row["length"]) if row.get("length", "").isdecimal() else len(data)
            return data[:stated] if stated <= 8 and len(data) <= 8 else data
        words = [cells[place] for place in self._byte_places if place < len(cells)]
        length = int(row["length"]) if "length" in row else sum(map(bool, words))
        coded = length in _FD_LENGTHS and self.names[self._places.get("length", 0)] == "dlc"
        return data_bytes(words, _FD_LENGTHS[length] if coded else length)
