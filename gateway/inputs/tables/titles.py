"""A column's title as a name and a unit, in any script."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from gateway.inputs.units import UNIT_SPELLINGS, fold_unit
from gateway.inputs.vocabulary import fold, words

_LONGEST_TITLE = 200
_UNIT_APART = re.compile(r"([^(\[{【〔]*)[(\[{【〔](.*)|([^/]*)/(.*)", re.DOTALL)
_UNIT_AS_SUFFIX = re.compile(r"(.+?)(?:[_ ]in)?[_ ,-]+([^_ ,-]+)")


class Title(NamedTuple):
    name: str
    """As `fold` gives it."""
    unit: str
    """As `fold_unit` gives it; empty if the title has none."""


@lru_cache(maxsize=4096)
def split_title(text: str, quantity: str) -> Title:
    """Reads `I (mA)`, `I/mA`, `I in mA` and `i_ma`. A bare suffix must fit the quantity."""
    text = unicodedata.normalize("NFKC", text[:_LONGEST_TITLE]).strip()
    spellings = UNIT_SPELLINGS[quantity]
    if found := _UNIT_APART.fullmatch(text):
        name, unit = (part for part in found.groups() if part is not None)
        if fold(name + unit) != "datetime":
            return Title(fold(name), fold_unit(unit))
    elif (found := _UNIT_AS_SUFFIX.fullmatch(text)) and fold_unit(found[2]) in spellings:
        return Title(fold(found[1]), fold_unit(found[2]))
    elif len(parts := words(text)) > 1 and len(parts[-1]) > 1 and parts[-1] in spellings:
        return Title("".join(parts[:-1]), parts[-1]) if len(parts[0]) > 1 else _unit_only(text)
    elif quantity == "time" and parts[:1] and spellings.get(parts[0]) == "ms":
        return Title(fold(text), parts[0])
    return _unit_only(text)


def _unit_only(text: str) -> Title:
    """Maccor titles a column with nothing but its unit."""
    return Title(fold(text), fold(text) if fold(text) in ("mamps", "mvolts") else "")
