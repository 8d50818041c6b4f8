"""Which column is which, and in what unit, from the many spellings that cyclers use."""

import re
from collections.abc import Mapping
from typing import NamedTuple

# Best name first. A step's own clock is called plain "time" only where a total is also given.
_NAMES = {
    "time": (
        r"testtime|totaltime|progtime|runtime|test|elapsed(time)?|time|zeit|t|seconds|timestamp|"
        r"date(and)?time|dpttime|date"
    ),
    "current": r"(cell|measured|battery)?current(measured)?|i|m?amps|strom|curr?",
    "voltage": (
        r"(cell|measured|terminal|battery)?voltage(measured)?|ecell|ewe|potential|u|v|m?volts?|"
        r"spannung|ocv"
    ),
    "temperature": (
        r"(cell|battery|surface|aux)?temp(erature|eratur)?\d*(measured)?|t\d+|logtemp\d*"
    ),
    "state": r"state|status|md",
    "reference": r"socref(erence)?|ref(erence)?soc|truesoc|soctrue",
    "soc": r"soc|stateofcharge",
}
UNITS: dict[str, dict[str, tuple[float, float]]] = {
    "time": {
        "s": (1, 0),
        "sec": (1, 0),
        "seconds": (1, 0),
        "ms": (1e-3, 0),
        "min": (60, 0),
        "h": (3600, 0),
        "hr": (3600, 0),
        "hours": (3600, 0),
    },
    "current": {"a": (1, 0), "amps": (1, 0), "ma": (1e-3, 0), "mamps": (1e-3, 0), "ua": (1e-6, 0)},
    "voltage": {"v": (1, 0), "volts": (1, 0), "mv": (1e-3, 0), "mvolts": (1e-3, 0)},
    "temperature": {
        "c": (1, 0),
        "degc": (1, 0),
        "k": (1, -273.15),
        "f": (5 / 9, -160 / 9),
        "degf": (5 / 9, -160 / 9),
    },
    "reference": {"%": (0.01, 0), "pct": (0.01, 0)},
    "soc": {"%": (0.01, 0), "pct": (0.01, 0)},
}
_UNIT_APART = re.compile(r"(.*?)\s*[(\[/](.*)")
_UNIT_AS_SUFFIX = re.compile(r"(.+)[_ ]([^_ ]+)")


class Column(NamedTuple):
    place: int
    title: str
    unit: str


def letters(text: str) -> str:
    """Only ASCII counts, which makes a mangled degree sign harmless."""
    return re.sub(r"[^a-z0-9%]", "", text.lower().replace("µ", "u").replace("μ", "u"))


def _name_and_unit(title: str, role: str) -> tuple[str, str]:
    if found := _UNIT_APART.fullmatch(title):
        return letters(found[1]), letters(found[2])
    found = _UNIT_AS_SUFFIX.fullmatch(title)
    if found and letters(found[2]) in UNITS.get(role, {}):
        return letters(found[1]), letters(found[2])
    return letters(title), letters(title) if letters(title) in ("mamps", "mvolts") else ""


def find_columns(header: list[str], stated: Mapping[str, str]) -> dict[str, Column]:
    found: dict[str, Column] = {}
    titles = [title.strip() for title in header]
    for role, names in _NAMES.items():
        parsed = [_name_and_unit(title, role) for title in titles]
        if role in stated:
            places = [
                n for n, title in enumerate(titles) if letters(title) == letters(stated[role])
            ]
        else:
            choices = re.split(r"\|(?![^(]*\))", names)
            places = [
                n
                for choice in choices
                for n, (name, _) in enumerate(parsed)
                if re.fullmatch(choice, name)
            ]
            # A lone T is whichever its unit says.
            lone = [
                n
                for n, (name, unit) in enumerate(parsed)
                if name == "t" and unit in UNITS["temperature"]
            ]
            places = (
                places + lone if role == "temperature" else [n for n in places if n not in lone]
            )
        if places:
            found[role] = Column(places[0], titles[places[0]], parsed[places[0]][1])
    return found
