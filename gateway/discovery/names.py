"""What a signal's name, unit and scale say about it."""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import cache

from gateway.decoding import units
from gateway.decoding.dbc import Catalogue, Entry, natural_key
from gateway.decoding.fields import Bits, Field
from gateway.decoding.mapping import corrected_field, multiplexer_conditions
from gateway.decoding.units import Quantity
from gateway.errors import InputError
from gateway.settings.pack import Correction

LOWEST, HIGHEST = r"min(imum)?|low(est)?|lo", r"max(imum)?|high(est)?|hi"
AVERAGE = r"av(e|g|rg|erage)?|mean"
NOT_MEASURED = (
    r"lim(it)?s?|[cd]cl|cmd|command|req(uest(ed)?)?|rq|target|set(point)?|thresh(old)?|cutoff|"
    r"allowed|rated|nominal|"
    r"delta|diff(erence)?|dev(iation)?|spread|bal(ance|ancing)?|flag|err(or)?|fault|alarm|"
    r"warn(ing)?|(in)?valid|"
    r"open(cell)?|ocv|num(ber)?|no|id|idx|index|count|pos(ition)?|model|debug|over|under|"
    r"res(istance)?"
)
PACK = r"pack|batt?(ery)?|hv|hvbatt|hvsto|bms|total|lb|string|accu(mulator)?|ams"
NOT_THE_PACK = (
    r"lv|aux|lipo|dcdc|inv(erter)?|motor|phase|charger?|chg|dis(charge)?|heat(er)?|cont|output|"
    r"ac|evse|link|pcb|mos(fet)?|board|ambient|coolant|inlet|outlet|shunt|internal|resistor|"
    r"wakeup|power|integrated"
)
_NUMBERING = re.compile(r"\d+|(?<=_)[A-Z]$")


@cache
def words(name: str) -> tuple[str, ...]:
    spaced = re.sub(r"(?i)soc(?=(min|max|ave|ui))|SoC", " soc ", name)
    spaced = re.sub(r"(?i)(?<!\d)12v(?!ol)", " lv ", spaced)
    return tuple(word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", spaced))


def says(entry: Entry, pattern: str, or_message: bool = False) -> bool:
    name = f"{entry.message.name} {entry.signal.name}" if or_message else entry.signal.name
    return any(re.fullmatch(pattern, word) for word in words(name))


def as_quantity(entry: Entry, quantity: Quantity, hint: str) -> Field | None:
    """The signal in our unit, if its unit, or else its name, is of that quantity."""
    signal = entry.signal
    if (
        signal.length < 7
        or signal.is_multiplexer
        or Bits.of(signal).bytes_needed > entry.message.length
    ):
        return None
    if not signal.scale or (not units.normalise(signal.unit) and not says(entry, hint)):
        return None
    try:
        multiplexer_conditions(entry)
        return corrected_field(entry, quantity, Correction())
    except InputError:
        return None


def _singular(name: str) -> str:
    """Drops a plural, so that `Cells_30` sorts between `Cell_29` and `Cell_31`."""
    return name.lower().replace("cells", "cell")


def families(entries: Iterable[Entry]) -> list[list[Entry]]:
    """Signals whose names differ only in their numbering. A repeated family is split by message."""

    def shape(name: str) -> str:
        return _singular(_NUMBERING.sub("*", name))

    by_shape: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        by_shape[shape(entry.signal.name)].append(entry)
    found: list[list[Entry]] = []
    for family in by_shape.values():
        repeated = len({entry.signal.name for entry in family}) < len(family)
        parts: dict[str, list[Entry]] = defaultdict(list)
        for entry in family:
            parts[shape(entry.message.name) if repeated else ""].append(entry)
        found += parts.values()
    return found


def pattern_for(catalogue: Catalogue, entries: list[Entry]) -> tuple[str | list[str], list[Entry]]:
    """The shortest way to name just these signals, and the order in which that finds them."""
    first, wanted = entries[0], set(entries)
    starred = _NUMBERING.sub("*", first.signal.name)
    signals = [
        first.signal.name,
        starred,
        re.sub(r"\*$", "*[0-9]", starred),
        re.sub(r"\d", "[0-9]", first.signal.name),
    ]
    messages = ["", f"{first.message.name}.", re.sub(r"\d+", "*", first.message.name) + "."]
    for pattern in (message + signal for message in messages for signal in signals):
        try:
            if set(found := catalogue.find(pattern, "")) == wanted:
                return pattern, found
        except InputError:
            continue
    ordered = sorted(
        entries,
        key=lambda entry: (natural_key(_singular(entry.signal.name)), natural_key(entry.name)),
    )
    return [entry.name for entry in ordered], ordered


def name_of(catalogue: Catalogue, entry: Entry) -> str:
    unique = sum(other.matches(entry.signal.name) for other in catalogue.entries) == 1
    return entry.signal.name if unique else entry.name
