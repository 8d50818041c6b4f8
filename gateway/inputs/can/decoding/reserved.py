"""A signal in; the raw codes by which its sender says that it has no value, out."""

import re

from cantools.database.can import Message, Signal

_NO_VALUE = re.compile(
    r"\b(s?n ?a|not ?avail\w*|unavail\w*|invalid\w*|\w*errors?|(?!de)\w*fault(s|y|ed)?|"
    r"no ?(data|signal|value)|unknown)\b|^init"
)
_ALL_IS_WELL = re.compile(r"\b(no[nt]?|without)( \w+)? ?(error|fault)\w*|(error|fault) ?free")
_J1939_LENGTHS = (8, 16, 24, 32)
_J1939_FIRST_RESERVED_BYTE = 0xFB


def named_codes(signal: Signal) -> frozenset[int]:
    """Those whose name in the value table says so. "No Fault" and "Default" do not."""

    def means_no_value(name: str) -> bool:
        words = " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)).lower()
        return bool(_NO_VALUE.search(_ALL_IS_WELL.sub("well", words)))

    choices = signal.choices.items() if signal.choices else ()
    return frozenset(code for code, name in choices if means_no_value(str(name)))


def first_j1939_code(message: Message, signal: Signal) -> int | None:
    """In J1939, a value whose top byte is 0xFB or more is an error or an indicator.

    Few DBCs name their protocol, so it is also told by a range that ends just below those codes,
    or by an offset in place of a sign with no range that reaches them.
    """
    if not message.is_extended_frame or signal.length not in _J1939_LENGTHS or signal.scale <= 0:
        return None
    first = _J1939_FIRST_RESERVED_BYTE << signal.length - 8
    highest = ((signal.maximum or 0) - signal.offset) / signal.scale
    by_layout = abs(highest - (first - 1)) < 0.5 or (signal.offset < 0 and highest < first)
    return first if message.protocol == "j1939" or by_layout else None
