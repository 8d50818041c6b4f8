"""Numbers and times as people and spreadsheets write them. NaN where a cell is neither."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from gateway.arrays import Floats

_DURATION = re.compile(
    r"(?:(\d+)(?:d\s*|\s+days?,?\s*))?(?:(\d+):)?(\d+):(\d+(?:[.,]\d*)?)", re.IGNORECASE
)
_DATE = re.compile(
    r"(\d{1,4})[-./](\d{1,2})[-./](\d{1,4})[ T,]+(\d+):(\d+)(?::(\d+(?:[.,]\d*)?))?\s*([ap]m)?",
    re.IGNORECASE,
)
_COMMA_IS_DECIMAL = re.compile(r",(\d{0,2}|\d{4,})([eE].*)?$|,\d+[eE]|^[-+]?0,|\d{4},|\..*,")
_DOT_IS_DECIMAL = re.compile(r"\.(\d{0,2}|\d{4,})([eE].*)?$|^[-+]?0\.|\d{4}\.|,.*\.")
_CLEAN = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys(" \u00a0\u202f'’%"))


def decimal_mark(cells: Iterable[str]) -> str:
    """1,234 could be either; the rest of the file decides."""
    commas = dots = any_dots = 0
    for cell in map(str.strip, cells):
        if ":" not in cell:
            commas += bool(_COMMA_IS_DECIMAL.search(cell))
            dots += bool(_DOT_IS_DECIMAL.search(cell))
            any_dots += "." in cell
    return "," if commas > dots or not any_dots else "."


def _each(parse: Callable[[str], float], cells: list[str]) -> Floats:
    values = np.full(len(cells), np.nan)
    for place, cell in enumerate(cells):
        with suppress(ValueError, OverflowError):
            values[place] = parse(cell.strip())
    return np.where(np.isfinite(values), values, np.nan)


def numbers(cells: list[str], mark: str) -> Floats:
    grouping = "." if mark == "," else ","
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{mark}\d*)?")

    def parse(cell: str) -> float:
        cell = unicodedata.normalize("NFKC", cell).translate(_CLEAN)
        if cell.startswith("(") and cell.endswith(")"):
            cell = "-" + cell[1:-1]
        elif cell.endswith("-"):
            cell = "-" + cell[:-1]
        if grouped.fullmatch(cell):
            cell = cell.replace(grouping, "")
        return float(cell.replace(",", "."))

    if mark == ".":
        with suppress(ValueError):
            values = np.array(cells, dtype=float)
            return np.where(np.isfinite(values), values, np.nan)
    return _each(parse, cells)


def _duration_s(cell: str) -> float:
    if not (found := _DURATION.fullmatch(cell)):
        raise ValueError(cell)
    days, hours, minutes, seconds = (
        float((part or "0").replace(",", ".")) for part in found.groups()
    )
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def _moment_s(cell: str, day_first: bool) -> float:
    if not (found := _DATE.fullmatch(cell)):
        moment = datetime.fromisoformat(cell)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    first, second, third, hour, minute = map(int, found.groups()[:5])
    year, month, day = (first, second, third) if first > 31 else (third, first, second)
    if day_first and first <= 31:
        month, day = day, month
    if found[7]:
        hour = hour % 12 + 12 * (found[7].lower() == "pm")
    seconds = float((found[6] or "0").replace(",", "."))
    return datetime(year, month, day, hour, minute, tzinfo=UTC).timestamp() + seconds


def clock_times_s(cells: list[str]) -> Floats:
    """Durations such as 3d 18:47:23.4, or dates. Day and month go the way that is shorter."""
    durations_s = _each(_duration_s, cells)
    if np.isfinite(durations_s).mean() > 0.5:
        return durations_s

    def badness(times_s: Floats) -> tuple[int, float]:
        known_s = times_s[np.isfinite(times_s)]
        return -len(known_s), float(np.abs(np.diff(known_s)).sum()) if len(known_s) else math.inf

    moments_s = min(
        _each(lambda cell: _moment_s(cell, False), cells),
        _each(lambda cell: _moment_s(cell, True), cells),
        key=badness,
    )
    return moments_s - float(np.fmin.reduce(moments_s))
