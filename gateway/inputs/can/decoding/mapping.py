"""A pack's settings resolved against its DBC files: which bits mean what."""

from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from gateway.core.errors import InputError, suggest
from gateway.core.model.plausibility import plausible_v
from gateway.core.values.current_quality import IMPOSSIBLE_C
from gateway.core.values.description import Basis
from gateway.core.values.readings import Role
from gateway.core.values.stated import TEMPERATURE_RANGE_C, Stated, possible_range
from gateway.inputs.can.decoding import checksums
from gateway.inputs.can.decoding.corrections import corrected_field
from gateway.inputs.can.decoding.dbc import Catalogue, Entry
from gateway.inputs.can.decoding.fields import Bits, Field
from gateway.inputs.can.decoding.mapped import (
    Clue,
    Condition,
    MappedMessage,
    Source,
    check_soundness,
    multiplexer_conditions,
)
from gateway.inputs.can.decoding.profile_cell import with_fitting_cell
from gateway.inputs.can.decoding.units import Quantity, conversion
from gateway.inputs.can.frame import ID_BITS, identifier
from gateway.inputs.cell_file import load_cell
from gateway.inputs.config import pack as pack_settings
from gateway.inputs.config.pack import MAX_ALARMS, MAX_CELLS, Correction, Pack, SignalGroup

_QUANTITIES: dict[Role, Quantity] = {
    Role.CELL: "voltage",
    Role.TEMPERATURE: "temperature",
    Role.CURRENT: "current",
    Role.PACK_VOLTAGE: "voltage",
    Role.BMS_SOC: "soc",
    Role.CLUE: "voltage",
}


