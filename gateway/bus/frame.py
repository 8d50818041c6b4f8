"""A CAN frame. A plain tuple, since thousands are made each second."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import can

Frame = tuple[float, str, int, bytes]
"""Time in seconds, channel, identifier with the flags below, data."""

EXTENDED = 0x80000000
ERROR = 0x20000000
ID_BITS = 0x1FFFFFFF
BUS_OFF = 0x40
"""An error frame's class bit."""


def identifier(number: int, extended: bool) -> int:
    return number | EXTENDED if extended else number


def from_message(message: "can.Message", time_s: float, channel: str) -> Frame | None:
    """None for a remote request, which carries no data."""
    if message.is_remote_frame:
        return None
    if message.is_error_frame:
        return time_s, channel, ERROR | message.arbitration_id, bytes(message.data)
    can_id = identifier(message.arbitration_id, message.is_extended_id)
    return time_s, channel, can_id, bytes(message.data)
