"""Signals compiled to a shift and a mask.

A frame is read as one integer: its bytes little-endian, with a big-endian copy above them. Any
signal is then a run of bits in that "word".
"""

import math
import re
import struct
from collections.abc import Callable
from dataclasses import dataclass, replace

from cantools.database.can import Signal

Reader = Callable[[int], float | None]
_NOT_AVAILABLE = re.compile(
    r"\bs?n/?a\b|not.?avail|unavail|invalid|error|fault|no.?(data|signal|value)|unknown|^init",
    re.IGNORECASE,
)


def to_word(data: bytes) -> int:
    return int.from_bytes(data + data[::-1], "little")


@dataclass(frozen=True)
class Bits:
    start: int
    length: int
    big_endian: bool = False

    @classmethod
    def of(cls, signal: Signal) -> "Bits":
        return cls(signal.start, signal.length, signal.byte_order == "big_endian")

    @property
    def mask(self) -> int:
        return (1 << self.length) - 1

    @property
    def _end(self) -> int:
        """In the signal's own bit order, counted from the start of the frame."""
        return (self.start ^ 7 if self.big_endian else self.start) + self.length

    @property
    def bytes_needed(self) -> int:
        return (self._end + 7) // 8

    @property
    def occupied(self) -> set[int]:
        return {bit ^ 7 * self.big_endian for bit in range(self._end - self.length, self._end)}

    def shift(self, frame_length: int) -> int:
        return 16 * frame_length - self._end if self.big_endian else self.start

    def raw(self, word: int, frame_length: int) -> int:
        return word >> self.shift(frame_length) & self.mask


@dataclass(frozen=True)
class Field:
    """value = raw * scale + offset, valid from `low` to `high`."""

    bits: Bits
    signed: bool
    is_float: bool
    scale: float
    offset: float
    low: float = -math.inf
    high: float = math.inf
    not_available: frozenset[int] = frozenset()
    flag: tuple[Bits, int] | None = None
    """Another signal, and the value at which it declares this one valid."""

    @classmethod
    def of(cls, signal: Signal) -> "Field":
        codes = (
            c for c, name in (signal.choices or {}).items() if _NOT_AVAILABLE.search(str(name))
        )
        return cls(
            Bits.of(signal),
            signal.is_signed,
            signal.is_float,
            signal.scale,
            signal.offset,
            not_available=frozenset(codes),
        )

    def with_top_code_reserved(self) -> "Field":
        """The highest raw value means "not available" by convention, in any DBC or none."""
        if self.is_float or self.bits.length < 8:
            return self
        return replace(self, not_available=self.not_available | {self.bits.mask >> self.signed})

    def converted(self, factor: float, offset: float = 0.0) -> "Field":
        low, high = sorted((self.low * factor + offset, self.high * factor + offset))
        return replace(
            self,
            scale=self.scale * factor,
            offset=self.offset * factor + offset,
            low=low,
            high=high,
        )

    def within(self, low: float, high: float) -> "Field":
        return replace(self, low=max(self.low, low), high=min(self.high, high))

    def reader(self, frame_length: int) -> Reader:
        """A function from the word to the value, or to None if that is not valid."""
        shift, mask = self.bits.shift(frame_length), self.bits.mask
        sign = self.signed << (self.bits.length - 1)
        scale, offset = self.scale, self.offset
        slack = 1e-6 * abs(scale)
        low, high = self.low - slack, self.high + slack
        codes = frozenset(code & mask for code in self.not_available)

        def read_integer(word: int) -> float | None:
            raw = word >> shift & mask
            value = ((raw ^ sign) - sign) * scale + offset
            return value if low <= value <= high and raw not in codes else None

        def read_float(word: int) -> float | None:
            packed = (word >> shift & mask).to_bytes(self.bits.length // 8, "little")
            value = (
                struct.unpack({2: "<e", 4: "<f", 8: "<d"}[len(packed)], packed)[0] * scale + offset
            )
            return value if low <= value <= high and math.isfinite(value) else None

        read = read_float if self.is_float else read_integer
        if self.flag is None:
            return read
        flag_shift, flag_mask = self.flag[0].shift(frame_length), self.flag[0].mask
        valid = self.flag[1]
        return lambda word: read(word) if word >> flag_shift & flag_mask == valid else None

    def fault(self, word: int, frame_length: int) -> str:
        """Why the reader gave None."""
        if self.flag and self.flag[0].raw(word, frame_length) != self.flag[1]:
            return "not_available"
        codes = {code & self.bits.mask for code in self.not_available}
        return "not_available" if self.bits.raw(word, frame_length) in codes else "range"
