"""The `[packs.NAME.poll]` table. Nothing that it lets through can do more than read."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from gateway.core.values.section import Section

MOST_REQUESTS_HZ = 10.0
# Each service that only reads, and the length of its request.
_READ_SERVICES = {0x01: 2, 0x21: 2, 0x22: 3}
_DIAGNOSTIC_IDS = range(0x600, 0x800), range(0x17FC0000, 0x17FF0000), range(0x18DA0000, 0x18DB0000)
TO_ALL_IDS = 0x7DF, 0x18DB33F1
"""Every ECU answers these."""


def read_request(text: str) -> bytes:
    """Raises ValueError for anything but a request to read one identifier."""
    try:
        request = bytes.fromhex(text.lower().removeprefix("0x"))
    except ValueError:
        request = b""
    if not request:
        raise ValueError(f'{text!r} is not a request. Write its bytes in hex, as in "220101"')
    if request[0] not in _READ_SERVICES:
        raise ValueError(
            f"service {request[0]:#04x} is refused. Only 0x01, 0x21 and 0x22, which read, are sent"
        )
    if len(request) != (length := _READ_SERVICES[request[0]]):
        raise ValueError(f"a request of service {request[0]:#04x} has {length} bytes. Correct it")
    return request


def is_diagnostic(can_id: int) -> bool:
    """By the usual numbering, it is a tester's or an ECU's answer to one."""
    return 0x700 <= can_id <= 0x7FF or can_id >> 17 == 0x18DA0000 >> 17


def _diagnostic_id(number: int) -> int:
    if number in TO_ALL_IDS or not any(number in each for each in _DIAGNOSTIC_IDS):
        raise ValueError(
            f"{number:#x} is not one ECU's diagnostic identifier. Use 0x600 to 0x7FF, 0x18DAxxxx, "
            "or 0x17FCxxxx to 0x17FExxxx"
        )
    return number


class Poll(Section):
    request_id: Annotated[int, AfterValidator(_diagnostic_id)]
    reply_id: Annotated[int, AfterValidator(_diagnostic_id)]
    requests: dict[
        Annotated[str, AfterValidator(lambda text: read_request(text).hex())],
        Annotated[float, Field(ge=0)],
    ]
    bus: str | None = None
    padding: int = Field(default=0, ge=0, le=0xFF)
    wake_check_s: float | None = Field(default=None, ge=60)
    parked_check_s: float = Field(default=60.0, ge=5)

    @property
    def periods_s(self) -> dict[bytes, float]:
        return {read_request(text): period for text, period in self.requests.items() if period}

    @model_validator(mode="after")
    def _is_modest(self) -> Self:
        if not self.periods_s:
            raise ValueError('requests is empty. Give each its period, as in { "220101" = 1 }')
        if (rate_hz := sum(1 / period for period in self.periods_s.values())) > MOST_REQUESTS_HZ:
            raise ValueError(
                f"{rate_hz:.3g} requests a second is over the limit of {MOST_REQUESTS_HZ:g}. "
                "Lengthen their periods"
            )
        is_mixed = (self.request_id > 0x7FF) != (self.reply_id > 0x7FF)
        if is_mixed or self.request_id == self.reply_id:
            raise ValueError("request_id and reply_id must differ, and both have 11 or 29 bits")
        return self
