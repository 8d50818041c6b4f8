"""What a mapping is made of: each value's place in a frame, and the messages that carry them."""

from dataclasses import dataclass, field
from enum import IntEnum

from cantools.database.can import Message

from gateway.core.errors import InputError
from gateway.core.values.readings import Role
from gateway.inputs.can.decoding import checksums
from gateway.inputs.can.decoding.dbc import Entry
from gateway.inputs.can.decoding.fields import Bits, Field
from gateway.inputs.can.decoding.replies import CLASSIC_BYTES, MOST_REPLY_BYTES, looks_like_reply
from gateway.inputs.can.decoding.sequence import Stream
from gateway.inputs.config import pack as pack_settings

Condition = tuple[Bits, frozenset[int]]
_DEFAULT_PERIOD_S = 2.0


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
    instance: tuple[Bits, int] | None = None
    """A frame is this pack's only if those bits have that value."""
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
    def is_only_watched(self) -> bool:
        """It carries nothing that the estimator takes."""
        return all(source.role in (Role.STATED, Role.BMS_ALARM) for source in self.sources)

    @property
    def selector(self) -> Bits | None:
        """The outermost multiplexer."""
        return next((s.conditions[-1][0] for s in self.sources if s.conditions), None)

    @property
    def stream(self) -> Stream:
        period_s = self.settings.period_s
        modulus = self.counter[1] if self.counter else 0
        if period_s is None and all(source.role == Role.BMS_ALARM for source in self.sources):
            period_s = 0  # JK sends its alarms only while one is on.
        expected_s = (self.message.cycle_time or 0) / 1000 or _DEFAULT_PERIOD_S
        sweeps = bool(self.selector) and not modulus and period_s != 0
        return Stream(self.origin, period_s, expected_s, modulus, sweeps)

    @property
    def bits_read(self) -> list[Bits]:
        used = [each[0] for each in (self.counter, self.instance) if each]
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


def check_soundness(mapped: MappedMessage, key: str) -> None:
    message = mapped.message
    by_page: dict[tuple[Condition, ...], dict[int, Entry]] = {}
    for source in mapped.sources:
        entry = source.entry
        bits = source.field.bits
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
            f"{key}.messages.{message.name}: the counter, checksum, instance or multiplexer lies "
            f"beyond its {message.length} bytes. Correct its place."
        )
