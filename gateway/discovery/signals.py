"""Choosing the signals: by name, unit and scale, and by what they do in the log."""

from collections.abc import Callable

import numpy as np

from gateway.arrays import Floats
from gateway.decoding.dbc import Catalogue, Entry
from gateway.decoding.fields import Field
from gateway.decoding.mapping import TEMPERATURE_RANGE_C
from gateway.discovery.names import (
    AVERAGE,
    HIGHEST,
    LOWEST,
    NOT_MEASURED,
    NOT_THE_PACK,
    PACK,
    as_quantity,
    families,
    says,
)
from gateway.discovery.survey import Survey

CELL = r"v?cells?v?|bricks?|cv|vc"
_VOLTAGE, _CURRENT = r"v|u|v?cell|volt(age|s)?|vol", r"i|cur(r|rent)?|amps?"
_TEMPERATURE = r"t|temp(erature)?s?|therm(istor)?|ntc"
_SUMMARY = f"{LOWEST}|{HIGHEST}|{AVERAGE}|sum|total"
_CELL_RANGE_V = (1.5, 4.6)


def _reach(field: Field) -> float:
    return (
        np.inf
        if field.is_float
        else field.offset + abs(field.scale) * (field.bits.mask >> field.signed)
    )


class Finder:
    """Takes the DBC's signals and an optional log, and ranks the candidates for each role."""

    def __init__(self, catalogue: Catalogue, survey: Survey | None) -> None:
        self.catalogue, self.survey = catalogue, survey
        self.fields: dict[Entry, Field] = {}
        self.strangers: set[int] = set()
        """Messages whose identifier the log uses for something else."""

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

    def _candidates(self, to_field: Callable[[Entry], Field | None]) -> list[Entry]:
        found = []
        for entry in self.catalogue.entries:
            usable = id(entry.message) not in self.strangers and not says(entry, NOT_MEASURED)
            if usable and (field := to_field(entry)):
                self.fields[entry] = field
                found.append(entry)
        return found

    def _seen(self, entries: list[Entry]) -> bool:
        return any(len(self.values(entry)[0]) for entry in entries)

    def _ranked(self, entries: list[Entry], score: Callable[[Entry], float]) -> list[Entry]:
        """Best first. With a log, only what occurs in it, unless nothing does."""
        ranked = sorted((entry for entry in entries if score(entry) > 0), key=score, reverse=True)
        return [entry for entry in ranked if self._seen([entry])] or ranked

    def _cell_like(self) -> list[Entry]:
        def to_field(entry: Entry) -> Field | None:
            field = as_quantity(entry, "voltage", _VOLTAGE)
            if field is None or field.is_float:
                return field and field.within(*_CELL_RANGE_V)
            return (
                field.within(*_CELL_RANGE_V)
                if abs(field.scale) <= 0.02 and _reach(field) >= 3.6
                else None
            )

        return self._candidates(to_field)

    def cell_families(self) -> list[list[Entry]]:
        """The families of signals that may be the cell voltages, best first."""
        singles = (e for e in self._cell_like() if not says(e, f"{_SUMMARY}|lv|aux|lipo"))
        found = [
            family
            for family in families(singles)
            if says(family[0], CELL, or_message=True)
            or (len(family) >= 4 and says(family[0], _VOLTAGE))
            if len(family) > 1 or self.index_signal(family[0])
        ]
        return sorted(
            found,
            key=lambda f: (
                self._seen(f),
                not says(f[0], "debug|afe|sim(ulated)?|raw", True),
                says(f[0], CELL),
                len(f),
            ),
            reverse=True,
        )

    def index_signal(self, entry: Entry) -> Entry | None:
        """The cell number, where it is sent as a value."""
        if entry.signal.multiplexer_ids:
            return None
        siblings = (Entry(entry.file, entry.message, signal) for signal in entry.message.signals)
        numbers = (
            s
            for s in siblings
            if says(s, "id|idx|index|num(ber)?|no|nr") and not says(s, f"{_SUMMARY}|of")
        )
        return next((s for s in numbers if says(s, CELL) or says(s, "idx|index")), None)

    def extreme_cell(self, which: str) -> Entry | None:
        found = self._ranked(self._cell_like(), lambda e: says(e, which) and says(e, CELL))
        return found[0] if found else None

    def pack_voltages(self) -> list[Entry]:
        def score(entry: Entry) -> float:
            if _reach(self.fields[entry]) < 12 or says(
                entry, f"{CELL}|{LOWEST}|{HIGHEST}|{AVERAGE}|{NOT_THE_PACK}"
            ):
                return 0
            return (
                2 * says(entry, PACK)
                + says(entry, PACK, True)
                + 0.5 * says(entry, "pack|total")
                - says(entry, "bus")
            )

        return self._ranked(
            self._candidates(lambda e: as_quantity(e, "voltage", r"volt(age|s)?")), score
        )

    def currents(self, beside: Entry | None) -> list[Entry]:
        def score(entry: Entry) -> float:
            foreign = says(entry, f"channel|{NOT_THE_PACK}", or_message=not says(entry, PACK))
            if foreign or says(entry, f"{LOWEST}|{HIGHEST}|peak"):
                return 0
            field = self.fields[entry]
            together = beside is not None and beside.message is entry.message
            plain = says(entry, _CURRENT) and not says(entry, "bus|fan|pump|dc")
            belongs = 2 * says(entry, PACK) + says(entry, PACK, True) + 2 * together + plain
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

        return self._ranked(self._candidates(lambda e: as_quantity(e, "soc", "soc")), score)

    def temperatures(self) -> list[Entry]:
        def to_field(entry: Entry) -> Field | None:
            field = as_quantity(entry, "temperature", r"temp(erature)?")
            named = says(entry, _TEMPERATURE) and not says(entry, NOT_THE_PACK)
            return field.within(*TEMPERATURE_RANGE_C) if field and named else None

        def score(family: list[Entry]) -> tuple[float, ...]:
            first = family[0]
            ours = says(first, f"{CELL}|{PACK}|module", or_message=True)
            live = not says(first, "debug|afe", True)
            single = not says(first, f"{LOWEST}|{HIGHEST}")
            return (
                self._seen(family),
                live,
                ours or len(family) >= 4,
                single,
                len(family),
                says(first, CELL),
            )

        found = families(self._candidates(to_field))
        return max(found, key=score) if found else []
