"""A pack's intervals as rows of the store, each with a CRC of its own.

A row is the Unix time as a float64, the `_FIELDS` as float32, and the CRC-32 of those.
"""

import sqlite3
import zlib

import numpy as np
from numpy.typing import NDArray

from gateway.core.arrays import Bools, Floats
from gateway.core.values.interval import Interval, columns_of

# This is the stored layout. It stays, whatever becomes of `Interval`.
_FIELDS = (
    *("elapsed_s", "charge_as", "measured_s", "charge_variance_as2", "gap_s", "voltage_v"),
    *("temperature_c", "current_a", "fast_a", "middle_a", "slow_a", "current_variance_a2"),
    *("slow_doubt_a", "awake_s", "full", "soc", "soc_sigma"),
)
RECORD = np.dtype([("time_s", "<f8"), *((name, "<f4") for name in _FIELDS), ("crc", "<u4")])
_ROW_BYTES = 100  # with SQLite's own
_LOST_S = 3600.0
_DROPPED_AT_ONCE = 0.02  # of the limit, so that few writes touch the journal's other end


def append(database: sqlite3.Connection, pack: str, intervals: Floats) -> None:
    records = np.zeros(len(intervals), RECORD)
    for name, column in columns_of(intervals)._asdict().items():
        records[name] = column
    records["crc"] = checksums(records.tobytes())
    rows = enumerate(records, _places(database, pack)[1] + 1)
    database.executemany(
        "INSERT INTO journal VALUES (?, ?, ?)",
        ((pack, place, row.tobytes()) for place, row in rows),
    )


def take_back(database: sqlite3.Connection, pack: str, count: int) -> None:
    """Drops the last ones."""
    last = _places(database, pack)[1]
    database.execute("DELETE FROM journal WHERE pack = ? AND place > ?", (pack, last - count))


def bound(database: sqlite3.Connection, pack: str, most_mb: float) -> None:
    """Drops the oldest ones, if there are too many."""
    first, last = _places(database, pack)
    most = int(most_mb * 2**20 / _ROW_BYTES)
    if last - first >= most:
        kept = int(most * (1 - _DROPPED_AT_ONCE))
        database.execute("DELETE FROM journal WHERE pack = ? AND place <= ?", (pack, last - kept))


def read(database: sqlite3.Connection, pack: str, most: int = -1) -> tuple[Floats, int]:
    """The last intervals, oldest first, and how many rows among them are damaged."""
    rows = database.execute(
        "SELECT CAST(data AS BLOB) FROM journal WHERE pack = ? ORDER BY place DESC LIMIT ?",
        (pack, most),
    )
    content = bytearray()
    for (row,) in rows:
        content += (row or b"").ljust(RECORD.itemsize)[: RECORD.itemsize]
    records = np.frombuffer(content, RECORD)
    is_sound = records["crc"] == checksums(bytes(content))
    return intervals_of(records[::-1], is_sound[::-1]), int(np.count_nonzero(~is_sound))


def intervals_of(records: NDArray[np.void], is_kept: Bools) -> Floats:
    """One that follows a row that is left out is marked with a gap."""
    intervals = np.column_stack([records[name][is_kept] for name in Interval._fields])
    gap_s = columns_of(intervals).gap_s
    follows_loss = np.append(False, ~is_kept)[:-1][is_kept]
    gap_s[follows_loss] = np.maximum(gap_s[follows_loss], _LOST_S)
    return intervals


def merged(known: Floats, older: Floats) -> tuple[Floats, int]:
    """In order of time, with a gap wherever one gives way to the other; and the first new place."""
    places = np.maximum.accumulate(columns_of(known).time_s).searchsorted(columns_of(older).time_s)
    intervals = np.insert(known, places, older, axis=0)
    is_older = np.insert(np.zeros(len(known), bool), places, True)
    gap_s = columns_of(intervals).gap_s
    is_seam = np.diff(is_older, prepend=False)
    gap_s[is_seam] = np.maximum(gap_s[is_seam], _LOST_S)
    return intervals, int(is_older.argmax())


def checksums(content: bytes) -> NDArray[np.uint32]:
    size = RECORD.itemsize
    starts = range(0, len(content), size)
    return np.fromiter((zlib.crc32(content[at : at + size - 4]) for at in starts), np.uint32)


def _places(database: sqlite3.Connection, pack: str) -> tuple[int, int]:
    """The first and the last."""
    first, last = (
        database.execute(f"SELECT {end}(place) FROM journal WHERE pack = ?", (pack,)).fetchone()[0]
        for end in ("min", "max")
    )
    return first or 0, last or 0
