"""Diagnostic replies (ISO-TP, ISO 15765-2), put together from their frames by listening alone.

A DBC describes a reply as one long message. Its byte 0 is the low byte of the reply's length, and
the reply itself, beginning with the service, follows.
"""

import math
from dataclasses import dataclass, field
from typing import Literal

from cantools.database.can import Message

from gateway.inputs.can.decoding.fields import Bits

CLASSIC_BYTES = 8
MOST_REPLY_BYTES = 1024
_SINGLE, _FIRST, _CONSECUTIVE, _FLOW_CONTROL = range(4)
_REFUSAL = b"\x7f"
# The standard allows a second between pieces; a log may have rounded its times.
_PIECE_TIMEOUT_S = 1.05

Fault = Literal["broken", "duplicate"]


def looks_like_reply(message: Message) -> bool:
    """Too long for a frame, and either multiplexed by the service's bytes or read past byte 7."""
    if message.length <= CLASSIC_BYTES or message.is_fd or message.protocol == "j1939":
        return False
    ends = [(Bits.of(signal).bytes_needed, signal.is_multiplexer) for signal in message.signals]
    return any(end > CLASSIC_BYTES or (selects and 2 <= end <= 4) for end, selects in ends)


@dataclass
class Reassembler:
    """Takes the frames of one identifier on one bus, and returns each reply as it is completed."""

    _received: bytearray = field(default_factory=bytearray)
    _length: int = 0
    """Of the reply under way; 0 between replies."""
    _next_number: int = 0
    _last: tuple[float, bytes] = (-math.inf, b"")
    _skipping: bool = True
    """Stray pieces belong to a reply that was counted already, or began before we listened."""

    def take(self, time_s: float, data: bytes) -> tuple[bytes | None, Fault | None]:
        """The reply that this frame completes, and what was wrong with it or the one before."""
        kind = data[0] >> 4 if data else -1
        if kind == _FLOW_CONTROL:
            return None, None
        last_s, last = self._last
        self._last = (time_s, data)
        in_time = time_s - last_s <= _PIECE_TIMEOUT_S
        if kind == _CONSECUTIVE:
            if in_time and data == last:
                return None, "duplicate"
            if self._length and in_time and data[0] & 0xF == self._next_number:
                return self._add(data)
            return None, self._spoil(is_new=bool(last) and not in_time)
        fault: Fault | None = "broken" if self._length else None
        # A CAN FD frame that holds a whole reply has its length in a byte of its own.
        length = data[0] if data else 0
        header = 1
        if len(data) > 1 and (kind == _FIRST or not length):
            length = (length & 0xF) << 8 | data[1]
            header = 2
        fits = length <= len(data) - header
        if not length or (kind, fits) not in ((_SINGLE, True), (_FIRST, False)):
            return None, self._spoil(is_new=True)
        self._received = bytearray([length & 0xFF]) + data[header:]
        self._length = length
        self._next_number = 1
        self._skipping = False
        return self._finished(), fault

    def _add(self, data: bytes) -> tuple[bytes | None, Fault | None]:
        self._received += data[1:]
        self._next_number = (self._next_number + 1) % 16
        if len(data) < CLASSIC_BYTES and len(self._received) <= self._length:
            return None, self._spoil(is_new=True)
        return self._finished(), None

    def _finished(self) -> bytes | None:
        if len(self._received) <= self._length:
            return None
        reply = bytes(self._received[: self._length + 1])
        self._length = 0
        return None if reply[1:2] == _REFUSAL else reply

    def _spoil(self, is_new: bool) -> Fault | None:
        counted = self._skipping and not is_new
        self._skipping = True
        self._length = 0
        return None if counted else "broken"
