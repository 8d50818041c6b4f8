"""The SQLite file under the state directory. Its failures never reach estimation."""

import fcntl
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import IO

from gateway import log
from gateway.errors import InputError

FORMAT_VERSION = 1
FILE_NAME = "state.sqlite"
OUTBOX_TABLE = """
CREATE TABLE IF NOT EXISTS outbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT, pack TEXT NOT NULL, kind TEXT NOT NULL,
    seq INTEGER NOT NULL, payload BLOB NOT NULL
);"""
_SCHEMA = f"""
BEGIN;
CREATE TABLE IF NOT EXISTS checkpoints (
    pack TEXT NOT NULL, identity TEXT NOT NULL, generation INTEGER NOT NULL, data BLOB NOT NULL,
    PRIMARY KEY (pack, identity)
);
{OUTBOX_TABLE}
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;"""
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class UnavailableError(Exception):
    """The disk is full, read-only or failing. `Store.problem` says which."""


class Store:
    """Use it from one thread at a time."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self.problem: str | None = None
        self.set_aside: list[Path] = []
        self._connection: sqlite3.Connection | None = None
        self._lock: IO[bytes] | None = None
        with suppress(UnavailableError), self.transaction():
            pass

    @contextmanager
    def transaction(self, writes: bool = False) -> Iterator[sqlite3.Connection]:
        try:
            self._connection = self._connection or self._open()
            with self._connection:
                yield self._connection
        except (sqlite3.Error, OSError) as error:
            self._disconnect()
            self.problem = f"{self.path}: {error}"
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE:
                with suppress(OSError):
                    self._move_aside()
            raise UnavailableError from None
        if writes:
            self.problem = None

    def _open(self) -> sqlite3.Connection:
        self._take_lock()
        connection = self._connection = sqlite3.connect(self.path, check_same_thread=False)
        version = connection.execute("PRAGMA user_version").fetchone()[0]
        if version > FORMAT_VERSION:
            self.close()
            raise InputError(
                f"{self.path}: written in format {version}; this release reads up to "
                f"{FORMAT_VERSION}. "
                "Upgrade bms-gateway, or use another state directory."
            )
        if connection.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
            damage = sqlite3.DatabaseError("the file is damaged")
            damage.sqlite_errorcode = sqlite3.SQLITE_CORRUPT
            raise damage
        if version < FORMAT_VERSION:
            connection.executescript(_SCHEMA)
        return connection

    def _take_lock(self) -> None:
        if self._lock is not None:
            return
        self.path.parent.mkdir(parents=True, exist_ok=True)
        # A directory that cannot be written can still be read, and needs no lock.
        with suppress(OSError):
            self._lock = self.path.with_name("lock").open("ab")
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self.close()
                raise InputError(
                    f"{self.path.parent}: another gateway is using this state directory. Give "
                    "each its own."
                ) from None

    def _spare_name(self) -> Path:
        names = (self.path.with_name(f"{FILE_NAME}.damaged-{n}") for n in count(1))
        spare = next(name for name in names if not name.exists())
        self.set_aside.append(spare)
        log.warning("damaged state set aside", path=str(spare))
        return spare

    def _move_aside(self) -> None:
        spare = self.path.rename(self._spare_name())
        with suppress(FileNotFoundError):
            Path(f"{self.path}-journal").rename(f"{spare}-journal")

    def copy_aside(self) -> None:
        """For damage inside one record: the rest of the file stays in use."""
        with suppress(OSError):
            shutil.copyfile(self.path, self._spare_name())

    def load_checkpoints(self, pack: str) -> dict[str, bytes]:
        """By identity, newest first."""
        query = "SELECT identity, data FROM checkpoints WHERE pack = ? ORDER BY generation DESC"
        with suppress(UnavailableError), self.transaction() as database:
            return dict(database.execute(query, (pack,)))
        return {}

    def save_checkpoint(self, pack: str, identity: str, data: bytes) -> None:
        statement = (
            "INSERT INTO checkpoints VALUES (?, ?, (SELECT coalesce(max(generation), 0) + 1 FROM "
            "checkpoints), ?) "
            "ON CONFLICT DO UPDATE SET generation = excluded.generation, data = excluded.data"
        )
        with suppress(UnavailableError), self.transaction(writes=True) as database:
            database.execute(statement, (pack, identity, data))

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def close(self) -> None:
        self._disconnect()
        if self._lock is not None:
            self._lock.close()
            self._lock = None
