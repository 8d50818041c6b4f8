"""Messages that wait for the broker: what the publisher asks of whoever keeps them."""

from collections.abc import Container
from typing import NamedTuple, Protocol

MEMORY_BYTES = 8 * 2**20


class Message(NamedTuple):
    kind: str
    seq: int
    payload: bytes


class Batch(NamedTuple):
    messages: list[Message]
    on_disk: bool
    rows: dict[int, tuple[str, int]]
    """Each row's kind and `seq`, by its id. A damaged row has no message."""


class Keeper(Protocol):
    def put(self, messages: list[Message]) -> None: ...

    def set_aside(self, message: Message) -> None: ...

    def oldest(self, count: int, but: frozenset[str]) -> Batch: ...

    def remove(self, batch: Batch, keeping: Container[tuple[str, int]]) -> None: ...
