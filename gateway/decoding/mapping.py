"""A pack's settings resolved against its DBC files: which bits mean what."""

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from cantools.database.can import Message

from gateway.cell.cell_file import load_cell
from gateway.decoding import checksums, units
from gateway.decoding.dbc import Catalogue, Entry
from gateway.decoding.fields import Bits, Field
from gateway.decoding.replies import CLASSIC_BYTES, MOST_REPLY_BYTES, looks_like_reply
from gateway.decoding.reserved import first_j1939_code
from gateway.decoding.units import Quantity
from gateway.errors import InputError, suggest
from gateway.estimation.current_quality import IMPOSSIBLE_C
from gateway.integrity.sequence import Stream
from gateway.settings import pack as pack_settings
from gateway.settings.pack import MAX_CELLS, Correction, Pack, SignalGroup
from gateway.sources.frame import ID_BITS, identifier
from gateway.values.description import Basis
from gateway.values.readings import Role

Condition = tuple[Bits, frozenset[int]]
TEMPERATURE_RANGE_C = (-39.5, 120.0)
"""-40 degC is what an open sensor reads."""
_DEFAULT_PERIOD_S = 2.0
_QUANTITIES: dict[Role, Quantity] = {
    Role.CELL: "voltage",
    Role.TEMPERATURE: "temperature",
    Role.CURRENT: "current",
    Role.PACK_VOLTAGE: "voltage",
    Role.BMS_SOC: "soc",
    Role.CLUE: "voltage",
}
_OUR_UNITS = {"voltage": "V", "current": "A", "temperature": "degC", "soc": "%"}


class Clue(IntEnum):
    """The indices of `Role.CLUE`."""

    LOWEST = 0
    HIGHEST = 1
    CHARGE_LIMIT = 2


@dataclass(frozen=True)
class Source:
    """One mapped value. It is in a frame when all its conditions hold."""

    role: Role
    index: int
    entry: Entry
    field: Field
    conditions: tuple[Condition, ...]
    optional: bool = False
    variant: tuple[int, Field] | None = None
    """Another reading of it, for frames of that length."""

    def field_for(self, frame_length: int) -> Field:
        return self.variant[1] if self.variant and self.variant[0] == frame_length else self.field


@dataclass
class MappedMessage:
    """A message of the DBC with its settings and the values that we take from it."""

    message: Message
    can_id: int
    settings: pack_settings.Message
    counter: tuple[Bits, int] | None
    sources: list[Source] = field(default_factory=list)
    origin: str = ""
    """Its name in the totals, which is unique within the pack."""

    @property
    def is_reply(self) -> bool:
        """It comes by ISO-TP, whenever somebody asks for it."""
        if self.settings.isotp is not None:
            return self.settings.isotp
        needs_more = self.bytes_needed > CLASSIC_BYTES or self.selector is not None
        return needs_more and looks_like_reply(self.message)

    @property
    def selector(self) -> Bits | None:
        """The outermost multiplexer."""
        return next((s.conditions[-1][0] for s in self.sources if s.conditions), None)

    @property
    def stream(self) -> Stream:
        period_s, modulus = self.settings.period_s, self.counter[1] if self.counter else 0
        expected_s = (self.message.cycle_time or 0) / 1000 or _DEFAULT_PERIOD_S
        sweeps = bool(self.selector) and not modulus and period_s != 0
        return Stream(self.origin, period_s, expected_s, modulus, sweeps)

    @property
    def bits_read(self) -> list[Bits]:
        used = [self.counter[0]] if self.counter else []
        for source in self.sources:
            used += [source.field.bits, *(bits for bits, _ in source.conditions)]
            used += source.field.flag[:1] if source.field.flag else []
        return used

    @property
    def bytes_needed(self) -> int:
        checksum = self.settings.checksum
        return max(
            *(bits.bytes_needed for bits in self.bits_read),
            checksums.bytes_needed(checksum) if checksum else 0,
        )


def multiplexer_conditions(entry: Entry) -> tuple[Condition, ...]:
    conditions: list[Condition] = []
    # The depth is limited, since a faulty DBC can make multiplexers depend on each other.
    while entry.signal.multiplexer_ids and len(conditions) < 8:
        parent = entry.sibling(entry.signal.multiplexer_signal or "")
        if parent is None:
            raise InputError(
                f"{entry.place}: {entry.name} is multiplexed, but by no signal. Mark one with M."
            )
        conditions.append((Bits.of(parent.signal), frozenset(entry.signal.multiplexer_ids)))
        entry = parent
    return tuple(conditions)


