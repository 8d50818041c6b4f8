"""What a signal's name, unit and scale say about it."""

import re
from functools import cache

from gateway.core.errors import InputError
from gateway.inputs import vocabulary
from gateway.inputs.can.decoding import units
from gateway.inputs.can.decoding.corrections import corrected_field
from gateway.inputs.can.decoding.dbc import Catalogue, Entry
from gateway.inputs.can.decoding.fields import Bits, Field
from gateway.inputs.can.decoding.mapped import multiplexer_conditions
from gateway.inputs.can.decoding.units import Quantity
from gateway.inputs.config.pack import Correction

# A DBC's names are terser than any title, so it has abbreviations beside the common words.
LOWEST = f"{vocabulary.LOWEST}|low?"
HIGHEST = f"{vocabulary.HIGHEST}|hi(gh)?"
AVERAGE = vocabulary.MEAN
NOT_MEASURED = (
    f"{vocabulary.NO_MEASUREMENT}|{vocabulary.COUNT_OR_STATE}|"
    "rq|dev|open(cell)?|pos(ition)?|model|debug|res"
)
PACK = f"{vocabulary.PACK}|total|lb|ams|ess"
NOT_THE_PACK = (
    f"{vocabulary.ELSEWHERE}|{vocabulary.SECOND_BATTERY}|{vocabulary.METER}|"
    "chg|charge|dis(charge)?|lipo|inv|heat|cont|link|board|internal|power|integrated|supply|ibs|"
    "kl|neg(ative)?|positive|iso"
)
CELL = f"{vocabulary.CELL}|v?cells?v?|vc"
VOLTAGE = f"{vocabulary.QUANTITY_WORDS['voltage']}|v|u|v?cell|vol"
CURRENT = f"{vocabulary.QUANTITY_WORDS['current']}|i"
TEMPERATURE = rf"{vocabulary.QUANTITY_WORDS['temperature']}|temp\w*"


@cache
def words(name: str) -> tuple[str, ...]:
    spaced = re.sub(r"(?i)soc(?=(min|max|ave|ui))|SoC", " soc ", name)
    spaced = re.sub(r"(cell|pack|batt(?:ery)?)(volt|temp|curr)", r"\1 \2", spaced)
    spaced = re.sub(r"(?i)(?<!\d)12v(?!ol)", " lv ", spaced)
    return tuple(vocabulary.words(spaced))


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
    if quantity != "temperature" and says(entry, TEMPERATURE):
        return None
    try:
        multiplexer_conditions(entry)
        return corrected_field(entry, quantity, Correction())
    except InputError:
        return None


def name_of(catalogue: Catalogue, entry: Entry) -> str:
    unique = sum(other.matches(entry.signal.name) for other in catalogue.entries) == 1
    return entry.signal.name if unique else entry.name
