"""Choosing the signals: by name, unit and scale, and by what they do in the log."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.values.stated import TEMPERATURE_RANGE_C
from gateway.inputs.can.decoding.dbc import Catalogue, Entry
from gateway.inputs.can.decoding.fields import Field
from gateway.inputs.discovery.families import families
from gateway.inputs.discovery.names import (
    AVERAGE,
    CELL,
    CURRENT,
    HIGHEST,
    LOWEST,
    NOT_MEASURED,
    NOT_THE_PACK,
    PACK,
    TEMPERATURE,
    VOLTAGE,
    as_quantity,
    says,
    words,
)
from gateway.inputs.discovery.survey import Survey

_SUMMARY = f"{LOWEST}|{HIGHEST}|{AVERAGE}|sum|total"
_CELL_RANGE_V = (1.5, 4.6)
# Every pack reaches these, so a DBC's range that ends below one is a placeholder.
_ORDINARY_CELL_V = 3.3
_ORDINARY_C = 25.0
_LEAST_PACK_V = 10.0


def reach(field: Field) -> float:
    return (
        np.inf
        if field.is_float
        else field.offset + abs(field.scale) * (field.bits.mask >> field.signed)
    )


class Finder:
    """Takes a catalogue and a log, and returns the candidates for each role, best first."""

    """Takes the DBC's signals and an optional log, and ranks the candidates for each role."""

    def __init__(self, catalogue: Catalogue, survey: Survey | None) -> None:
        self.catalogue = catalogue
        self.survey = survey
        self.fields: dict[Entry, Field] = {}
        self.wrong_ranges: set[Entry] = set()
        """Signals whose range in the DBC refuses their own values, and is not applied."""

    def values(self, entry: Entry) -> tuple[Floats, Floats]:
        """The valid readings in the log."""
        if self.survey is None:
            return np.empty(0), np.empty(0)
        time_s, values = self.survey.read(entry, self.fields[entry])
        return time_s[np.isfinite(values)], values[np.isfinite(values)]

    def typical(self, entry: Entry, until_s: float = np.inf) -> float:
        time_s, values = self.values(entry)
        count = max(int(time_s.searchsorted(until_s, "right")), 1)
        return float(np.median(values[:count])) if len(values) else np.nan

    def cells_in(self, pack_voltage: Entry, cells: list[Entry]) -> float:
        """The pack voltage over the mean cell's. Voltages move, so both are of the same time."""
        if self.survey is None or not cells:
            return np.nan
        until_s = min(map(self.survey.complete_until_s, [pack_voltage, *cells]))
        cell_v = float(np.mean([self.typical(cell, until_s) for cell in cells]))
        return self.typical(pack_voltage, until_s) / cell_v

    def _candidates(
        self,
        to_field: Callable[[Entry], Field | None],
        ordinary: float = np.nan,
        possible: tuple[float, float] = (-np.inf, np.inf),
    ) -> list[Entry]:
        found = []
        for entry in self.catalogue.entries:
            if not says(entry, NOT_MEASURED) and (field := to_field(entry)):
                self.fields[entry] = replace(field, low=possible[0], high=possible[1])
                values = self.values(entry)[1]
                inside = (values >= field.low) & (values <= field.high)
                # A voltage of 0 V under a range from 200 V is an open contactor's.
                is_refused = len(values) and not inside.any() and values.min() >= ordinary / 2
                if is_refused or field.high < ordinary:
                    self.wrong_ranges.add(entry)
                else:
                    self.wrong_ranges.discard(entry)
                    self.fields[entry] = field.within(*possible)
                found.append(entry)
        return found

    def is_seen(self, entries: list[Entry]) -> bool:
        return any(len(self.values(entry)[0]) for entry in entries)

    def _ranked(self, entries: list[Entry], score: Callable[[Entry], float]) -> list[Entry]:
        """Best first. With a log, only what occurs in it, unless nothing does."""
        ranked = sorted((entry for entry in entries if score(entry) > 0), key=score, reverse=True)
        return [entry for entry in ranked if self.is_seen([entry])] or ranked

    def _cell_like(self) -> list[Entry]:
        def to_field(entry: Entry) -> Field | None:
            field = as_quantity(entry, "voltage", VOLTAGE)
            is_fine = field and (field.is_float or abs(field.scale) <= 0.02)
            return field if field and is_fine and reach(field) >= 3.6 else None

        return self._candidates(to_field, _ORDINARY_CELL_V, _CELL_RANGE_V)

    def cell_families(self) -> list[list[Entry]]:
        """The families of signals that may be the cell voltages, best first."""
        singles = (e for e in self._cell_like() if not says(e, f"{_SUMMARY}|lv|aux|lipo"))
        found = [
            family
            for family in families(singles)
            if says(family[0], CELL, or_message=True)
            or (len(family) >= 4 and says(family[0], VOLTAGE))
            if len(family) > 1 or self.index_signal(family[0])
        ]
        return sorted(
            found,
            key=lambda f: (
                self.is_seen(f),
                not says(f[0], "debug|afe|sim(ulated)?|raw", True),
                says(f[0], CELL),
                len(f),
            ),
            reverse=True,
        )

    def index_signal(self, entry: Entry) -> Entry | None:
        """The cell number, where it is sent as a value."""
        siblings = (
            Entry(entry.file, entry.message, signal)
            for signal in entry.message.signals
            if signal.multiplexer_ids == entry.signal.multiplexer_ids and not signal.is_multiplexer
        )
        numbers = (
            s
            for s in siblings
            if says(s, "id|idx|index|num(ber)?|no|nr") and not says(s, f"{_SUMMARY}|of")
        )
        return next((s for s in numbers if says(s, CELL) or says(s, "idx|index")), None)

    def extreme_cell(self, which: str) -> Entry | None:
        found = self._ranked(self._cell_like(), lambda e: says(e, which) and says(e, CELL))
        return found[0] if found else None

    def pack_voltages(self, cells: Collection[Entry]) -> list[Entry]:
        """By name alone, as `currents` is; `TractionSet` weighs what they read."""

        def to_field(entry: Entry) -> Field | None:
            if says(entry, f"{CELL}|{LOWEST}|{HIGHEST}|{AVERAGE}|{NOT_THE_PACK}"):
                return None
            field = as_quantity(entry, "voltage", r"volt(age|s)?")
            return field if field and reach(field) >= 12 and entry not in cells else None

        def score(entry: Entry) -> float:
            named = (
                2 * says(entry, PACK)
                + says(entry, PACK, True)
                + says(entry, "hv", True)
                + 0.5 * says(entry, "pack|total")
                + 0.25 * says(entry, VOLTAGE)
                - says(entry, "bus")
            )
            return named + (named >= 1) * (id(entry.message) in with_current)

        with_current = {id(entry.message) for entry in self.currents(None)}
        return self._ranked(self._candidates(to_field, _LEAST_PACK_V), score)

    def currents(self, beside: Entry | None) -> list[Entry]:
        def score(entry: Entry) -> float:
            foreign = says(entry, f"channel|{NOT_THE_PACK}", or_message=not says(entry, PACK))
            if foreign or says(entry, f"{LOWEST}|{HIGHEST}|peak"):
                return 0
            field = self.fields[entry]
            together = beside is not None and beside.message is entry.message
            plain = says(entry, CURRENT) and not says(entry, "bus|fan|pump|dc")
            belongs = 2 * says(entry, PACK) + says(entry, PACK, True) + 2 * together + plain
            belongs += says(entry, "hv", True)
            return belongs and belongs + (field.signed or field.offset < 0) - 0.5 * says(
                entry, f"raw|string|{AVERAGE}"
            )

        return self._ranked(
            self._candidates(lambda e: as_quantity(e, "current", r"cur(r|rent)?|amps")), score
        )

    def socs(self) -> list[Entry]:
        def score(entry: Entry) -> float:
            named = says(entry, "soc") or (says(entry, "state") and says(entry, "charge"))
            percent = self.fields[entry].scale <= 1 and bool(entry.signal.unit)
            return named * (
                3
                + percent
                - says(entry, "ui|display(ed)?|usable|raw|string")
                - says(entry, HIGHEST)
                - 4 * says(entry, "lv|aux")
            )

        found = self._candidates(lambda e: as_quantity(e, "soc", "soc"))
        return self._ranked(found, score)

    def temperatures(self) -> list[Entry]:
        def to_field(entry: Entry) -> Field | None:
            field = as_quantity(entry, "temperature", r"temp\w*")
            named = says(entry, f"t|{TEMPERATURE}") and not says(entry, NOT_THE_PACK)
            # A thermistor's own voltage is named like a temperature, but cannot reach one.
            return field if field and named and reach(field) > _ORDINARY_C else None

        def score(family: list[Entry]) -> tuple[float, ...]:
            first = family[0]
            ours = says(first, f"{CELL}|{PACK}|module", or_message=True)
            is_plain = says(first, TEMPERATURE + "|t") and len(words(first.signal.name)) <= 2
            live = not says(first, "debug|afe", True)
            single = not says(first, f"{LOWEST}|{HIGHEST}")
            return (
                self.is_seen(family),
                live,
                ours or (len(family) >= 4 and is_plain),
                len(family) if single else 1,
                says(first, CELL),
                single,
            )

        found = families(self._candidates(to_field, _ORDINARY_C, TEMPERATURE_RANGE_C))
        return max(found, key=score) if found else []