class Mapping:
    """A pack's table of the config in; its cell model, sources and messages out."""

    def __init__(self, pack: Pack, key: str, catalogue: Catalogue | None = None) -> None:
        pack = with_fitting_cell(pack)
        self.finds_series = pack.series is None
        """If so, `pack.series` is only the count that is assumed until the bus shows another."""
        if self.finds_series and pack.find_series.among and not pack.cells.signals:
            pack = pack.model_copy(update={"series": pack.find_series.among[0]})
        self.pack = pack
        self.key = key
        cell = load_cell(pack.cell, pack.capacity_ah)
        self.model = cell.scaled_to(cell.capacity_ah * pack.parallel)
        """One element of the string: `parallel` cells as one."""
        self.cell_range_v = plausible_v(self.model)
        self.catalogue = catalogue or Catalogue([Path(file) for file in pack.dbc])
        self._corrections = [
            (pattern, correction)
            for pattern, correction in pack.corrections.items()
            if self.catalogue.find(pattern, f"{key}.corrections")
        ]
        self.sources: list[Source] = []
        self.basis = self._map_cells()
        self.clues = self._map_clues()
        """Voltages that may stand in for the cells, or tell their number."""
        self._group(Role.TEMPERATURE, "temperatures", pack.temperatures, TEMPERATURE_RANGE_C)
        most_a = IMPOSSIBLE_C * self.model.capacity_ah
        sign = -1 if pack.current.positive == "charge" else 1
        self._single(Role.CURRENT, "current.signal", pack.current.signal, (-most_a, most_a), sign)
        if pack.current.direction_signal:
            entry = self.catalogue.find_one(
                pack.current.direction_signal, f"{key}.current.direction_signal"
            )
            self.sources.append(_raw_source(Role.DIRECTION, 0, entry))
        # An open contactor reads 0 V, which is no fault of the frame.
        self._single(Role.PACK_VOLTAGE, "pack_voltage", pack.pack_voltage, (-5, 10_000))
        self._single(Role.BMS_SOC, "bms_soc", pack.bms_soc, (0, 110))
        self.watched = self._map_stated() + self._map_alarms()
        """What only the alarms and the power limits take."""
        self.messages = self._by_message()

    def of_role(self, role: Role) -> list[Source]:
        return [source for source in self.sources if source.role == role]

    def _map_cells(self) -> Basis:
        pack = self.pack
        range_v = self.cell_range_v
        if pack.cells.signals:
            self._group(Role.CELL, "cells", pack.cells, range_v)
            return "cells"
        if not (pack.cells.lowest and pack.cells.highest) and not pack.pack_voltage:
            raise InputError(
                f"{self.key}: no voltage is mapped. Set cells.signals, or cells.lowest and "
                "cells.highest, or pack_voltage."
            )
        has_ends = bool(pack.cells.lowest and pack.cells.highest)
        if pack.series is None and not (has_ends and pack.pack_voltage):
            raise InputError(f"{self.key}.series: give the number of cells in series.")
        if has_ends:
            self._single(Role.CELL, "cells.lowest", pack.cells.lowest, range_v)
            self._single(Role.CELL, "cells.highest", pack.cells.highest, range_v)
            self.sources = [replace(end, optional=pack.cells.optional) for end in self.sources]
            return "lowest_and_highest"
        self._single(Role.CELL, "pack_voltage", pack.pack_voltage, range_v, 1 / (pack.series or 1))
        return "pack_voltage"

    def _map_clues(self) -> list[Source]:
        """A clue that the DBC lacks is left out, so a profile still works with one's own DBC."""
        cells = self.pack.cells
        find = self.pack.find_series
        patterns = dict[Clue, str | None]()
        if self.basis == "cells":
            patterns = {Clue.LOWEST: cells.lowest, Clue.HIGHEST: cells.highest}
        elif self.finds_series:
            patterns = {Clue.CHARGE_LIMIT: find.charge_limit}
            if self.basis == "pack_voltage":
                patterns |= {Clue.LOWEST: find.lowest, Clue.HIGHEST: find.highest}
        clues = []
        for clue, pattern in patterns.items():
            possible = (1.0, 10_000.0) if clue == Clue.CHARGE_LIMIT else self.cell_range_v
            if pattern and (found := [e for e in self.catalogue.entries if e.matches(pattern)]):
                source = self._source(Role.CLUE, found[0], possible)
                clues.append(replace(source, index=clue.value, optional=True))
        return clues

    def _map_stated(self) -> list[Source]:
        pack = self.pack
        wanted: list[tuple[str, str, str | None, Quantity]] = [
            ("lowest_v", "cells.lowest", pack.cells.lowest or pack.find_series.lowest, "voltage"),
            (
                "highest_v",
                "cells.highest",
                pack.cells.highest or pack.find_series.highest,
                "voltage",
            ),
            ("coldest_c", "temperatures.coldest", pack.temperatures.coldest, "temperature"),
            ("hottest_c", "temperatures.hottest", pack.temperatures.hottest, "temperature"),
            ("charge_max_a", "bms_limits.charge", pack.bms_limits.charge, "current"),
            ("discharge_max_a", "bms_limits.discharge", pack.bms_limits.discharge, "current"),
        ]
        sources = []
        for field, key, pattern, quantity in wanted:
            for entry in self._find_watched(pattern, key)[:1]:
                unit = conversion(entry.signal.unit)
                if quantity == "current" and unit and unit[0] == "power":
                    field = field.removesuffix("a") + "w"
                    quantity = "power"
                source = self._source(Role.STATED, entry, possible_range(field), quantity=quantity)
                sources.append(replace(source, index=Stated._fields.index(field), optional=True))
        return sources

    def _map_alarms(self) -> list[Source]:
        patterns = self.pack.bms_alarms.signals
        found = (e for each in patterns for e in self._find_watched(each, "bms_alarms.signals"))
        entries = list(dict.fromkeys(found))
        if len(entries) > MAX_ALARMS:
            raise InputError(
                f"{self.key}.bms_alarms.signals: over the limit of {MAX_ALARMS}. Name fewer."
            )
        return [_raw_source(Role.BMS_ALARM, index, entry) for index, entry in enumerate(entries)]

    def _find_watched(self, pattern: str | None, key: str) -> list[Entry]:
        """As with a clue, what a profile names may be lacking in one's own DBC."""
        if not pattern:
            return []
        is_there = any(entry.matches(pattern) for entry in self.catalogue.entries)
        if not is_there and (self.pack.profile or key.startswith("cells.")):
            return []
        return self.catalogue.find(pattern, f"{self.key}.{key}")

    def _single(
        self,
        role: Role,
        key: str,
        pattern: str | None,
        possible: tuple[float, float],
        factor: float = 1.0,
    ) -> None:
        if pattern:
            entry = self.catalogue.find_one(pattern, f"{self.key}.{key}")
            source = self._source(role, entry, possible, factor)
            self.sources.append(replace(source, index=len(self.of_role(role))))

    def _group(
        self,
        role: Role,
        name: str,
        group: SignalGroup,
        possible: tuple[float, float],
    ) -> None:
        key = f"{self.key}.{name}"
        found = (
            e for pattern in group.signals for e in self.catalogue.find(pattern, f"{key}.signals")
        )
        entries = [e for e in dict.fromkeys(found) if not any(map(e.matches, group.exclude))]
        if group.signals and not entries:
            raise InputError(f"{key}.exclude leaves no signal. Shorten it.")
        sources = [self._source(role, e, possible, flag=self._flag(e, group, key)) for e in entries]
        if group.index_signal and group.count and sources:
            numbers = range(group.first_index, group.first_index + group.count)
            sources = [
                replace(
                    s, conditions=(*s.conditions, self._index(s.entry, group.index_signal, n, key))
                )
                for n in numbers
                for s in sources
            ]
        if group.count and group.count > len(sources):
            raise InputError(
                f"{key}.count is {group.count}, but {len(sources)} signals match. Lower it."
            )
        if len(sources) > MAX_CELLS and not group.count:
            raise InputError(f"{key}.signals: over the limit of {MAX_CELLS}. Narrow the pattern.")
        self.sources += [
            replace(source, index=index, optional=group.optional)
            for index, source in enumerate(sources[: group.count])
        ]

    @staticmethod
    def _beside(entry: Entry, name: str, key: str) -> Bits:
        if (other := entry.sibling(name)) is None:
            names = (signal.name for signal in entry.message.signals)
            raise InputError(
                f"{key}: {entry.message.name} has no signal '{name}'. {suggest(name, names)}"
            )
        return Bits.of(other.signal)

    def _index(self, entry: Entry, name: str, number: int, key: str) -> Condition:
        return self._beside(entry, name, f"{key}.index_signal"), frozenset([number])

    def _flag(self, entry: Entry, group: SignalGroup, key: str) -> tuple[Bits, int] | None:
        if not group.flag:
            return None
        name = group.flag.replace("{signal}", entry.signal.name)
        return self._beside(entry, name, f"{key}.flag"), group.flag_valid_value

    def _source(
        self,
        role: Role,
        entry: Entry,
        possible: tuple[float, float],
        factor: float = 1.0,
        flag: tuple[Bits, int] | None = None,
        quantity: Quantity | None = None,
    ) -> Source:
        fixes = [fix for pattern, fix in self._corrections if entry.matches(pattern)]

        def build(length: int | None) -> Field:
            values: dict[str, Any] = {}
            for fix in fixes:
                if fix.when_length in (None, length):
                    values |= fix.model_dump(exclude_none=True)
            corrected = corrected_field(entry, quantity or _QUANTITIES[role], Correction(**values))
            return replace(corrected.converted(factor).within(*possible), flag=flag)

        length = next((fix.when_length for fix in fixes if fix.when_length), None)
        variant = (length, build(length)) if length else None
        return Source(role, 0, entry, build(None), multiplexer_conditions(entry), variant=variant)

    def _by_message(self) -> list[MappedMessage]:
        mapped: dict[int, MappedMessage] = {}
        for source in (*self.sources, *self.clues, *self.watched):
            if id(source.entry.message) not in mapped:
                mapped[id(source.entry.message)] = self._message(source.entry)
            mapped[id(source.entry.message)].sources.append(source)
        names = [m.name for file in self.catalogue.files for m in file.messages]
        for pattern in self.pack.messages:
            if not any(fnmatchcase(name.lower(), pattern.lower()) for name in names):
                raise InputError(
                    f"{self.key}.messages: no message '{pattern}'. {suggest(pattern, names)}"
                )
        taken: set[str] = set()
        for message in mapped.values():
            message.origin = message.message.name
            while message.origin in taken:
                message.origin += "'"
            taken.add(message.origin)
            check_soundness(message, self.key)
        parted = [message for message in mapped.values() if message.instance]
        if self.pack.instance and (not parted or any(message.is_reply for message in parted)):
            raise InputError(
                f"{self.key}.instance.signal: name a signal in one of the messages that are read "
                f"({', '.join(sorted(taken)[:5])}), and not in a diagnostic reply."
            )
        return list(mapped.values())

    def _message(self, entry: Entry) -> MappedMessage:
        message = entry.message
        values: dict[str, Any] = {}
        for pattern, table in self.pack.messages.items():
            if fnmatchcase(message.name.lower(), pattern.lower()):
                values |= {key: value for key, value in table if value is not None}
        settings = pack_settings.Message(**values)
        counter = None
        if given := settings.counter:
            key = f"{self.key}.messages.{message.name}.counter"
            bits = (
                self._beside(entry, given.signal, key)
                if given.signal
                else Bits(given.start_bit or 0, given.bits)
            )
            counter = bits, given.modulus or bits.mask + 1
        elif settings.checksum and (e2e := checksums.e2e_counter(settings.checksum)):
            counter = Bits(*e2e[:2]), e2e[2]
        number = message.frame_id + self.pack.id_offset
        if not 0 <= number <= ID_BITS:
            raise InputError(f"{self.key}.id_offset takes {message.name} out of range. Correct it.")
        extended = message.is_extended_frame or number > 0x7FF
        can_id = identifier(number, extended)
        return MappedMessage(message, can_id, settings, counter, self._instance(entry))

    def _instance(self, entry: Entry) -> tuple[Bits, int] | None:
        if (instance := self.pack.instance) is None:
            return None
        for pattern in instance.signal:
            for signal in entry.message.signals:
                if Entry(entry.file, entry.message, signal).matches(pattern):
                    return Bits.of(signal), instance.value
        return None


def _raw_source(role: Role, index: int, entry: Entry) -> Source:
    """For a code, which has no unit or scale."""
    raw = Field(Bits.of(entry.signal), entry.signal.is_signed, False, 1, 0)
    return Source(role, index, entry, raw, multiplexer_conditions(entry))
