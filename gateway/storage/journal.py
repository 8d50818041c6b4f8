"""A pack's rows on disk: appended, bounded, and with CRCs, so a power cut spoils only the last.

A file is `_HEADER` and then records: the Unix time as a float64, the other fields of `Interval` as
float32, and the CRC-32 of those. A negative `elapsed_s` takes back that many records before it.
"""

import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gateway.arrays import Floats
from gateway.errors import InputError
from gateway.values.interval import Interval, columns_of

FORMAT_VERSION = 1
_MAGIC = b"bms-gateway journal "
_HEADER = _MAGIC + b"%03d\n" % FORMAT_VERSION
_RECORD = np.dtype(
    [("time_s", "<f8"), ("fields", "<f4", len(Interval._fields) - 1), ("crc", "<u4")]
)


class Journal:
    """Two files of half the size each: when the newer is full, it replaces the older."""

    def __init__(self, path: Path, most_bytes: int) -> None:
        self.paths = path.with_name(f"{path.name}.old"), path
        self._most_bytes = most_bytes // 2

    def append(self, rows: Floats, taken_back: int = 0) -> None:
        if taken_back:
            rows = np.vstack([np.zeros(len(Interval._fields)), rows])
            rows[0, 1] = -taken_back
        if not len(rows):
            return
        records = np.zeros(len(rows), _RECORD)
        records["time_s"], records["fields"] = rows[:, 0], rows[:, 1:]
        records["crc"] = _checksums(records.tobytes())
        older, newer = self.paths
        if newer.exists() and newer.stat().st_size + records.nbytes > self._most_bytes:
            newer.replace(older)
        with newer.open("ab") as file:
            if (size := file.tell()) < len(_HEADER):
                file.truncate(0)
                file.write(_HEADER)
            elif torn := (size - len(_HEADER)) % _RECORD.itemsize:
                file.truncate(size - torn)
            file.write(records.tobytes())

    def read(self, most_rows: int) -> Floats:
        """The last rows, oldest first. One that follows a damaged record is marked with a gap."""
        content = _tail(self.paths[1], most_rows)
        content = _tail(self.paths[0], most_rows - len(content) // _RECORD.itemsize) + content
        records = np.frombuffer(content, _RECORD)
        sound = records["crc"] == _checksums(content)
        elapsed_s = records["fields"][:, Interval._fields.index("elapsed_s") - 1]
        for place in np.flatnonzero(sound & (elapsed_s < 0)).tolist():
            sound[np.flatnonzero(sound[: place + 1])[int(elapsed_s[place]) - 1 :]] = False
        rows = np.empty((sound.sum(), len(Interval._fields)))
        rows[:, 0] = records["time_s"][sound]
        for place, column in enumerate(records["fields"].T, 1):
            rows[:, place] = column[sound]
        follows_damage = np.append(False, ~sound)[:-1]
        columns_of(rows).gap_s[follows_damage[sound]] = 3600
        return rows


def _checksums(content: bytes) -> NDArray[np.uint32]:
    size = _RECORD.itemsize
    starts = range(0, len(content), size)
    return np.fromiter((zlib.crc32(content[at : at + size - 4]) for at in starts), np.uint32)


def _tail(path: Path, most_rows: int) -> bytes:
    if not path.exists():
        return b""
    with path.open("rb") as file:
        version = file.read(len(_HEADER)).removeprefix(_MAGIC).strip()
        if version.isdigit() and int(version) > FORMAT_VERSION:
            raise InputError(
                f"{path}: written in format {int(version)}; this release reads up to "
                f"{FORMAT_VERSION}. Upgrade bms-gateway, or use another state directory."
            )
        count = max(path.stat().st_size - len(_HEADER), 0) // _RECORD.itemsize
        file.seek(len(_HEADER) + max(count - most_rows, 0) * _RECORD.itemsize)
        return file.read(min(count, most_rows) * _RECORD.itemsize)
