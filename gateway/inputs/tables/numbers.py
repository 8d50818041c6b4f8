"""Numbers as people and spreadsheets write them, with or without a unit behind."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from math import nan

import numpy as np

from gateway.core.arrays import Floats
from gateway.inputs.units import CONVERSIONS, UNIT_SPELLINGS, fold_unit

_LOCALES = {".": "en", ",": "de"}
_GROUPING = {".": ",", ",": "."}
_CLEAN = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys(" \t\u00a0\u202f'’"))
_NUMBER_AND_UNIT = re.compile(r"([-+(]?[\d.,]+(?:[eE][-+]?\d+)?[-)]?)(\D*)")
_LONGEST_NUMBER = 60
_LARGEST = 1e20

BLANK = np.inf
"""Marks a cell with nothing in it, which may mean that the value has not changed."""
CODE = -np.inf
"""Marks a number that devices send in place of a reading."""
_BLANKS = ("", "null", "undefined")
# The ends of 16 and 32 bits, at the usual scales, and the customary nines.
_ENDS = np.array([65535, 65534, 32767, -32767, -32768, 2**32 - 1, 2**31 - 1, -(2**31)])
_CODES = frozenset([*(_ENDS[:, None] / [1, 10, 100, 1000]).ravel().tolist(), 9999, -9999, 99999])
# These are common as watts or as milliamps.
_SMALL_CODES = frozenset([-999, -999.9, 999.9])
_DIRECTIONS = (
    (re.compile(r"not? ?charg|idle|rest|stand ?by|^r$|静置|搁置"), 0.0),
    (re.compile(r"^d$|dis ?ch|ds?ch?g|^dch|dsg|d[eé]s?c[ah]+r|entlad|放电"), 1.0),
    (re.compile(r"^c$|charg|chr?g|carg|laden|充电"), -1.0),
)
_SWITCH = {"on": 1.0, "true": 1.0, "yes": 1.0, "off": 0.0, "false": 0.0, "no": 0.0}


def _split(cell: str) -> tuple[str, str]:
    """The number and its unit; both are empty if the cell is no number."""
    plain = unicodedata.normalize("NFKC", cell[: _LONGEST_NUMBER + 1]).translate(_CLEAN)
    found = _NUMBER_AND_UNIT.fullmatch(plain) if len(cell) <= _LONGEST_NUMBER else None
    return (found[1], fold_unit(found[2]) if found[2] else "") if found else ("", "")


def decimal_mark(cells: Iterable[str]) -> str:
    """The one with which more of them are numbers. Where 1,234 is all there is, it is the comma."""
    numbers = {number for number, _ in map(_split, cells)}
    if not any("," in number for number in numbers):
        return "."
    marks = ".," if any("." in number for number in numbers) else ",."
    return max(marks, key=lambda mark: sum(_decimal(each, mark) is not None for each in numbers))


def plain_number(cell: str, mark: str) -> float:
    """NaN if the cell is no number, or has a unit."""
    number, unit = _split(cell)
    return nan if unit else _value(number, mark)


def _value(number: str, mark: str) -> float:
    if number.startswith("(") and number.endswith(")"):
        number = "-" + number[1:-1]
    elif number.endswith("-"):
        number = "-" + number[:-1]
    value = _decimal(number, mark) if _GROUPING[mark] in number else None
    try:
        return float(number.replace(",", ".")) if value is None else value
    except ValueError:
        return nan


def _decimal(number: str, mark: str) -> float | None:
    """None unless it is written rightly with that mark, in groups of three or in none."""
    from babel.numbers import NumberFormatError, parse_decimal

    try:
        return float(parse_decimal(number.lstrip("+"), _LOCALES[mark], strict=True))
    except (NumberFormatError, ArithmeticError):
        return None


class NumberReader:
    """Turns one column's cells into s, A, V, W, degC or a fraction; NaN if no number.

    `unit` is the short name of the column's unit, if it has one. A cell's own unit comes first.
    A direction in words is 1 for discharge and -1 for charge, and its unit then counts as known.
    """

    def __init__(self, quantity: str, unit: str | None, mark: str) -> None:
        self._quantity = quantity
        self._mark = mark
        self._factor, self._offset = CONVERSIONS[quantity].get(unit or "", (1, 0))
        self.unit_known = unit is not None
        runs_high = quantity == "power" or self._factor < 1
        self._codes = () if quantity == "time" else _CODES if runs_high else _CODES | _SMALL_CODES

    def read(self, cells: Sequence[str]) -> Floats:
        values = self.read_marked(cells)
        return np.where(np.isinf(values), np.nan, values)

    def read_marked(self, cells: Sequence[str]) -> Floats:
        """The same, but with `BLANK` and `CODE` told from the rest of what is no number."""
        with suppress(ValueError), np.errstate(over="ignore"):
            if self._mark == ".":
                written = np.array(cells, dtype=float)
                values = np.where(np.abs(written) < _LARGEST, written, np.nan)
                values = values * self._factor + self._offset
                if self._codes and (np.abs(written) > 32).any():
                    values[np.isin(written, list(self._codes))] = CODE
                return values
        by_text = {cell: self._read_one(cell) for cell in set(cells)}
        return np.array([by_text[cell] for cell in cells], dtype=float)

    def _read_one(self, cell: str) -> float:
        if (word := cell.strip().lower()) in _BLANKS:
            return BLANK
        if self._quantity == "direction":
            word = unicodedata.normalize("NFKC", word[:_LONGEST_NUMBER])
            for pattern, direction in _DIRECTIONS:
                if pattern.search(word):
                    self.unit_known |= direction != 0
                    return direction
            return _SWITCH.get(word, plain_number(cell, self._mark))
        number, suffix = _split(cell)
        value = _value(number, self._mark)
        if not abs(value) < _LARGEST:
            return nan
        if value in self._codes:
            return CODE
        if not suffix:
            return value * self._factor + self._offset
        if (unit := UNIT_SPELLINGS[self._quantity].get(suffix)) is None:
            return nan
        self.unit_known = True
        factor, offset = CONVERSIONS[self._quantity][unit]
        return value * factor + offset
