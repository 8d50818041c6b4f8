"""One written time, such as `04-Mar-2024 11:55 PM` or `3d 18:47:23.4`, as seconds.

dateutil reads the dates. One such as 01/02/03 has several readings, and all are returned, since
only its neighbours can tell which is right. A time with no zone is taken as UTC.
"""

import re
import unicodedata
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import cache, lru_cache
from itertools import product
from math import isnan, nan
from typing import Any, NamedTuple

from dateutil import parser

DAY_S = 86_400.0
DATE_ORDERS = ("ymd", "dmy", "mdy")

_LONGEST_STAMP = 80
_LANGUAGES = ("en", "en_GB", "de", "de_AT", "fr", "es", "it", "nl", "pt", "pl", "ru")
# dateutil fills in what a text leaves out, which shows when two defaults give two results.
_NO_DATE = datetime(1, 1, 1)
_OTHER_DATE = datetime(4, 3, 28)
_DURATION = re.compile(
    r"(-?)(?:(\d+)\s*(?:d|days?,?|-|\.|天)\s*)?(\d+):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))?"
)
_PAST_HOUR = re.compile(r"(?<=\d):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))?")
_COMPACT = re.compile(
    r"((?:19|20)\d\d[01]\d[0-3]\d)[Tt_ -]?([01]\d|2[0-3])([0-5]\d)"
    r"(?:([0-5]\d)(?:[.,]?(\d+))?|\.0)?([Zz]?)"
)
_IN_DIGITS = re.compile(r"(?<![\d:])(\d\d?)([./-]) ?(\d\d?)\2 ?\d{2,4}")
_ZONE = re.compile(r"\dz\b|utc|gmt|:\d\d[\d.,]*\s*(z\b|[+-]\d)")
_RESPELLINGS = (
    (r"(\d\d)?(\d\d)年(\d+)月(\d+)日", lambda m: f"{m[1] or 20}{m[2]}-{m[3]}-{m[4]} "),
    (r"(?:上午|午前)\s*(\S+)", r"\1 AM"),
    (r"(?:下午|午後)\s*(\S+)", r"\1 PM"),
    (r"(?i)(gmt|utc)(?=[+-])", ""),  # dateutil would turn the offset's sign, as POSIX does.
)


class Stamp(NamedTuple):
    clock_s: float
    """Since midnight UTC of the date, or the whole duration where there is no date."""
    midnights_s: tuple[float, ...] | None = None
    """The date's epoch time in each of `DATE_ORDERS`; NaN where that order gives no date."""
    two_parts: bool = False
    """Written like 12:30 with no date, and read as minutes and seconds."""


def is_compact_date(text: str) -> bool:
    """Whether digits such as 20240304235500 spell a date and a time."""
    found = _COMPACT.fullmatch(text.strip())
    return found is not None and _whole_hour(found[1]) is not None


def has_zone(text: str) -> bool:
    return bool(_ZONE.search(text[:_LONGEST_STAMP].strip().lower()))


def parse_stamp(text: str) -> Stamp:
    """Raises ValueError if the text is no date, time of day or duration."""
    if len(text) > _LONGEST_STAMP:
        raise ValueError(text)
    text = unicodedata.normalize("NFKC", text).strip()
    if compact := _COMPACT.fullmatch(text):
        text = "{} {}:{}:{}.{}{}".format(*compact.groups("0"))
    elif duration := _DURATION.fullmatch(text.lower()):
        return _duration(*duration.groups(""))
    # Neighbouring rows differ only past the hour, so the rest is parsed once for them all.
    past_s = 0.0
    if past := _PAST_HOUR.search(text):
        past_s = 60 * int(past[1]) + float(f"{past[2] or 0}.{past[3] or 0}")
        text = f"{text[: past.start()]}:00:00{text[past.end() :]}"
    if (hour := _whole_hour(text)) is None:
        raise ValueError(text)
    return Stamp(hour.clock_s + past_s, hour.midnights_s)


def _duration(minus: str, days: str, first: str, second: str, third: str, fraction: str) -> Stamp:
    with_hours = bool(days or third)
    hours, minutes, seconds = (first, second, third or "0") if with_hours else ("0", first, second)
    elapsed_s = DAY_S * int(days or 0) + 3600 * int(hours) + 60 * int(minutes)
    elapsed_s += float(f"{seconds}.{fraction}")
    return Stamp(-elapsed_s if minus else elapsed_s, None, not with_hours and not fraction)


@lru_cache(maxsize=4096)
def _whole_hour(text: str) -> Stamp | None:
    for pattern, spelling in _RESPELLINGS:
        text = re.sub(pattern, spelling, text)
    try:
        moments = [_moment(text, order) for order in DATE_ORDERS]
        is_whole = _moment(text, DATE_ORDERS[0], _OTHER_DATE) == moments[0]
        offset = moments[0].utcoffset()
    except (ValueError, ArithmeticError):
        return None
    clock_s = 3600.0 * moments[0].hour - (offset.total_seconds() if offset else 0)
    if not is_whole:
        return Stamp(clock_s) if moments[0].date() == _NO_DATE.date() and ":" in text else None
    midnights_s = tuple(
        moment.replace(hour=0, tzinfo=UTC).timestamp() if _is_in(order, moment, text) else nan
        for order, moment in zip(DATE_ORDERS, moments, strict=True)
    )
    return None if all(map(isnan, midnights_s)) else Stamp(clock_s, midnights_s)


def _moment(text: str, order: str, default: datetime = _NO_DATE) -> datetime:
    is_open = bool(_IN_DIGITS.search(text))
    return _parser().parse(
        text,
        default,
        tzinfos=lambda _, offset_s: offset_s,
        fuzzy=True,
        dayfirst=is_open and order == "dmy",
        yearfirst=is_open and order == "ymd",
    )


def _is_in(order: str, moment: datetime, text: str) -> bool:
    """dateutil falls back on another order. Dates with dots put the day first everywhere."""
    if not (written := _IN_DIGITS.search(text)):
        return True
    parts = {"y": moment.year % 100, "m": moment.month, "d": moment.day}
    fits = [parts[order[0]], parts[order[1]]] == [int(written[1]), int(written[3])]
    return fits and (written[2] != "." or order == "dmy")


@cache
def _parser() -> parser.parser:
    from babel.dates import get_month_names

    ways: Iterable[Any] = product(("wide", "abbreviated"), ("format", "stand-alone"), _LANGUAGES)
    names = [get_month_names(*way) for way in ways]
    months = [tuple(each[month].rstrip(".") for each in names) for month in range(1, 13)]
    return parser.parser(type("Names", (parser.parserinfo,), {"MONTHS": months})())
