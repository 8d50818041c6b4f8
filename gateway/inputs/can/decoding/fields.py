"""Signals read from many frames at once. `data` has a row of bytes for each frame."""

import math
from dataclasses import dataclass, replace

import numpy as np
from cantools.database.can import Signal

from gateway.core.arrays import Bools, Bytes, Floats, Unsigned
from gateway.inputs.can.decoding.reserved import named_codes

_WORD_BITS = 64


def as_rows(payloads: list[bytes]) -> Bytes:
    """They must be of one length."""
    length = len(payloads[0]) if payloads else 0
    return np.frombuffer(b"".join(payloads), np.uint8).reshape(len(payloads), length)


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

    def fits(self, frame_length: int) -> bool:
        return 0 < self.length <= _WORD_BITS and self.bytes_needed <= frame_length

    def raw(self, data: Bytes) -> Unsigned:
        """Eight bytes are read as one word. A signal that reaches a ninth takes that in too."""
        first, skipped = divmod(self._end - self.length, 8)
        spanned = data[:, first : self.bytes_needed]
        window = np.zeros((len(data), 8), np.uint8)
        window[:, : spanned.shape[1]] = spanned[:, :8]
        ninth = spanned[:, 8].astype(np.uint64) if spanned.shape[1] > 8 else np.uint64(0)
        if self.big_endian:
            word = window.view(">u8")[:, 0] << skipped | ninth >> 8 - skipped
            return np.asarray(word >> _WORD_BITS - self.length)
        word = window.view("<u8")[:, 0] >> skipped | ninth << _WORD_BITS - skipped
        return np.asarray(word & self.mask)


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
    reserved_from: int | None = None
    """This raw code and all above it are not available either, unless the field is signed."""
    flag: tuple[Bits, int] | None = None
    """Another signal, and the value at which it declares this one valid."""

    @classmethod
    def of(cls, signal: Signal) -> "Field":
        return cls(
            Bits.of(signal),
            signal.is_signed,
            signal.is_float,
            signal.scale,
            signal.offset,
            not_available=named_codes(signal),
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

    def fits(self, frame_length: int) -> bool:
        odd_float = self.is_float and self.bits.length not in (16, 32, 64)
        flag_fits = self.flag is None or self.flag[0].fits(frame_length)
        return self.bits.fits(frame_length) and flag_fits and not odd_float

    def read(self, data: Bytes) -> Floats:
        """NaN where the value is not valid."""
        raw = self.bits.raw(data)
        length = self.bits.length
        if self.is_float:
            number = raw.astype(f"u{length // 8}").view(f"f{length // 8}")
        elif self.signed:
            number = (raw << _WORD_BITS - length).view(np.int64) >> _WORD_BITS - length
        else:
            number = raw
        with np.errstate(all="ignore"):
            value = number.astype(float) * self.scale + self.offset
        slack = 1e-6 * abs(self.scale)
        valid = np.isfinite(value) & (value >= self.low - slack) & (value <= self.high + slack)
        return np.where(valid & ~self._withheld(raw, data), value, np.nan)

    def is_unavailable(self, data: Bytes) -> Bools:
        """Where the sender itself says that there is no value."""
        return self._withheld(self.bits.raw(data), data)

    def _withheld(self, raw: Unsigned, data: Bytes) -> Bools:
        withheld = np.zeros(len(raw), dtype=bool)
        for code in () if self.is_float else self.not_available:
            withheld |= raw == code & self.bits.mask
        if self.reserved_from and not (self.signed or self.is_float):
            withheld |= raw >= self.reserved_from
        if self.flag:
            withheld |= self.flag[0].raw(data) != self.flag[1]
        return withheld
