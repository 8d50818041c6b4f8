"""The binary formats, BLF, MF4 and SQLite, read through python-can as far as they are whole."""

import logging
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gateway.core.errors import InputError, install_command
from gateway.inputs.can.frame import ERROR, Frame, Frames
from gateway.inputs.can.logs.layout import data_identifier
from gateway.inputs.can.mf4 import mf4_reader

if TYPE_CHECKING:
    import can

_BATCH = 4000
_MAGIC = {b"LOGG": "BLF", b"MDF ": "MF4", b"UnFinMF": "MF4", b"SQLite format 3": "SQLite"}

logging.getLogger("can").setLevel(logging.CRITICAL)


def frames_of(messages: Iterable["can.Message"]) -> Iterator[Frame]:
    """Remote requests are left out. An error frame loses its identifier, which is no class."""
    for message in messages:
        channel = "" if message.channel is None else str(message.channel)
        if message.is_error_frame:
            yield message.timestamp, channel, ERROR, b""
        elif not message.is_remote_frame:
            can_id = data_identifier(message.arbitration_id, message.is_extended_id)
            yield message.timestamp, channel, can_id, bytes(message.data)


def binary_format(head: bytes) -> str | None:
    return next((kind for start, kind in _MAGIC.items() if head.startswith(start)), None)


def binary_batches(
    kind: str, stream: Any, path: Path, damaged: Callable[[str], None]
) -> Iterator[Frames]:
    """`damaged` is told why the reading stopped early. What came before is kept."""
    import can

    readers: dict[str, Callable[[], Iterable[can.Message]]] = {
        "BLF": lambda: can.BLFReader(stream),
        "MF4": lambda: mf4_reader(stream),
        "SQLite": lambda: can.SqliteReader(path),
    }
    batch: list[Frame] = []
    try:
        for frame in frames_of(readers[kind]()):
            batch.append(frame)
            if len(batch) == _BATCH:
                yield Frames.of(batch)
                batch = []
    except NotImplementedError:
        raise InputError(
            f"{path}: MF4 needs an extra package: {install_command('asammdf')}"
        ) from None
    except Exception as error:  # These readers raise whatever the damage happens to cause.
        damaged(f"this {kind} file is damaged or cut short ({error})")
    yield Frames.of(batch)
