"""One message's frames: checked, decoded, and handed to the aligner."""

import math
from collections.abc import Callable
from functools import partial

from gateway.bus import checksums
from gateway.bus.aligner import Aligner
from gateway.bus.cadence import Cadence
from gateway.bus.fields import Reader
from gateway.bus.frame import ID_BITS
from gateway.bus.mapping import MappedMessage, Source
from gateway.bus.tally import Tally

Handler = Callable[[float, int], str | None]
"""Takes a frame's time and word; returns the cause if something in it was bad."""

_FRAMES_TO_SETTLE_LENGTH = 3
_MOST_PAGES = 4096
_DEFAULT_PERIOD_S = 2.0


class MessageDecoder:
    def __init__(self, mapped: MappedMessage, aligner: Aligner) -> None:
        self.mapped, self._aligner = mapped, aligner
        self.name = mapped.message.name
        self.tally = Tally()
        self._length: int | None = None
        self._odd_lengths: list[int] = []
        self._bytes_needed = mapped.bytes_needed
        multiplexed = any(source.conditions for source in mapped.sources)
        counter = mapped.counter
        # Without a counter, each multiplexer value is timed alone, so their order is free. That
        # takes some sweeps to learn, so skips in their order are counted too.
        self._times_pages = multiplexed and not counter and mapped.settings.period_s != 0
        self._modulus = counter[1] if counter else 0
        self._cadence = Cadence(
            self._lose, mapped.settings.period_s, self._modulus, self._times_pages
        )
        self._sweep_losses = [0, 0]
        self._number = self._lowest_page = self._highest_page = -1
        self._page_cadences: dict[tuple[int, ...], Cadence] = {}
        self._pages: dict[int, list[Handler]] = {}
        self._checksum: checksums.Check | None = None
        self._selector_mask = self._number_shift = self._number_mask = 0
        self._last_data = b""

    @property
    def period_s(self) -> float:
        """As learned; until then the DBC's word for it."""
        return (
            self._cadence.period_s
            or (self.mapped.message.cycle_time or 0) / 1000
            or _DEFAULT_PERIOD_S
        )

    def interval_s(self, source: Source) -> float:
        """How often this value comes round, taking the pages to share the frames evenly."""
        return self.period_s * max(len(self._pages), 1) if source.conditions else self.period_s

    def rate_hz(self, source: Source) -> float:
        """As measured; NaN until it has been."""
        return 1 / self.interval_s(source) if self._cadence.period_s else math.nan

    def feed(self, time_s: float, data: bytes) -> None:
        tally = self.tally
        tally.frames += 1
        if len(data) != self._length and not self._settle_length(len(data)):
            return
        if self._checksum is not None and not self._checksum(data):
            tally.discard("checksum")
            return
        word = int.from_bytes(data + data[::-1], "little")
        number = word >> self._number_shift & self._number_mask
        skipped = 0
        if self._modulus:
            if data == self._last_data and time_s - (self._cadence.last_s or 0) < 2 * self.period_s:
                tally.duplicates += 1
                return
            self._last_data = data
            skipped = (number - self._number - 1) % self._modulus
        elif self._times_pages and number != self._number + 1:
            skipped = self._pages_skipped(number)
        self._number = number
        self._cadence.see(time_s, skipped)
        handlers = self._pages.get(word & self._selector_mask)
        if handlers is None:
            handlers = self._compile_page(word, len(data))
        cause = None
        for handler in handlers:
            cause = handler(time_s, word) or cause
        if cause:
            tally.corrupt[cause] += 1

    def overdue(self, now_s: float) -> bool:
        return sum(cadence.overdue(now_s) for cadence in self._cadences()) > 0

    def pause(self) -> None:
        for cadence in self._cadences():
            cadence.pause()

    def _lose(self, count: int) -> None:
        if self._times_pages:
            self._lose_from_sweep(0, count)
        else:
            self.tally.lose("counter" if self._modulus else "timing", count)

    def _lose_from_sweep(self, witness: int, count: int) -> None:
        """The order and the pages' own timing see the same losses; the larger total stands."""
        before = max(self._sweep_losses)
        self._sweep_losses[witness] += count
        self.tally.lose("sweep", max(self._sweep_losses) - before)

    def _pages_skipped(self, page: int) -> int:
        previous = self._number
        self._lowest_page = page if previous < 0 else min(self._lowest_page, page)
        self._highest_page = max(self._highest_page, previous)
        if page >= previous:
            return max(page - previous - 1, 0)
        return self._highest_page - previous + page - self._lowest_page

    def _cadences(self) -> list[Cadence]:
        return [self._cadence, *self._page_cadences.values()]

    def _settle_length(self, length: int) -> bool:
        """The DBC's length is right, unless the bus sends only another that holds our signals."""
        stated = self.mapped.message.length
        if self._length == stated or not self._bytes_needed <= length <= 64:
            self.tally.discard("length")
            return False
        if length != stated:
            odd = self._odd_lengths
            odd.append(length)
            if self._length is not None:
                self.tally.discard("length")
            del odd[:-_FRAMES_TO_SETTLE_LENGTH]
            if self._length is not None or odd.count(length) < _FRAMES_TO_SETTLE_LENGTH:
                return False
        elif self._length is None:
            for _ in self._odd_lengths:
                self.tally.corrupt["length"] += 1
        self._compile(length)
        return True

    def _compile(self, length: int) -> None:
        mapped = self.mapped
        self._length = length
        self._pages.clear()
        if mapped.settings.checksum:
            self._checksum = checksums.checker(
                mapped.settings.checksum, mapped.can_id & ID_BITS, length
            )
        selectors = (source.conditions[-1][0] for source in mapped.sources if source.conditions)
        if number := mapped.counter[0] if mapped.counter else next(selectors, None):
            self._number_shift, self._number_mask = number.shift(length), number.mask
        self._selector_mask = 0
        for bits in {bits for source in mapped.sources for bits, _ in source.conditions}:
            self._selector_mask |= bits.mask << bits.shift(length)

    def _compile_page(self, word: int, length: int) -> list[Handler]:
        """What to do with frames of this multiplexer value. One with nothing mapped is healthy."""
        present = {
            place: source
            for place, source in enumerate(self.mapped.sources)
            if all(bits.raw(word, length) in values for bits, values in source.conditions)
        }
        handlers: list[Handler] = []
        if self._times_pages and present:
            if tuple(present) not in self._page_cadences:
                self._page_cadences[tuple(present)] = Cadence(partial(self._lose_from_sweep, 1))
            cadence = self._page_cadences[tuple(present)]
            handlers.append(lambda time_s, word: cadence.see(time_s))
        aligner = self._aligner
        # A voltage is paired with the current of its own frame, so the current goes first.
        for role, take in (
            ("direction", aligner.current.set_direction),
            ("current", aligner.current.add),
            ("pack_voltage", aligner.pack_voltage.set),
            ("bms_soc", aligner.bms_soc.set),
        ):
            handlers += [_single(s, length, take) for s in present.values() if s.role == role]
        for role, take_all in (
            ("temperature", aligner.temperatures.add),
            ("cell", aligner.add_cells),
        ):
            if group := [source for source in present.values() if source.role == role]:
                handlers.append(_group(group, length, take_all))
        if len(self._pages) >= _MOST_PAGES:
            self._pages.clear()
        self._pages[word & self._selector_mask] = handlers
        return handlers


def _single(source: Source, length: int, take: Callable[[float, float], str | None]) -> Handler:
    field = source.field_for(length)
    read = field.reader(length)

    def handle(time_s: float, word: int) -> str | None:
        value = read(word)
        return field.fault(word, length) if value is None else take(time_s, value)

    return handle


def _group(
    sources: list[Source], length: int, take: Callable[[float, list[int], list[float]], str | None]
) -> Handler:
    fields = [source.field_for(length) for source in sources]
    readers: list[Reader] = [field.reader(length) for field in fields]
    indexes = [source.index for source in sources]
    # An optional slot is empty, not faulty, until it has once held a value.
    empty = {source.index for source in sources if source.optional}

    def handle(time_s: float, word: int) -> str | None:
        every = [read(word) for read in readers]
        if not empty and None not in every:
            return take(time_s, indexes, every)  # type: ignore[arg-type]
        present, values, cause = [], [], None
        for index, value in zip(indexes, every, strict=True):
            if value is not None:
                present.append(index)
                values.append(value)
            elif index not in empty:
                cause = fields[indexes.index(index)].fault(word, length)
        if empty:
            empty.difference_update(present)
        return (take(time_s, present, values) if values else None) or cause

    return handle
