"""A header's columns: its clock, its reference SoC, and all that the chooser may want."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from gateway.inputs.tables.naming.names import measure
from gateway.inputs.tables.naming.tags import Heading, heading_of
from gateway.inputs.tables.titles import split_title
from gateway.inputs.units import UNIT_SPELLINGS
from gateway.inputs.vocabulary import fold

TIME_OF_DAY = r"time|zeit|uhrzeit|heure|hora|时间|時間|時刻|시간|время"
# Folded names, the best of each role first. A step's own clock is called plain "time" only where
# a total is also given.
_NAMES = {
    "time": (
        r"(test|total|prog|run)time|总时间|測試時間|测试时间|累计时间|(gesamt|test|versuchs|lauf)zeit",
        r"test|elapsed(time)?|(epoch|unix)(time(stamp)?)?|経過時間",
        TIME_OF_DAY + r"|temps|tiempo|tempo|tijd",
        r"t|seconds|timestamp|zeitstempel|时间戳|(utc|local)time|time(utc|local)",
        r"date(and)?time|dpttime|datum(und)?(uhr)?zeit|(绝对|系统|真实|记录|日期)时间|日時",
        r"last(changed|updated)|date|datum|日期",
        r"(data|record|sample|collect(ion)?|log|device|update|system)(date)?time(stamp)?|ts|fecha",
        r"(created|recorded|updated|measured|logged|received)(at|on|time)|horodatage|zeitpunkt",
        r"fecha(y)?hora|date(et)?heure|data(e)?ora|datumtijd|utc|epoch|unix|uptime",
        r".*(epoch|unix)time(stamp)?",
        r"(ms|millis|milliseconds)(today|sincestart|sinceboot)?",
        r"start(ts)?|end",
    ),
    "date": (r"date|datum|fecha|日期|日付|날짜|дата",),
    "reference": (r"socref(erence)?|ref(erence)?soc|truesoc|soctrue",),
}
_PATTERNS = {role: [re.compile(name) for name in names] for role, names in _NAMES.items()}


class Column(NamedTuple):
    place: int
    title: str
    quantity: str
    unit: str
    """Folded, as the title has it; empty if it has none."""

    @classmethod
    def at(cls, header: Sequence[str], place: int, quantity: str) -> "Column":
        title = header[place].strip()
        return cls(place, title, quantity, split_title(title, quantity).unit)

    def heading(self) -> Heading:
        heading = heading_of(self.title)
        return heading._replace(unit=heading.unit or self.unit)


def places_titled(header: Sequence[str], title: str) -> list[int]:
    """The columns that a user means by this title: exactly it, or else much like it."""
    exact = [place for place, found in enumerate(header) if found.strip() == title.strip()]
    return exact or [
        place for place, found in enumerate(header) if fold(found) == fold(title) != ""
    ]


def titled_column(header: Sequence[str], role: str, stated: Mapping[str, str]) -> Column | None:
    """The `time`, the `date` or the `reference`. `stated` has the titles that the user gave."""
    quantity = "soc" if role == "reference" else "time"
    titles = [split_title(title, quantity) for title in header]
    places = (
        places_titled(header, stated[role])
        if role in stated
        else [
            place
            for pattern in _PATTERNS[role]
            for place, (name, unit) in enumerate(titles)
            # A lone T is whichever its unit says.
            if pattern.fullmatch(name)
            and not (name == "t" and unit in UNIT_SPELLINGS["temperature"])
        ]
    )
    return Column.at(header, places[0], quantity) if places else None


def clock_columns(header: Sequence[str], stated: Mapping[str, str]) -> dict[str, Column]:
    return {
        role: found for role in ("time", "date") if (found := titled_column(header, role, stated))
    }


def signal_columns(
    header: Sequence[str], stated: Mapping[str, str], taken: Collection[int]
) -> dict[str, Column]:
    """Those that name a quantity, under the keys `signal N`."""
    columns = {}
    for place, title in enumerate(header):
        own, label, unit = heading_of(title)
        if place not in taken and (found := measure(own, stated, unit, label)):
            columns[f"signal {place}"] = Column(place, title.strip(), *found)
    return columns
