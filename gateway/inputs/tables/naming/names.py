"""What a title means, going by its words alone.

A title is a device and a quantity: `power_wall` and `min_cell_voltage`. The quantity is its last
word for one, with the qualifiers that stand next to it. The other words only name the device.
"""

import re
import unicodedata
from collections.abc import Collection, Mapping
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import NamedTuple

from gateway.inputs import vocabulary
from gateway.inputs.tables.titles import split_title
from gateway.inputs.units import UNIT_SPELLINGS, fold_unit
from gateway.inputs.vocabulary import (
    CELL,
    CHARGING,
    COUNT_OR_STATE,
    DISCHARGING,
    HIGHEST,
    LOWEST,
    MEAN,
    PACK,
    PART_OF_PACK,
    QUANTITY_LETTERS,
    QUANTITY_WORDS,
    fold,
    words,
)

QUANTITIES = {
    "current": "current",
    "power": "power",
    "direction": "direction",
    "cells": "voltage",
    "lowest": "voltage",
    "highest": "voltage",
    "voltage": "voltage",
    "temperature": "temperature",
    "soc": "soc",
}
"""By the role that a user can state. `voltage` is the pack's, and `soc` is the BMS's opinion."""
STATED = 100
"""The rank of a title that the user named."""
PLAIN = 10
"""The lowest rank of a title that is nothing but its quantity."""

Words = tuple[str, ...]

# Whole titles as `fold` gives them, the best of each quantity first.
_PLAIN_TITLES = {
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
    "direction": (r"state|status|md|(工步)?状态|工步类型",),
    "soc": (r"soc|stateofcharge|ladezustand|荷电状态",),
}
BATTERY = f"{PACK}|{PART_OF_PACK}|hv"
ELSEWHERE = f"{vocabulary.ELSEWHERE}|input"
_FILLER = r"tot(al)?|gesamt|sum|sensors?|probe|measured|actual|net|now|value|last|dc|of|the|de|la"
_NO_MEASUREMENT = f"{vocabulary.NO_MEASUREMENT}|peak|mid"
_ANOTHER_QUANTITY = (
    rf"{COUNT_OR_STATE}|ohms?|capacity|energy|k?wh|m?ah|str|health|soh|range|factor|time|"
    r"h(ou)?rs?|dt|cycles?|switch|low|high"
)
_FOREIGN_UNIT = re.compile(r"[mk]?(wh|ah|ohms?|hz)|m?ω|va|var")
_UNIT_LIKE = re.compile(r"[\d.]*[numcdk]?[avwc]|c?rate")

