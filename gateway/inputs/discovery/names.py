"""What a signal's name, unit and scale say about it."""

import re
from functools import cache

from gateway.core.errors import InputError
from gateway.inputs.can.decoding import units
from gateway.inputs.can.decoding.corrections import corrected_field
from gateway.inputs.can.decoding.dbc import Catalogue, Entry
from gateway.inputs.can.decoding.fields import Bits, Field
from gateway.inputs.can.decoding.mapped import multiplexer_conditions
from gateway.inputs.can.decoding.units import Quantity
from gateway.inputs.config.pack import Correction

LOWEST = r"min(imum)?|low(est)?|lo"
HIGHEST = r"max(imum)?|high(est)?|hi"
AVERAGE = r"av(e|g|rg|erage)?|mean"
NOT_MEASURED = (
    r"lim(it)?s?|[cd]cl|cmd|command|req(uest(ed)?)?|rq|target|set(point)?|thresh(old)?|cutoff|"
    r"allowed|rated|nominal|"
    r"delta|diff(erence)?|dev(iation)?|spread|bal(ance|ancing)?|flag|err(or)?|fault|alarm|"
    r"warn(ing)?|(in)?valid|"
    r"open(cell)?|ocv|num(ber)?|no|id|idx|index|count|pos(ition)?|model|debug|over|under|"
    r"res(istance)?"
)
PACK = (
    r"pack|batt?(ery)?|hvbatt|hvsto|bms|total|lb|string|accu(mulator)?|ams|"
    r"hvess?|ess|traction"
)
NOT_THE_PACK = (
    r"lv|aux|lipo|dcdc|inv(erter)?|motor|phase|charger?|chg|dis(charge)?|heat(er)?|cont|output|"
    r"ac|evse|link|pcb|mos(fet)?|board|ambient|coolant|inlet|outlet|shunt|internal|resistor|"
    r"wakeup|power|integrated|obc|mains|grid|supply|starter|ibs|kl|"
    r"neg(ative)?|positive|chassis|iso(lation)?|imd|tpms|t[iy]re|cabin|brake|oil|ptc|compressor|pump|fet"
)
CELL = r"v?cells?v?|bricks?|cv|vc"
VOLTAGE = r"v|u|v?cell|volt(ages?|s)?|vol"
CURRENT = r"i|cur(r|rent)?|amps?"
TEMPERATURE = r"temp\w*|therm(istor)?s?|ntc"


@cache
def words(name: str) -> tuple[str, ...]:
    spaced = re.sub(r"(?i)soc(?=(min|max|ave|ui))|SoC", " soc ", name)
    spaced = re.sub(r"(cell|pack|batt(?:ery)?)(volt|temp|curr)", r"\1 \2", spaced)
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
