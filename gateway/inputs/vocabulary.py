"""The words by which DBCs, tables and topics name what they measure. Each pattern is one word."""

import re
import unicodedata

QUANTITY_WORDS = {
    "voltage": r"volt(age)?s?|vtg|spannung|tensi[oó]ne?|voltaje|spanning|电压|電[壓圧]|напряжение",
    "current": r"curr?|current|amps?|amper(age|es?)|strom|stroom|courant|corri?ente|电流|電流|ток",
    "power": r"power|pwr|watts?|leistung|puissance|poten[cz]i?a|vermogen|功率|мощность",
    "temperature": r"te?mps?|temp[eé]ratu+r[ea]?s?|therm(istor)?s?|ntc|温度|溫度|температура",
    "soc": r"r?soc|ladezustand",
    "direction": r"state|status|mode|direction|状态",
}
QUANTITY_LETTERS = {
    "v": "voltage",
    "u": "voltage",
    "i": "current",
    "p": "power",
    "t": "temperature",
}

CELL = r"b?cells?|cp|cv|bricks?|zell(en?)?|cell?ul[ea]|单体|电芯"
PACK = (
    r"batt?(ery|eries?|er[ií]a)?|pac?k|bms|akku|accu(mulator)?|bank|string|rack|电池|总|"
    r"hvbatt|hvsto|hvess?|traction"
)
PART_OF_PACK = r"module?|mod"
LOWEST = r"min(imum)?|lowest|最低"
HIGHEST = r"max(imum)?|highest|最高"
MEAN = r"avr?g|ave(rage)?|mean|median"
CHARGING = r"charg(e|ing)|chg|lade|充电"
DISCHARGING = r"discharg(e|ing)|d(is|s)?chg|dsg|entlade|放电"

ELSEWHERE = (
    r"pv|solar(charger)?|panel|mppt|charger|grid|mains|ac|loads?|motor|phase|obc|dcdc|mos(fet)?|"
    r"fet|tube|cpu|ambient|chamber|outside|outdoor|room|cabin|coolant|radiator|heater|output|"
    r"netz|generator|alternator|consumption|evse|pcb|inlet|outlet|resistor|wakeup|chassis|"
    r"isolation|imd|tpms|t[iy]re|brake|oil|ptc|compressor|pump"
)
"""Things other than the battery."""
SECOND_BATTERY = r"aux(iliary)?|starter|lv"
METER = r"(smart)?shunt|bmv|inverter|vebus|multi(plus)?|wechselrichter"
"""What sees the battery's current from outside."""
NO_MEASUREMENT = (
    r"limit(s|ed)?|lims?|[cd]cl|cmd|command|set(point|ting)?|target|req(uest(ed)?)?|allowed|"
    r"available|protection|alarm|warn(ing)?|recovery|thresh(old)?|trigger|cutoff|over|under|delta|"
    r"diff(erence)?|deviation|spread|bal(anc[a-z]*)?|ref(erence)?|true|truth|sigma|nominal|rated|"
    r"float|absorption|ocv|offset"
)
COUNT_OR_STATE = r"resistance|num(ber)?|no|nr|index|idx|id|count|flag|err(or)?|fault|(in)?valid"
"""Beside a quantity's word, these name something about it."""

_LONGEST_NAME = 200
_WORD = re.compile(r"\d+|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W\d_A-Za-z]+|%")


def words(text: str) -> list[str]:
    """Split at punctuation, digits and changes of case: cell, voltage, 12 of CellVoltage_12."""
    plain = unicodedata.normalize("NFKC", text[:_LONGEST_NAME])
    return [word.casefold() for word in _WORD.findall(plain)]


def fold(text: str) -> str:
    """Only the letters, digits and percent signs, in lower case and in their plain forms."""
    plain = unicodedata.normalize("NFKC", text[:_LONGEST_NAME]).casefold().replace("μ", "u")
    return re.sub(r"[^\w%]|_", "", plain)
