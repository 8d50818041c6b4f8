"""What the page shows of a pack's past, on disk: appended, so a power cut spoils only the end.

A file is `_HEADER`, and then a line for each entry: the CRC-32 of its JSON in hex, a space, and
the JSON. The entries mean nothing to storage.
"""

import os
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import orjson

from gateway.core.errors import InputError
from gateway.core.monitor.payloads import to_json

FORMAT_VERSION = 2
"""Format 1 had fewer columns in its rows, and is read as it is."""
_MAGIC = b"bms-gateway chronicle "
_HEADER = _MAGIC + b"%03d\n" % FORMAT_VERSION


class Chronicle:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.is_outdated = False
        """Set by `read`. Such a file is to be rewritten, not appended to."""

    def read(self) -> Iterator[Any]:
        """The sound entries, oldest first."""
        if not self.path.exists():
            return
        with self.path.open("rb") as file:
            version = file.readline().removeprefix(_MAGIC).strip()
            if version.isdigit() and int(version) > FORMAT_VERSION:
                raise InputError(
                    f"{self.path}: written in format {int(version)}; this release reads up to "
                    f"{FORMAT_VERSION}. Upgrade bms-gateway, or use another state directory."
                )
            self.is_outdated = version.isdigit() and int(version) < FORMAT_VERSION
            for line in file:
                checksum, _, text = line.rstrip(b"\n").partition(b" ")
                if text and checksum == _checksum(text):
                    yield orjson.loads(text)

    def append(self, entries: Iterable[Any]) -> int:
        """Returns the file's size in bytes, as does `rewrite`."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("ab") as file:
            return _write(file, entries)

    def rewrite(self, entries: Iterable[Any]) -> int:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = self.path.with_name(f"{self.path.name}.new")
        with unfinished.open("wb") as file:
            size_bytes = _write(file, entries)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(self.path)
        return size_bytes


def _checksum(text: bytes) -> bytes:
    return b"%08x" % zlib.crc32(text)


def _write(file: BinaryIO, entries: Iterable[Any]) -> int:
    # The empty line ends any that a power cut has torn.
    file.write(b"\n" if file.tell() else _HEADER)
    for text in map(to_json, entries):
        file.write(b"%s %s\n" % (_checksum(text), text))
    return file.tell()
