"""Which column is which, from the many titles that cyclers and loggers use."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gateway.sources.tables.titles import UNIT_SPELLINGS, fold, split_title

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
    ),
    "date": (r"date|datum|fecha|日期|日付|날짜|дата",),
    "current": (
        r"(cell|measured|battery)?current(measured)?|(zell|batterie)?strom(stärke|staerke)?",
        r"(实际|电池)?(电流|電流)|전류|ток|courant|corriente|corrente|stroom",
        r"i|m?amps|curr?",
    ),
    "voltage": (
        r"(cell|measured|terminal|battery)?voltage(measured)?|(zell|klemmen|batterie)?spannung",
        r"(实际|电池)?(电压|電壓|電圧)|전압|напряжение|tensi[oó]ne?|voltaje|spanning",
        r"ecell|ewe",
        r"potential",
        r"u|v|m?volts?",
        r"ocv",
    ),
    "temperature": (
        r"(cell|battery|surface|aux|zell)?temp(erature|eratur|eratura)?\d*(measured)?",
        r"(电池|辅助|辅助通道)?(温度|溫度)\d*|온도|температура|température",
        r"t\d+",
        r"logtemp\d*",
    ),
    "state": (r"state|status|md|(工步)?状态|工步类型",),
    "reference": (r"socref(erence)?|ref(erence)?soc|truesoc|soctrue",),
    "soc": (r"soc|stateofcharge|ladezustand|荷电状态",),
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


def quantity_of(role: str) -> str:
    return role if role in UNIT_SPELLINGS else "time" if role == "date" else "soc"


def places_titled(header: Sequence[str], title: str) -> list[int]:
    """The columns that a user means by this title: exactly it, or else much like it."""
    exact = [place for place, found in enumerate(header) if found.strip() == title.strip()]
    return exact or [
        place for place, found in enumerate(header) if fold(found) == fold(title) != ""
    ]


def find_columns(header: Sequence[str], stated: Mapping[str, str]) -> dict[str, Column]:
    """By role. `stated` has the titles that the user gave."""
    found: dict[str, Column] = {}
    for role in _NAMES:
        places = places_titled(header, stated[role]) if role in stated else _places(header, role)
        if places:
            found[role] = Column.at(header, places[0], quantity_of(role))
    return found


def _places(header: Sequence[str], role: str) -> list[int]:
    titles = [split_title(title, quantity_of(role)) for title in header]
    places = [
        place
        for pattern in _PATTERNS[role]
        for place, title in enumerate(titles)
        if pattern.fullmatch(title.name)
    ]
    # A lone T is whichever its unit says.
    warm = [
        place
        for place, (name, unit) in enumerate(titles)
        if name == "t" and unit in UNIT_SPELLINGS["temperature"]
    ]
    return places + warm if role == "temperature" else [p for p in places if p not in warm]
