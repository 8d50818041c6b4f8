"""A small file of a pack's counters, which only rise. It outlasts damage and a full disk."""

import hashlib
import json
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Generic, TypeVar

from gateway.core.errors import InputError

FORMAT_VERSION = 1
COPIES = 2
_COPY_BYTES = 4096
Number = TypeVar("Number", int, float)


class CounterFile(Generic[Number]):
    """Two copies, a page each: the CRC-32 of some JSON in hex, a space, and the JSON.

    It is overwritten in place, which a full disk still allows, the staler copy first.
    """

    def __init__(self, folder: Path, prefix: str, pack: str, key: str) -> None:
        """The JSON holds the counters under `key`."""
        self.path = folder / f"{prefix}-{hashlib.sha256(pack.encode()).hexdigest()[:16]}"
        self._key = key
        self._staler = 0

    def read(self) -> dict[str, Number] | None:
        """The highest of each counter. None if there is no sound copy."""
        try:
            with self.path.open("rb") as file:
                pages = [file.read(_COPY_BYTES).rstrip() for _ in range(COPIES)]
        except OSError:
            return None
        first, second = map(self._counters_in, pages)
        self._staler = int(sum(second.values()) < sum(first.values()))
        return {
            name: max(first.get(name, 0), second.get(name, 0)) for name in first | second
        } or None

    def _counters_in(self, page: bytes) -> dict[str, Number]:
        if page != _with_checksum(page[9:]):
            return {}
        copy = json.loads(page[9:])
        if copy["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: written by a newer release. Upgrade bms-gateway, or use another "
                "state directory."
            )
        return dict(copy[self._key])

    def write(self, counters: Mapping[str, Number], copies: int = COPIES) -> bool:
        """False if the disk would not take it."""
        text = json.dumps({"format_version": FORMAT_VERSION, self._key: counters}).encode()
        page = _with_checksum(text).ljust(_COPY_BYTES - 1) + b"\n"
        try:
            self.path.touch()
            with self.path.open("r+b") as file:
                for _ in range(copies):
                    file.seek(self._staler * _COPY_BYTES)
                    file.write(page)
                    file.flush()
                    os.fsync(file.fileno())
                    self._staler = 1 - self._staler
        except OSError:
            return False
        return True


def carry_over(source: Path, target: Path, pack: str) -> None:
    """No `seq` of either directory is used again. Totals that the target has published stand."""
    numbers = [sequence_file(folder, pack) for folder in (source, target)]
    theirs, own = (each.read() or {} for each in numbers)
    if theirs:
        numbers[1].write(
            {kind: max(theirs.get(kind, 0), own.get(kind, 0)) for kind in theirs | own}
        )
    totals, own_totals = (totals_file(folder, pack) for folder in (source, target))
    if not own_totals.read() and (carried := totals.read()):
        own_totals.write(carried)


def totals_file(folder: Path, pack: str) -> CounterFile[float]:
    return CounterFile(folder, "energy", pack, "totals")


def sequence_file(folder: Path, pack: str) -> CounterFile[int]:
    """The next free number of each topic."""
    return CounterFile(folder, "seq", pack, "next_seq")


def _with_checksum(text: bytes) -> bytes:
    return b"%08x %s" % (zlib.crc32(text), text)
