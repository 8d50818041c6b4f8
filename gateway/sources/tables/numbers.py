"""Numbers as people and spreadsheets write them, with or without a unit behind."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from math import isnan, nan

import numpy as np

from gateway.arrays import Floats
from gateway.sources.tables.titles import CONVERSIONS, UNIT_SPELLINGS, fold_unit

_COMMA_IS_DECIMAL = re.compile(r",(\d{0,2}|\d{4,})([eE].*)?$|,\d+[eE]|^[-+]?0,|\d{4},|\..*,")
_DOT_IS_DECIMAL = re.compile(r"\.(\d{0,2}|\d{4,})([eE].*)?$|^[-+]?0\.|\d{4}\.|,.*\.")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_CLEAN = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys(" \t\u00a0\u202f'’"))
_NUMBER_AND_UNIT = re.compile(r"([-+(]?[\d.,]+(?:[eE][-+]?\d+)?[-)]?)(\D*)")
_LONGEST_NUMBER = 60
_LARGEST = 1e20


def _split(cell: str) -> tuple[str, str]:
    """The number and its unit; both are empty if the cell is no number."""
    plain = unicodedata.normalize("NFKC", cell[: _LONGEST_NUMBER + 1]).translate(_CLEAN)
    found = _NUMBER_AND_UNIT.fullmatch(plain) if len(cell) <= _LONGEST_NUMBER else None
    return (found[1], fold_unit(found[2]) if found[2] else "") if found else ("", "")


def decimal_mark(cells: Iterable[str]) -> str:
    """1,234 could be either; the other cells decide."""
    commas = dots = any_dots = any_commas = 0
    for number, _ in map(_split, cells):
        if number.count(".") < 2 or "," in number:  # Not a date.
            commas += bool(_COMMA_IS_DECIMAL.search(number))
            dots += bool(_DOT_IS_DECIMAL.search(number))
            any_dots += "." in number
            any_commas += "," in number
    return "," if commas > dots or (any_commas and not any_dots) else "."


def plain_number(cell: str, mark: str) -> float:
    """NaN if the cell is no number, or has a unit."""
    number, unit = _split(cell)
    return nan if unit else _value(number, mark)


def _value(number: str, mark: str) -> float:
    if number.startswith("(") and number.endswith(")"):
        number = "-" + number[1:-1]
    elif number.endswith("-"):
        number = "-" + number[:-1]
    if _GROUPED[mark].fullmatch(number):
        number = number.replace("," if mark == "." else ".", "")
    try:
        return float(number.replace(",", "."))
    except ValueError:
        return nan


class NumberReader:
    """Turns one column's cells into seconds, amps, volts, degC or a fraction; NaN if no number.

    `unit` is the short name of the column's unit, if it has one. A cell's own unit comes first.
    """

    def __init__(self, quantity: str, unit: str | None, mark: str) -> None:
        self._quantity, self._mark = quantity, mark
        self._factor, self._offset = CONVERSIONS[quantity].get(unit or "", (1, 0))
        self.unit_known = unit is not None

    def read(self, cells: Sequence[str]) -> Floats:
        values = None
        with suppress(ValueError), np.errstate(over="ignore"):
            if self._mark == ".":
                values = np.array(cells, dtype=float) * self._factor + self._offset
        if values is None:
            by_text = {cell: self._read_one(cell) for cell in set(cells)}
            values = np.array([by_text[cell] for cell in cells], dtype=float)
        return np.where(np.abs(values) < _LARGEST, values, np.nan)

    def _read_one(self, cell: str) -> float:
        number, suffix = _split(cell)
        value = _value(number, self._mark)
        if not suffix:
            return value * self._factor + self._offset
        if (unit := UNIT_SPELLINGS[self._quantity].get(suffix)) is None:
            return nan
        self.unit_known |= not isnan(value)
        factor, offset = CONVERSIONS[self._quantity][unit]
        return value * factor + offset
