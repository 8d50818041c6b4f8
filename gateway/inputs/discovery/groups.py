"""The `cells` and `temperatures` tables of a draft config."""

from dataclasses import replace

import numpy as np

from gateway.core.values.section import as_list
from gateway.inputs.can.decoding.dbc import Entry
from gateway.inputs.can.decoding.fields import Bits, Field
from gateway.inputs.discovery.document import Document, TableName
from gateway.inputs.discovery.families import pattern_for
from gateway.inputs.discovery.names import says
from gateway.inputs.discovery.signals import Finder
from gateway.inputs.discovery.survey import Survey

_SLOTS_IF_UNKNOWN = 180
_COUNT_TOLERANCE = 0.02


def _flag(finder: Finder, entries: list[Entry]) -> tuple[str, int] | None:
    """A one-bit signal named after each value, and the bit that means valid."""
    first = entries[0]
    for signal in first.message.signals:
        flag = Entry(first.file, first.message, signal)
        if (
            signal.length != 1
            or first.signal.name not in signal.name
            or not says(flag, "(in)?valid(ity)?|ok|error|fault")
        ):
            continue
        template = signal.name.replace(first.signal.name, "{signal}")
        if all(entry.sibling(template.replace("{signal}", entry.signal.name)) for entry in entries):
            # The value table outranks the name: foxBMS's invalidFlag is 1 when valid.
            named = [
                code
                for code, name in (signal.choices or {}).items()
                if str(name).lower() in ("valid", "ok")
            ]
            return template, named[0] if named else int(not says(flag, "invalid|error|fault"))
    return None


def _only_placeholders(survey: Survey, entry: Entry, field: Field) -> bool:
    """Whether all values are fillers for an empty slot. A dead cell at 0.3 V is not one."""
    values = survey.read(entry, replace(field, low=min(field.low, 1e-9)))[1]
    return len(values) > 0 and bool(np.isnan(values).all())


def write_group(
    document: Document,
    table: TableName,
    finder: Finder,
    family: list[Entry],
    expected: float = np.nan,
) -> list[Entry]:
    """Returns the signals in use. `expected` is the count that the pack voltage implies."""
    pattern, entries = pattern_for(finder.catalogue, family)
    document.set(table, "signals", pattern)
    if flag := _flag(finder, entries):
        document.set(table, "flag", flag[0])
        document.set(table, "flag_valid_value", flag[1])
        for entry in entries:
            if beside := entry.sibling(flag[0].replace("{signal}", entry.signal.name)):
                finder.fields[entry] = replace(
                    finder.fields[entry], flag=(Bits.of(beside.signal), flag[1])
                )
    alive = [len(finder.values(entry)[0]) > 0 for entry in entries]
    if finder.survey is None or not any(alive):
        return entries
    # A slot that is sent but never holds a value is empty. One not sent may yet exist.
    sent = [_only_placeholders(finder.survey, entry, finder.fields[entry]) for entry in entries]
    last = len(alive) - alive[::-1].index(True)
    empty = [entry for entry, a, s in zip(entries[:last], alive, sent, strict=False) if s and not a]
    # Modules with spare inputs leave several gaps. A lone one is more likely a dead cell.
    if len(empty) == 1 and table[-1] == "cells":
        name = empty.pop().signal.name
        document.doubt(table, f"{name} never held a value. If no cell is there, exclude it.")
    used = [entry for entry in entries if entry not in empty]
    count = last - len(empty)
    if count * (1 + _COUNT_TOLERANCE) < expected < len(used) + 0.5 and not any(
        sent[last : round(expected)]
    ):
        count = round(expected)
    if empty:
        document.doubt(table, f"{len(empty)} slots never held a value, and are excluded as empty.")
        document.set(table, "exclude", as_list(pattern_for(finder.catalogue, empty)[0]))
    if count < len(used):
        document.comment(table, f"The DBC has room for {len(used)}; the log shows this many.")
        document.set(table, "count", count)
    return used[:count]


def write_indexed(
    document: Document,
    table: TableName,
    finder: Finder,
    family: list[Entry],
    index: Entry,
    expected: float,
) -> int:
    """For a cell number sent as a value. Returns the number of cells, or 0 if it is not known."""
    document.set(table, "signals", pattern_for(finder.catalogue, family)[0])
    document.set(table, "index_signal", index.signal.name)
    numbers = np.empty(0)
    if finder.survey is not None:
        numbers = finder.survey.read(index, Field(Bits.of(index.signal), False, False, 1, 0))[1]
    if not len(numbers):
        document.doubt(table, "The number of cells is not known: set count, and remove optional.")
        document.set(table, "count", min(_SLOTS_IF_UNKNOWN, 2**index.signal.length) * len(family))
        document.set(table, "optional", True)
        return 0
    first = int(min(numbers.min(), 1))
    count = (int(numbers.max()) + 1 - first) * len(family)
    if expected > count * (1 + _COUNT_TOLERANCE):
        document.doubt(
            table,
            f"The log shows {count} cells, less than a whole sweep; the count is from the pack "
            "voltage.",
        )
        count = round(expected)
    document.set(table, "first_index", first)
    document.set(table, "count", count)
    return count
