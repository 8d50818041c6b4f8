"""One written time, such as `04-Mar-2024 11:55 PM` or `3d 18:47:23.4`, as seconds.

A date such as 01/02/03 has several readings. All are returned, since only its neighbours can tell
which is right. A time with no zone is taken as UTC.
"""

import re
import unicodedata
from contextlib import suppress
from datetime import date
from functools import lru_cache
from math import nan
from typing import NamedTuple

DAY_S = 86_400.0
DATE_ORDERS = ("ymd", "dmy", "mdy")

_LONGEST_STAMP = 80
_CLOCK = re.compile(
    r"(?:(?P<half_before>上午|下午|午前|午後)\s*)?"
    r"(?<!\d)(?P<first>\d+):(?P<second>\d\d?)(?::(?P<third>\d\d?))?(?:[.,:](?P<fraction>\d+))?"
    r"(?:\s*(?P<half>[ap])\.?m\b\.?)?"
    r"\s*(?:z\b|utc|gmt)?(?:(?P<sign>[+-])(?P<zone_h>\d\d?):?(?P<zone_min>\d\d)?\b)?"
)
_COMPACT = re.compile(
    r"((?:19|20)\d{6})[t_ -]?([01]\d|2[0-3])([0-5]\d)(?:([0-5]\d)(?:[.,]?(\d+))?|\.0)?(z?)"
)
_ZONE = re.compile(r"\dz\b|utc|gmt|:\d\d[\d.,]*\s*(z\b|[+-]\d)")
_DAY_COUNT = re.compile(r"(\d+)\s*(?:d|days?,?|-|\.|天)")
_MONTH_NAMES = (
    "jan jän ene gen",
    "feb fév fev",
    "mar mär mrz maa",
    "apr avr abr",
    "may mai mag mei",
    "jun juin giu",
    "jul juil lug",
    "aug aoû ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic",
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_EPOCH_DAY = date(1970, 1, 1).toordinal()


class Stamp(NamedTuple):
    clock_s: float
    """Since midnight UTC of the date, or the whole duration where there is no date."""
    midnights_s: tuple[float, ...] | None = None
    """The date's epoch time in each of `DATE_ORDERS`; NaN where that order gives no date."""
    two_parts: bool = False
    """Written like 12:30 with no date, and read as minutes and seconds."""


def is_compact_date(text: str) -> bool:
    """Whether digits such as 20240304235500 spell a date and a time."""
    found = _COMPACT.fullmatch(text.strip().lower())
    return found is not None and _date_readings_s(found[1]) is not None


def has_zone(text: str) -> bool:
    return bool(_ZONE.search(text[:_LONGEST_STAMP].strip().lower()))


def parse_stamp(text: str) -> Stamp:
    """Raises ValueError if the text is no date, time of day or duration."""
    if len(text) > _LONGEST_STAMP:
        raise ValueError(text)
    text = (text if text.isascii() else unicodedata.normalize("NFKC", text)).strip().lower()
    if compact := _COMPACT.fullmatch(text):
        day, hours, minutes, seconds, fraction, zone = compact.groups("0")
        text = f"{day} {hours}:{minutes}:{seconds}.{fraction}{zone}"
    if not (clock := _CLOCK.search(text)):
        return Stamp(0.0, _midnights_s(text))
    rest = f"{text[: clock.start()]} {text[clock.end() :]}".strip()
    days = _DAY_COUNT.fullmatch(rest)
    if rest not in ("", "-") and not days:
        return Stamp(_clock_s(clock, with_hours=True), _midnights_s(rest))
    with_hours = any((days, clock["third"], clock["half"], clock["half_before"]))
    elapsed_s = _clock_s(clock, with_hours) + DAY_S * (int(days[1]) if days else 0)
    two_parts = not with_hours and not clock["fraction"]
    return Stamp(-elapsed_s if rest == "-" else elapsed_s, None, two_parts)


def _clock_s(clock: re.Match[str], with_hours: bool) -> float:
    before, first, second, third, fraction, half, sign, zone_h, zone_min = clock.groups("")
    hours, minutes, seconds = (first, second, third or "0") if with_hours else ("0", first, second)
    hour = int(hours)
    if half or before:
        hour = hour % 12 + 12 * (half == "p" or before in ("下午", "午後"))
    zone_s = int(f"{sign}1") * (3600 * int(zone_h) + 60 * int(zone_min or 0)) if sign else 0
    return 3600 * hour + 60 * int(minutes) - zone_s + float(f"{seconds}.{fraction}")


def _midnights_s(text: str) -> tuple[float, ...]:
    if (readings_s := _date_readings_s(text)) is None:
        raise ValueError(text)
    return readings_s


@lru_cache(maxsize=4096)
def _date_readings_s(text: str) -> tuple[float, ...] | None:
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 1 and len(digits := numbers[0]) == 8:
        numbers = [digits[:4], digits[4:6], digits[6:]]
    # A weekday may look like a month (mar is Tuesday in Spanish), but it comes first.
    months = [
        month
        for word in re.findall(r"[^\W\d]+", text)
        if (month := _MONTHS.get(word[:4]) or _MONTHS.get(word[:3]))
    ]
    if months and len(numbers) == 2:
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        readings_s = (_midnight_s(year, str(months[-1]), day),) * 3
    elif len(numbers) != 3:
        return None
    elif len(numbers[0]) == 4 or "年" in text:
        readings_s = (_midnight_s(*numbers),) * 3
    else:
        first, second, third = numbers
        # Dates with dots put the day first everywhere.
        dotted = f"{first}.{second}." in text.replace(" ", "")
        readings_s = (
            nan if dotted else _midnight_s(first, second, third),
            _midnight_s(third, second, first),
            nan if dotted else _midnight_s(third, first, second),
        )
    return readings_s if any(reading == reading for reading in readings_s) else None


def _midnight_s(year: str, month: str, day: str) -> float:
    if len(year) == 2:
        year = ("20" if int(year) < 70 else "19") + year
    with suppress(ValueError):
        if len(year) == 4 and len(month) <= 2 and len(day) <= 2:
            return DAY_S * (date(int(year), int(month), int(day)).toordinal() - _EPOCH_DAY)
    return nan
