"""The files that stood beside stores 1 and 2: learned model 1, journal 1, and chronicles 1 and 2.

A pack's were `learning/NAME@CAPACITYAh.*`, and a bank's chronicle was `bank-HASH.chronicle`.
"""

import io
import json
import logging
import re
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from gateway.core.arrays import Floats
from gateway.store import codec, journal
from gateway.store.records import StoredModel

log = logging.getLogger(__name__)

_OF_PACK = re.compile(r"(.*)@([^@]+)Ah\.(model|journal|journal\.old|chronicle)")
_JOURNAL_HEADER_BYTES = 24
_PUT_AWAY = "older-format"


def older_files(folder: Path) -> list[Path]:
    of_packs = (path for path in folder.glob("learning/*") if _OF_PACK.fullmatch(path.name))
    return sorted([*of_packs, *folder.glob("bank-*.chronicle")])


def take_in(database: sqlite3.Connection, paths: list[Path]) -> None:
    """They replace what the store has of their packs, once. So a kill at any moment is harmless."""
    marks = {path: f"{path.name} {sha256(path.read_bytes()).hexdigest()}" for path in paths}
    taken = {mark for (mark,) in database.execute("SELECT file FROM taken_in")}
    new = [path for path in paths if marks[path] not in taken]
    database.executemany("INSERT OR IGNORE INTO taken_in VALUES (?)", zip(marks.values()))
    for path in new:
        if path.name.startswith("bank-") and not _OF_PACK.fullmatch(path.name):
            _take_in_chronicle(database, path.stem, path)
    for name, stem in _stems(database, new).items():
        _take_in_journal(database, name, Path(f"{stem}.journal.old"), Path(f"{stem}.journal"))
        _take_in_model(database, name, Path(f"{stem}.model"))
        _take_in_chronicle(database, name, Path(f"{stem}.chronicle"))


def put_away(paths: list[Path], folder: Path) -> None:
    """They are kept, in case the owner goes back to the older release."""
    with suppress(OSError):
        for path in paths:
            (folder / _PUT_AWAY).mkdir(exist_ok=True)
            names = (f"{path.name}.{number}" if number else path.name for number in count())
            places = (folder / _PUT_AWAY / name for name in names)
            path.rename(next(place for place in places if not place.exists()))
        (folder / "learning").rmdir()


def claim(database: sqlite3.Connection, name: str) -> None:
    """A bank's file, and that of a pack with a long name, had only a hash of the name."""
    digest = sha256(name.encode()).hexdigest()
    for table in ("records", "journal", "charts"):
        for key in (digest, f"bank-{digest[:16]}"):
            if database.execute(f"SELECT 1 FROM {table} WHERE pack = ?", (key,)).fetchone():
                database.execute(
                    f"UPDATE OR REPLACE {table} SET pack = ? WHERE pack = ?", (name, key)
                )


def _stems(database: sqlite3.Connection, paths: list[Path]) -> dict[str, Path]:
    """A pack had files for each capacity. The newest checkpoint's stand, or else the latest."""
    ranked = []
    for path in paths:
        if parts := _OF_PACK.fullmatch(path.name):
            name = unquote(parts[1])
            query = "SELECT identity FROM checkpoints WHERE pack = ? ORDER BY generation DESC"
            (identity,) = database.execute(query, (name,)).fetchone() or ("",)
            rank = f", {parts[2]} Ah, " in identity, path.stat().st_mtime
            ranked.append((rank, name, path.with_name(f"{parts[1]}@{parts[2]}Ah")))
    return {name: stem for _, name, stem in sorted(ranked)}


def _take_in_journal(database: sqlite3.Connection, name: str, *paths: Path) -> None:
    if found := [path for path in paths if path.exists()]:
        database.execute("DELETE FROM journal WHERE pack = ?", (name,))
        journal.append(database, name, _intervals(found))


def _intervals(paths: list[Path]) -> Floats:
    """After its header, a file had today's rows. A negative `elapsed_s` took back so many."""
    size = journal.RECORD.itemsize
    bodies = (path.read_bytes()[_JOURNAL_HEADER_BYTES:] for path in paths)
    content = b"".join(body[: len(body) // size * size] for body in bodies)
    records = np.frombuffer(content, journal.RECORD)
    is_kept = records["crc"] == journal.checksums(content)
    for place in np.flatnonzero(is_kept & (records["elapsed_s"] < 0)).tolist():
        before = np.flatnonzero(is_kept[: place + 1])
        is_kept[before[int(records["elapsed_s"][place]) - 1 :]] = False
    return journal.intervals_of(records, is_kept)


def _take_in_model(database: sqlite3.Connection, name: str, path: Path) -> None:
    if not path.exists():
        return
    try:
        values = read_archive(path.read_bytes())
    except ValueError:
        log.warning(
            "a damaged model is left out, and will be fitted again", extra={"path": str(path)}
        )
        return

    def part(prefix: str) -> dict[str, Any]:
        own = {key.removeprefix(prefix): v for key, v in values.items() if key.startswith(prefix)}
        return {key: list(value) if np.ndim(value) > 2 else value for key, value in own.items()}

    cell = part("model.") | {"uncertainty": part("uncertainty.")}
    model = part("knowledge.") | {"cell": cell, "curves": [part("curve.")]}
    stored = codec.built(StoredModel, {"model": model, "learned_from": values["learned_from"]})
    data = codec.to_bytes(stored, is_exact=True)
    database.execute("INSERT OR REPLACE INTO records VALUES (?, 'model', ?)", (name, data))


def read_archive(blob: bytes) -> dict[str, Any]:
    """A NumPy archive with some facts in JSON. Raises ValueError if its own CRCs show damage."""
    try:
        with np.load(io.BytesIO(blob), allow_pickle=False) as archive:
            values = dict(archive)
        facts: dict[str, Any] = json.loads(values.pop("facts").tobytes())
    except Exception as error:  # Damage can surface anywhere in zipfile or NumPy.
        raise ValueError(error) from None
    return values | facts


def _take_in_chronicle(database: sqlite3.Connection, name: str, path: Path) -> None:
    if path.exists():
        data = zlib.compress(b"[%s]" % b",".join(_chronicle_entries(path)))
        database.execute("DELETE FROM charts WHERE pack = ?", (name,))
        database.execute("INSERT INTO charts VALUES (NULL, ?, ?)", (name, data))


def _chronicle_entries(path: Path) -> Iterator[bytes]:
    """A line was the CRC-32 of its JSON in hex, a space, and the JSON."""
    for line in path.read_bytes().split(b"\n"):
        checksum, _, text = line.partition(b" ")
        if text and checksum == b"%08x" % zlib.crc32(text):
            yield text
