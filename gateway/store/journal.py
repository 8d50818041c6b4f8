"""A pack's intervals on disk: appended, bounded and with CRCs, so a power cut spoils only the last.

A file is `_HEADER` and then records: the Unix time as a float64, the `_FIELDS` as float32, and the
CRC-32 of those. A negative `elapsed_s` takes back that many records before it.
"""

import os
import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gateway.core.arrays import Floats
from gateway.core.errors import InputError
from gateway.core.values.interval import Interval, columns_of

FORMAT_VERSION = 1
_MAGIC = b"bms-gateway journal "
_HEADER = _MAGIC + b"%03d\n" % FORMAT_VERSION
# This is the stored layout. It stays, whatever becomes of `Interval`.
_FIELDS = (
    *("elapsed_s", "charge_as", "measured_s", "charge_variance_as2", "gap_s", "voltage_v"),
    *("temperature_c", "current_a", "fast_a", "middle_a", "slow_a", "current_variance_a2"),
    *("slow_doubt_a", "awake_s", "full", "soc", "soc_sigma"),
)
_RECORD = np.dtype([("time_s", "<f8"), *((name, "<f4") for name in _FIELDS), ("crc", "<u4")])
_LOST_S = 3600.0


class Journal:
    """Two files of half the size each: when the newer is full, it replaces the older."""

    def __init__(self, path: Path, most_bytes: int) -> None:
        self.paths = path.with_name(f"{path.name}.old"), path
        self._most_bytes = most_bytes // 2

    def append(self, intervals: Floats, taken_back: int = 0) -> None:
        records = np.zeros(len(intervals) + bool(taken_back), _RECORD)
        if not len(records):
            return
        records["elapsed_s"][0] = -taken_back
        for name, column in columns_of(intervals)._asdict().items():
            records[name][bool(taken_back) :] = column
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
            file.flush()
            os.fsync(file.fileno())

    def read(self, most: int) -> tuple[Floats, int]:
        """The last intervals, oldest first, and how many records among them are damaged.

        One that follows a damaged record is marked with a gap.
        """
        content = _tail(self.paths[1], most)
        content = _tail(self.paths[0], most - len(content) // _RECORD.itemsize) + content
        records = np.frombuffer(content, _RECORD)
        damaged, elapsed_s = records["crc"] != _checksums(content), records["elapsed_s"]
        kept = ~damaged
        for place in np.flatnonzero(kept & (elapsed_s < 0)).tolist():
            kept[np.flatnonzero(kept[: place + 1])[int(elapsed_s[place]) - 1 :]] = False
        intervals = np.column_stack([records[name][kept] for name in Interval._fields])
        gap_s, follows_loss = columns_of(intervals).gap_s, np.append(False, ~kept)[:-1][kept]
        gap_s[follows_loss] = np.maximum(gap_s[follows_loss], _LOST_S)
        return intervals, int(damaged.sum())


def _checksums(content: bytes) -> NDArray[np.uint32]:
    size = _RECORD.itemsize
    starts = range(0, len(content), size)
    return np.fromiter((zlib.crc32(content[at : at + size - 4]) for at in starts), np.uint32)


def _tail(path: Path, most: int) -> bytes:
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
        file.seek(len(_HEADER) + max(count - most, 0) * _RECORD.itemsize)
        return file.read(min(count, most) * _RECORD.itemsize)
