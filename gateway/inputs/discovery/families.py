"""Signals in; the numbered families among them, and patterns that name a family, out."""

import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import groupby

from gateway.core.errors import InputError
from gateway.inputs.can.decoding.dbc import Catalogue, Entry, natural_key
from gateway.inputs.discovery.names import CELL, TEMPERATURE, VOLTAGE, name_of, words

_NUMBERING = re.compile(r"\d+|(?<=_)[A-Z]$")


def _shape(name: str) -> str:
    return _NUMBERING.sub("*", name).lower()


def _numbers(entry: Entry) -> tuple[tuple[int | str, ...], ...]:
    return tuple(tuple(natural_key(part)) for part in _NUMBERING.findall(entry.signal.name))


def families(entries: Iterable[Entry]) -> list[list[Entry]]:
    """Signals whose names differ only in their numbering. A repeated family is split by message."""
    by_shape: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        by_shape[_shape(entry.signal.name)].append(entry)
    found: list[list[Entry]] = []
    for family in by_shape.values():
        repeated = len({entry.signal.name for entry in family}) < len(family)
        parts: dict[str, list[Entry]] = defaultdict(list)
        for entry in family:
            parts[_shape(entry.message.name) if repeated else ""].append(entry)
        found += parts.values()
    joined: list[list[Entry]] = []
    for family in sorted(found, key=len, reverse=True):
        if larger := next((each for each in joined if _is_respelling(each, family)), None):
            larger += family
        else:
            joined.append(family)
    return joined


def _is_respelling(family: list[Entry], other: list[Entry]) -> bool:
    """As `Cells_30` or `CellVolt30` is of `Cell_29`: the same kind of value, with other numbers."""

    def kind(entry: Entry) -> tuple[object, ...]:
        plain = rf"\d+|{CELL}|{VOLTAGE}|{TEMPERATURE}"
        # By its first letters, so that a word may be shortened or misspelt.
        rest = {word[:3] for word in words(entry.signal.name) if not re.fullmatch(plain, word)}
        signal = entry.signal
        return rest - {"cel", "vol"}, len(_numbers(entry)), signal.length, signal.scale

    if not _numbers(other[0]) or kind(family[0]) != kind(other[0]):
        return False
    return not set(map(_numbers, family)) & set(map(_numbers, other))


def pattern_for(catalogue: Catalogue, entries: list[Entry]) -> tuple[str | list[str], list[Entry]]:
    """A short way to name just these signals, and the order in which that finds them."""
    is_spelt_alike = len({_shape(entry.signal.name) for entry in entries}) == 1
    if is_spelt_alike and (whole := _one_pattern(catalogue, entries)):
        return whole
    ordered = sorted(entries, key=lambda entry: (_numbers(entry), natural_key(entry.name)))
    patterns: list[str] = []
    for _, alike in groupby(ordered, lambda entry: _shape(entry.signal.name)):
        run = list(alike)
        if whole := _one_pattern(catalogue, run):
            patterns.append(whole[0])
            continue
        ranges = _by_digits([name_of(catalogue, entry) for entry in run])
        is_exact = [entry for each in ranges for entry in _find(catalogue, each)] == run
        patterns += ranges if is_exact else [entry.name for entry in run]
    found = [entry for pattern in patterns for entry in _find(catalogue, pattern)]
    return patterns, found or ordered


def _find(catalogue: Catalogue, pattern: str) -> list[Entry]:
    try:
        return catalogue.find(pattern, "")
    except InputError:
        return []


def _one_pattern(catalogue: Catalogue, entries: list[Entry]) -> tuple[str, list[Entry]] | None:
    first = entries[0]
    starred = _NUMBERING.sub("*", first.signal.name)
    signals = [
        first.signal.name,
        starred,
        re.sub(r"\*$", "*[0-9]", starred),
        re.sub(r"\d", "[0-9]", first.signal.name),
        re.sub(r"\d+", "[0-9]*", first.signal.name),
    ]
    messages = ["", f"{first.message.name}.", re.sub(r"\d+", "*", first.message.name) + ".", "*."]
    for pattern in (message + signal for message in messages for signal in signals):
        if set(found := _find(catalogue, pattern)) == set(entries):
            return pattern, found
    return None


def _by_digits(names: list[str]) -> list[str]:
    """`C08` to `C31` become `C0[8-9]`, `C[1-2][0-9]` and `C3[0-1]`."""
    for last_digit in (r"(.*)(\d)(\D*)", r"(.*)(\d)(\[0-9\]\D*)"):
        runs: list[list[str]] = []
        for name in names:
            found = re.fullmatch(last_digit, name)
            head, digit, tail = found.groups() if found else (name, "", "")
            if digit and runs and [runs[-1][0], *runs[-1][2:]] == [head, str(int(digit) - 1), tail]:
                runs[-1][2] = digit
            else:
                runs.append([head, digit, digit, tail])
        names = [f"{h}{a}{t}" if a == b else f"{h}[{a}-{b}]{t}" for h, a, b, t in runs]
    return names