_QUALIFIER = "|".join(
    (CELL, BATTERY, LOWEST, HIGHEST, MEAN, CHARGING, DISCHARGING, _FILLER, _NO_MEASUREMENT)
)
_QUALIFIERS_AT_END = re.compile(rf"(?<!\S)(?:(?:{CELL})(?: \d+)+ |(?:{_QUALIFIER}) )*$")
_QUANTITY_WORD = "|".join(QUANTITY_WORDS.values())
_KNOWN_WORD = re.compile("|".join((_QUANTITY_WORD, _QUALIFIER, _ANOTHER_QUANTITY, ELSEWHERE)))
_LONGEST_WORD = 14
_BRACKETED = re.compile(r"[(\[{【〔]([^)\]}】〕]*)[)\]}】〕]?")
_RESPELLINGS = [
    (re.compile(pattern), spelling)
    for pattern, spelling in (
        (r"^(binary_)?sensor\.|/(state|value)$|(?i:\bdc/0/)", ""),
        (r"(?i)state[ _-]?of[ _-]?charge|(?<=battery)[ _]?(level|percent(age)?)|荷电状态", " soc "),
        (r"(?i)milli[ _]?(v)olts?|milli[ _]?(a)mps?", r" m\1\2 "),
        (r"[°º]\s*([CF])", r" deg\1 "),
        (r"(?<![A-Za-z])(m[AVW]h?|kWh?|So[CH]|deg[CF])(?![a-z])", lambda m: f" {m[0].lower()} "),
        (r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", lambda m: _with_spaces(m[0])),
        (r"(?i)(?<![a-z])(in)?to[ _-]?(?=batt)", " charge "),
        (r"(?i)(?<![a-z])from[ _-]?(?=batt)", " discharge "),
        (r"(?i)dis[ _-]?charg(e|ing)", lambda m: f" discharg{m[1].lower()} "),
        (r"(?i)(?<![a-z])(low|high)(?=[ _-]?cell)", lambda m: f"{m[1].lower()}est "),
        (r"(?i)(?<![a-z])([vuitp])(batt?(ery)?|pack|cell|charge)(?![a-z]{2})", r"\1 \2"),
        (r"(?i)voltages?|current|power|spannung|strom|leistung|temperatu+r[ea]?s?", r" \g<0> "),
        (r"(?<=[a-z])(volts?|temps?|curr)(?![a-z])", r" \1 "),
        (r"电[压流池芯]|电?功率|温度|单体|最[低高]|[充放]电|状态|总", r" \g<0> "),
    )
]


class Measure(NamedTuple):
    quantity: str
    unit: str
    """Folded; empty if none is given. It need not be one of that quantity's."""


class Name(NamedTuple):
    role: str
    """One of `QUANTITIES`, or `average` for the voltage of no particular cell."""
    device: Words
    """Without words such as "battery", so that `Pack Volts` and `BMS current` share theirs."""
    numbers: Words = ()
    """Those of the quantity. The last may yet turn out to be the battery's."""
    way: str = ""
    """`charging` or `discharging`, for a current or power that has a column each way."""
    of_battery: bool = False
    of_cell: bool = False
    of_bms: bool = False
    rank: int = 0
    """Of several titles for one role, the highest is taken."""
    by_unit_alone: bool = False
    """No word for its quantity was found, so `device` may hold one in another language."""


class _Parts(NamedTuple):
    measure: Measure
    before: Words
    after: Words
    """It begins with the quantity's own word, if that also says which cell."""
    rank: int
    by_unit_alone: bool


def has(pattern: str, among: Collection[str]) -> bool:
    return any(re.fullmatch(pattern, word) for word in among)


def measure(
    title: str, stated: Mapping[str, str], unit: str = "", label: str = ""
) -> Measure | None:
    """What a title's values are, if they may be of use. `stated` has the user's titles by role."""
    parts = _parts(title, unit)
    role = stated_role(title, label, stated)
    if role is None:
        return parts and parts.measure
    if role not in QUANTITIES:
        return None
    # Watts are never read as amperes, whatever was stated.
    if parts and (role, parts.measure.quantity) == ("current", "power"):
        return parts.measure
    quantity = QUANTITIES[role]
    if parts and parts.measure.quantity == quantity:
        return parts.measure
    written = unit or split_title(title, quantity).unit
    return Measure(quantity, written if _is_unit(written) else "")


def stated_role(title: str, label: str, stated: Mapping[str, str]) -> str | None:
    bare = re.sub(r"\s*\(.*\)$", "", title)
    texts = {title, bare, bare.removeprefix("sensor."), f"{label} {title}", f"{label} {bare}"}
    for role, pattern in stated.items():
        for wanted in {pattern, *pattern.split(",")}:
            if any(
                fnmatchcase(text.lower(), wanted.strip().lower())
                or (fold(text) == fold(wanted) != "" and "*" not in wanted)
                for text in texts
            ):
                return role
    return None


def device_of_cell(title: str) -> Words:
    """The words before a numbered cell. They name a device, whatever they mean elsewhere."""
    parts = _parts(title, "")
    if not parts or parts.measure.quantity != "voltage":
        return ()
    found = re.match(rf"(.*?) (?:{CELL}) (?:\S+ )?\d", " ".join(parts.before + parts.after))
    return tuple(found[1].split()) if found else ()


def read_name(title: str, unit: str = "", devices: Collection[Words] = ()) -> Name | None:
    """None for what is no reading, such as a limit. `devices` are known to be such."""
    if (parts := _parts(title, unit)) is None:
        return None
    (quantity, _), before, after, rank, by_unit_alone = parts
    known = max((d for d in devices if before[: len(d)] == d), key=len, default=())
    qualifiers = _QUALIFIERS_AT_END.search(" ".join((*before[len(known) :], "")))
    own = (*(qualifiers[0].split() if qualifiers else ()), *after)
    device = before[: len(before) + len(after) - len(own)]
    if not rank and (has(_NO_MEASUREMENT, own) or has(_ANOTHER_QUANTITY, after)):
        return None
    numbers = tuple(word for word in own if word.isdecimal())
    of_cell = has(CELL, own)
    of_battery = has(BATTERY, device + own)
    if (role := _role(quantity, own, of_cell, bool(numbers))) is None:
        return None
    device += tuple(word for word in after if not (word.isdecimal() or has(_QUALIFIER, [word])))
    device = () if rank else tuple(w for w in device if not has(f"{BATTERY}|{_FILLER}", [w]))
    charging = has(CHARGING, own) or after[-1:] == ("in",)
    discharging = has(DISCHARGING, own) or after[-1:] == ("out",)
    way = "" if charging == discharging else "charging" if charging else "discharging"
    device = device[:-1] if way and device[-1:] in (("in",), ("out",)) else device
    rank = rank or of_battery + ("bms" in before) - has(MEAN, own)
    return Name(
        role, device, numbers, way, of_battery, of_cell, "bms" in before, rank, by_unit_alone
    )


def says_mean(title: str) -> bool:
    return has(MEAN, words(title))


def _role(quantity: str, own: Words, of_cell: bool, numbered: bool) -> str | None:
    extreme = "lowest" if has(LOWEST, own) else "highest" if has(HIGHEST, own) else None
    if quantity in ("current", "power", "soc"):
        return None if extreme or (quantity == "soc" and of_cell and numbered) else quantity
    if quantity != "voltage":
        return quantity
    if has(f"{CHARGING}|{DISCHARGING}", own):
        return None
    return extreme or ("cells" if numbered else "average" if of_cell else "voltage")


def _quantity_in(unit: str) -> str | None:
    return next((q for q in ("voltage", "current", "power") if unit in UNIT_SPELLINGS[q]), None)


def _is_unit(text: str) -> bool:
    known = any(text in UNIT_SPELLINGS[quantity] for quantity in QUANTITIES.values())
    return known or bool(_UNIT_LIKE.fullmatch(text) or _FOREIGN_UNIT.fullmatch(text))


@lru_cache(maxsize=16384)
def _parts(title: str, unit: str) -> _Parts | None:
    text = unicodedata.normalize("NFKC", title[:200]).strip()
    quantity, written, rank = _as_plain(text, unit)
    unit = written or unit
    for found in _BRACKETED.finditer(text):
        if _is_unit(written := fold_unit(found[1])):
            text = text.replace(found[0], " ")
            unit = unit or written
    for pattern, spelling in _RESPELLINGS:
        text = pattern.sub(spelling, text)
    tokens = words(text)
    place, named = _keyword(tokens, bool(_quantity_in(unit)))
    quantity = quantity or named
    if len(tokens) > 1 and unit in ("", tokens[-1]) and _is_unit_of(quantity, tokens[-1]):
        unit = tokens.pop()
        tokens = tokens[:-1] if tokens[-1] == "in" and place < len(tokens) - 1 else tokens
    if _FOREIGN_UNIT.fullmatch(unit):
        return None
    if not quantity and (unit in ("degc", "degf") or (unit == "c" and "°" in title)):
        quantity = "temperature"
    if _quantity_in(unit) not in (None, quantity):
        quantity = _quantity_in(unit)
        rank = 0
    if quantity is None:
        return None
    after = tokens[place + (not has(f"{CELL}|{CHARGING}", tokens[place : place + 1])) :]
    return _Parts(Measure(quantity, unit), tuple(tokens[:place]), tuple(after), rank, not named)


def _with_spaces(word: str) -> str:
    """Parts `maxcellvoltage` or `VPV`, as a database writes a title that it keeps in one case.

    A word with no quantity in it stays whole, since it may be a device's name.
    """
    letters = word.lower()
    parts = _known_words(letters)
    if not parts and letters[0] in QUANTITY_LETTERS and has(ELSEWHERE, [letters[1:]]):
        return f" {letters[0]} {letters[1:]} "
    return f" {' '.join(parts)} " if len(parts) > 1 and has(_QUANTITY_WORD, parts) else word


@lru_cache(maxsize=4096)
def _known_words(letters: str) -> Words:
    """The fewest that spell it, or none."""
    if _KNOWN_WORD.fullmatch(letters):
        return (letters,)
    spellings = (
        (letters[:cut], *rest)
        for cut in range(1, min(len(letters), _LONGEST_WORD + 1))
        if _KNOWN_WORD.fullmatch(letters[:cut]) and (rest := _known_words(letters[cut:]))
    )
    return min(spellings, key=len, default=())


def _as_plain(text: str, unit: str) -> tuple[str | None, str, int]:
    """The quantity, unit and rank of a title that is nothing else."""
    for quantity, patterns in _PLAIN_TITLES.items():
        name, written = split_title(text, quantity)
        if (
            quantity == "temperature"
            and name == "t"
            and (written or unit) in UNIT_SPELLINGS[quantity]
        ):
            return quantity, written, PLAIN
        for place, pattern in enumerate(patterns):
            if re.fullmatch(pattern, name) and (not written or _is_unit(written)):
                return quantity, written, 2 * PLAIN - place
    return None, "", 0


def _is_unit_of(quantity: str | None, word: str) -> bool:
    """Whether a title's last word is its unit. In `voltage_a` it is a battery's name."""
    if word in UNIT_SPELLINGS["power"]:
        return True
    if quantity:
        return word in UNIT_SPELLINGS[quantity]
    return bool(_quantity_in(word)) or word in ("degc", "degf")


def _keyword(tokens: list[str], has_unit: bool) -> tuple[int, str | None]:
    """The place of the word for the quantity, and that quantity."""
    named = [
        next((q for q, p in QUANTITY_WORDS.items() if re.fullmatch(p, t)), None) for t in tokens
    ]
    for place in reversed(range(len(tokens))):
        if named[place]:
            return place, named[place]
        if has(CELL, [tokens[place]]):
            # In `temperature_cell_1` and `cell_1_t` the cell only says where.
            for near in (place - 1, *range(place + 1, len(tokens))):
                quantity = near >= 0 and (named[near] or QUANTITY_LETTERS.get(tokens[near]))
                if quantity and quantity not in ("power", "direction"):
                    return near, quantity
            return place, "voltage"
    for place in reversed(range(len(tokens))):
        # The v of "12v" is part of a name.
        is_unit = place and tokens[place - 1].isdecimal() and place < len(tokens) - 1
        if tokens[place] in QUANTITY_LETTERS and (len(tokens) > 1 or has_unit) and not is_unit:
            return place, QUANTITY_LETTERS[tokens[place]]
        if tokens[place] == "charging" and not _quantity_in(tokens[-1]):
            return place, "direction"
    return len(tokens), None