class Mapping:
    """A pack's table of the config in; its cell model, sources and messages out."""

    def __init__(self, pack: Pack, key: str, catalogue: Catalogue | None = None) -> None:
        self.finds_series = pack.series is None
        """If so, `pack.series` is only the count that is assumed until the bus shows another."""
        if self.finds_series and pack.find_series.among and not pack.cells.signals:
            pack = pack.model_copy(update={"series": pack.find_series.among[0]})
        self.pack, self.key = pack, key
        cell = load_cell(pack.cell, pack.capacity_ah)
        self.model = cell.scaled_to(cell.capacity_ah * pack.parallel)
        """One element of the string: `parallel` cells as one."""
        self._catalogue = catalogue or Catalogue([Path(file) for file in pack.dbc])
        self._corrections = [
            (pattern, correction)
            for pattern, correction in pack.corrections.items()
            if self._catalogue.find(pattern, f"{key}.corrections")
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
            entry = self._catalogue.find_one(
                pack.current.direction_signal, f"{key}.current.direction_signal"
            )
            raw = Field(Bits.of(entry.signal), entry.signal.is_signed, False, 1, 0)
            self.sources.append(
                Source(Role.DIRECTION, 0, entry, raw, multiplexer_conditions(entry))
            )
        # An open contactor reads 0 V, which is no fault of the frame.
        self._single(Role.PACK_VOLTAGE, "pack_voltage", pack.pack_voltage, (-5, 10_000))
        self._single(Role.BMS_SOC, "bms_soc", pack.bms_soc, (0, 110))
        self.messages = self._by_message()

    def of_role(self, role: Role) -> list[Source]:
        return [source for source in self.sources if source.role == role]

    def _map_cells(self) -> Basis:
        pack, range_v = self.pack, self.model.plausible_v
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
        cells, find, patterns = self.pack.cells, self.pack.find_series, dict[Clue, str | None]()
        if self.basis == "cells":
            patterns = {Clue.LOWEST: cells.lowest, Clue.HIGHEST: cells.highest}
        elif self.finds_series:
            patterns = {Clue.CHARGE_LIMIT: find.charge_limit}
            if self.basis == "pack_voltage":
                patterns |= {Clue.LOWEST: find.lowest, Clue.HIGHEST: find.highest}
        clues = []
        for clue, pattern in patterns.items():
            possible = (1.0, 10_000.0) if clue == Clue.CHARGE_LIMIT else self.model.plausible_v
            if pattern and (found := [e for e in self._catalogue.entries if e.matches(pattern)]):
                source = self._source(Role.CLUE, found[0], possible)
                clues.append(replace(source, index=clue.value, optional=True))
        return clues

    def _single(
        self,
        role: Role,
        key: str,
        pattern: str | None,
        possible: tuple[float, float],
        factor: float = 1.0,
    ) -> None:
        if pattern:
            entry = self._catalogue.find_one(pattern, f"{self.key}.{key}")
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
            e for pattern in group.signals for e in self._catalogue.find(pattern, f"{key}.signals")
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
    ) -> Source:
        fixes = [fix for pattern, fix in self._corrections if entry.matches(pattern)]

        def build(length: int | None) -> Field:
            values: dict[str, Any] = {}
            for fix in fixes:
                if fix.when_length in (None, length):
                    values |= fix.model_dump(exclude_none=True)
            corrected = corrected_field(entry, _QUANTITIES[role], Correction(**values))
            return replace(corrected.converted(factor).within(*possible), flag=flag)

        length = next((fix.when_length for fix in fixes if fix.when_length), None)
        variant = (length, build(length)) if length else None
        return Source(role, 0, entry, build(None), multiplexer_conditions(entry), variant=variant)

    def _by_message(self) -> list[MappedMessage]:
        mapped: dict[int, MappedMessage] = {}
        for source in (*self.sources, *self.clues):
            if id(source.entry.message) not in mapped:
                mapped[id(source.entry.message)] = self._message(source.entry)
            mapped[id(source.entry.message)].sources.append(source)
        names = [m.name for file in self._catalogue.files for m in file.messages]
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
            _check_soundness(message, self.key)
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
        return MappedMessage(message, identifier(number, extended), settings, counter)


def corrected_field(entry: Entry, quantity: Quantity, fix: Correction) -> Field:
    """The signal in our unit."""
    signal, field = entry.signal, Field.of(entry.signal)
    changes = fix.model_dump(include={"scale", "offset", "signed"}, exclude_none=True)
    field = replace(field, **changes).with_top_code_reserved()
    if fix.not_available is None:
        field = replace(field, reserved_from=first_j1939_code(entry.message, signal))
    else:
        field = replace(field, not_available=frozenset(fix.not_available))
    # Real DBCs understate the current's range so often that it would reject hard acceleration.
    low, high = signal.minimum, signal.maximum
    if low is None or high is None or low >= high or quantity == "current" or changes:
        low, high = -math.inf, math.inf
    field = field.within(
        low if fix.minimum is None else fix.minimum, high if fix.maximum is None else fix.maximum
    )
    unit = fix.unit or signal.unit
    if not units.normalise(unit):
        whole_counts = quantity == "voltage" and field.scale >= 1 and 12 <= signal.length <= 16
        unit = "mV" if whole_counts and not field.is_float else _OUR_UNITS[quantity]
    found = units.conversion(unit)
    if found is None or found[0] != quantity:
        raise InputError(
            f"{entry.place}: {entry.name} is in '{unit}', which is not a unit of {quantity}. "
            f"Map another signal, or set corrections.{signal.name} = "
            f'{{ unit = "{_OUR_UNITS[quantity]}" }}.'
        )
    return field.converted(*found[1:])


def _check_soundness(mapped: MappedMessage, key: str) -> None:
    message = mapped.message
    by_page: dict[tuple[Condition, ...], dict[int, Entry]] = {}
    for source in mapped.sources:
        entry, bits = source.entry, source.field.bits
        if not source.field.fits(message.length):
            raise InputError(
                f"{entry.place}: {entry.name} does not fit its {message.length}-byte message. "
                "Correct that line."
            )
        owners = by_page.setdefault(source.conditions, {})
        for bit in bits.occupied:
            if owners.setdefault(bit, entry).signal is not entry.signal:
                raise InputError(
                    f"{entry.place}: {entry.name} overlaps {owners[bit].name}. Correct that line."
                )
    if mapped.is_reply and mapped.bytes_needed > MOST_REPLY_BYTES:
        raise InputError(
            f"{key}: only the first {MOST_REPLY_BYTES} bytes of the reply {message.name} are read. "
            "Map signals within them."
        )
    fit = all(bits.fits(message.length) for bits in mapped.bits_read)
    if not fit or mapped.bytes_needed > message.length:
        raise InputError(
            f"{key}.messages.{message.name}: the counter, checksum or multiplexer lies beyond its "
            f"{message.length} bytes. Correct its place."
        )
