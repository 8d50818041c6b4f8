"""The SQLite file under the state directory. Its failures never reach estimation.

Only SQLite may open it. Closing any other descriptor of the file would drop the process's POSIX
locks, and a reader would then roll back a transaction that is still being written.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import IO

from gateway.core import log
from gateway.core.errors import InputError
from gateway.store import database
from gateway.store.lock import try_lock

FILE_NAME = "state.sqlite"
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class UnavailableError(Exception):
    """The disk is full, read-only or failing. `Store.problem` says which."""


class Store:
    """Checkpoints, and transactions for the outbox. Only the thread that made it may use it.

    After any failure the file is opened and checked anew; a damaged one is set aside.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self.problem: str | None = None
        self.set_aside: list[Path] = []
        self.files_created = 0
        self._connection: sqlite3.Connection | None = None
        self._lock: IO[bytes] | None = None
        with suppress(UnavailableError), self.transaction():
            pass

    @contextmanager
    def transaction(self, writes: bool = False) -> Iterator[sqlite3.Connection]:
        try:
            connection = self._connection or self._open()
            with connection:
                yield connection
        except (sqlite3.Error, OSError, database.DamagedError) as error:
            self._disconnect()
            self.problem = f"{self.path}: {str(error) or 'the file is damaged'}"
            if database.error_code(error) in _DAMAGE:
                with suppress(OSError):
                    self._move_aside()
            raise UnavailableError from None
        if writes:
            self.problem = None

    @property
    def was_ever_damaged(self) -> bool:
        return any(self.path.parent.glob(f"{FILE_NAME}.damaged-*"))

    def _open(self) -> sqlite3.Connection:
        self._take_lock()
        try:
            return self._connect()
        except database.DamagedError:
            self._disconnect()
            self._move_aside()
            return self._connect()
        except InputError:
            self.close()
            raise

    def _connect(self) -> sqlite3.Connection:
        if not self.path.exists():
            database.create(self.path)
            self.files_created += 1
        connection = self._connection = sqlite3.connect(self.path)
        if not database.verify(connection, self.path):
            # On a disk that cannot be written, the checkpoints can still be read.
            with suppress(sqlite3.OperationalError):
                database.upgrade(connection)
        return connection

    def _take_lock(self) -> None:
        if self._lock is not None:
            return
        self.path.parent.mkdir(parents=True, exist_ok=True)
        # A directory that cannot be written can still be read, and needs no lock.
        with suppress(OSError):
            self._lock = self.path.with_name("lock").open("ab")
            if not try_lock(self._lock):
                self.close()
                raise InputError(
                    f"{self.path.parent}: another gateway is using this state directory. Give "
                    "each its own."
                )

    def _spare_name(self) -> Path:
        names = (self.path.with_name(f"{FILE_NAME}.damaged-{n}") for n in count(1))
        return next(name for name in names if not name.exists())

    def _note_aside(self, spare: Path) -> None:
        self.set_aside.append(spare)
        log.warning("damaged state set aside", path=str(spare))

    def _move_aside(self) -> None:
        spare = self.path.rename(self._spare_name())
        self._note_aside(spare)
        with suppress(FileNotFoundError):
            Path(f"{self.path}-journal").rename(f"{spare}-journal")

    def copy_aside(self) -> None:
        """For damage inside one record: the rest of the file stays in use."""
        with suppress(UnavailableError), self.transaction() as disk:
            spare = self._spare_name()
            with closing(sqlite3.connect(spare)) as copy:
                disk.backup(copy)
            self._note_aside(spare)

    def load_checkpoints(self, pack: str) -> dict[str, bytes]:
        """By identity, newest first."""
        query = "SELECT identity, data FROM checkpoints WHERE pack = ? ORDER BY generation DESC"
        with suppress(UnavailableError), self.transaction() as disk:
            return dict(disk.execute(query, (pack,)))
        return {}

    def save_checkpoint(self, pack: str, identity: str, data: bytes) -> None:
        statement = (
            "INSERT INTO checkpoints VALUES (?, ?, (SELECT coalesce(max(generation), 0) + 1 FROM "
            "checkpoints), ?) "
            "ON CONFLICT DO UPDATE SET generation = excluded.generation, data = excluded.data"
        )
        with suppress(UnavailableError), self.transaction(writes=True) as disk:
            disk.execute(statement, (pack, identity, data))

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def close(self) -> None:
        self._disconnect()
        if self._lock is not None:
            self._lock.close()
            self._lock = None
