"""Batteries that share an identifier and differ in an instance field, as on NMEA 2000 and RV-C."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gateway.inputs.can.decoding.dbc import Catalogue, Entry
from gateway.inputs.can.decoding.fields import Bits, Field
from gateway.inputs.can.decoding.routes import of_other_instance
from gateway.inputs.discovery.document import inline
from gateway.inputs.discovery.names import CURRENT, VOLTAGE, as_quantity, words
from gateway.inputs.discovery.signals import Finder
from gateway.inputs.discovery.survey import Survey

_NAME = re.compile(
    r"(.* )?(inst(ance)?( id| number)?|(pack|batt(ery)?|bms) (id|number|num|no|nr|addr(ess)?))"
)
_MOST_INSTANCES = 32


class Instances(NamedTuple):
    """The signals that part a log's batteries, and their values, the likeliest battery first."""

    entries: list[Entry]
    values: list[int]

    @property
    def setting(self) -> dict[str, object]:
        names = list(dict.fromkeys(entry.signal.name for entry in self.entries))
        return {"signal": names if len(names) > 1 else names[0], "value": self.values[0]}

    @property
    def text(self) -> str:
        return (
            f"{len(self.values)} batteries share {self.entries[0].message.name}, and differ in "
            f"{self.entries[0].signal.name}: {', '.join(map(str, self.values))}. To read one, set "
            f"instance = {inline(self.setting).as_string()}. Give each other one "
            "its own pack table."
        )


def find_instances(
    catalogue: Catalogue, survey: Survey, among: Iterable[Entry]
) -> Instances | None:
    """Only in messages that measure a voltage or a current, which `among` are signals of."""
    measuring = {
        id(entry.message)
        for entry in among
        if as_quantity(entry, "voltage", VOLTAGE) or as_quantity(entry, "current", CURRENT)
    }
    seen = {entry: _values(survey, entry) for entry in catalogue.entries if _is_instance(entry)}
    shared = [e for e in seen if id(e.message) in measuring and 1 < len(seen[e]) <= _MOST_INSTANCES]
    if not shared:
        return None
    # The pack's other messages, such as that with its SoC, are parted by the same numbers.
    values = seen[shared[0]]
    entries = [*shared, *(e for e in seen if e not in shared and set(seen[e]) & set(values))]

    def merit(value: int) -> tuple[bool, int]:
        """A shunt's second input has no current, and a starter battery a lower voltage."""
        finder = Finder(catalogue, only_instance(survey, shared, value))
        levels_v = [finder.typical(entry) for entry in finder.pack_voltages(())]
        nominal = round(np.nanmax([0.0, *levels_v]) / 12)
        return finder.is_seen(finder.currents(None)), nominal

    return Instances(entries, sorted(values, key=merit, reverse=True))


def only_instance(survey: Survey, entries: list[Entry], value: int) -> Survey:
    """The same log without the frames of the other batteries."""
    batches = survey.batches
    for entry in entries:
        bits = Bits.of(entry.signal)
        batches = [
            batch[~(survey.is_of(entry, batch) & of_other_instance(batch, bits, value))]
            for batch in batches
        ]
    return Survey(batches)


def _is_instance(entry: Entry) -> bool:
    signal = entry.signal
    is_plain = not (signal.unit or signal.is_multiplexer or signal.multiplexer_ids)
    return is_plain and signal.length <= 8 and bool(_NAME.fullmatch(" ".join(words(signal.name))))


def _values(survey: Survey, entry: Entry) -> list[int]:
    """Those that come again and again; a damaged frame may have any."""
    if survey.has_replies(entry):
        return []
    raw = survey.read(entry, Field(Bits.of(entry.signal), False, False, 1, 0))[1]
    values, counts = np.unique(raw, return_counts=True)
    return [int(value) for value in values[counts >= max(2, 0.02 * counts.max(initial=0))]]
