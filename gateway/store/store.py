"""The SQLite file under the state directory. Its failures never reach estimation.

Only SQLite may open it. Closing any other descriptor of the file would drop the process's POSIX
locks, and a reader would then roll back a transaction that is still being written.
"""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from gateway.core.errors import InputError
from gateway.store import database, migrations

log = logging.getLogger(__name__)

FILE_NAME = "state.sqlite"
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class UnavailableError(Exception):
    """The disk is full, read-only or failing. `Store.problem` says which."""


class Store:
    """Gives transactions. Only the thread that made it may use it.

    After any failure the file is opened and checked anew; a damaged one is set aside.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self.problem: str | None = None
        self.set_aside: list[Path] = []
        self.files_created = 0
        self._connection: sqlite3.Connection | None = None
        self._stand_in: sqlite3.Connection | None = None
        """What is read while an older format cannot be brought up to date on the disk."""
        self._lock = FileLock(self.path.with_name("lock"), thread_local=False)
        with suppress(UnavailableError), self.transaction():
            pass

    @contextmanager
    def transaction(self, writes: bool = False) -> Iterator[sqlite3.Connection]:
        try:
            connection = self._connection or (None if writes else self._stand_in)
            with connection or self._open(writes) as connection:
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

    def copy_aside(self, reason: str = "damaged") -> Path | None:
        """As for damage inside one record, when the rest of the file stays in use."""
        with suppress(UnavailableError), self.transaction() as disk:
            spare = self._spare_name(reason)
            with closing(sqlite3.connect(spare)) as copy:
                disk.backup(copy)
            if reason == "damaged":
                self._note_aside(spare)
            return spare
        return None

    def close(self) -> None:
        self._disconnect()
        self._drop_stand_in()
        self._lock.release()

    def _open(self, writes: bool) -> sqlite3.Connection:
        self._take_lock()
        try:
            try:
                return self._connect(writes)
            except database.DamagedError:
                self._disconnect()
                self._move_aside()
                return self._connect(writes)
        except InputError:
            self.close()
            raise

    def _connect(self, writes: bool) -> sqlite3.Connection:
        folder = self.path.parent
        if not self.path.exists():
            database.create(self.path, self.set_aside[-1] if self.set_aside else None)
            self.files_created += 1
        connection = self._connection = sqlite3.connect(self.path)
        is_current = database.verify(connection, self.path)
        older_files = migrations.older_files(folder)
        if is_current and not older_files:
            return connection
        try:
            database.upgrade(connection, older_files)
        except sqlite3.OperationalError as error:
            if writes:
                raise
            self._disconnect()
            self.problem = f"{self.path}: {error}"
            self._stand_in = copy_in_memory(folder)
            return self._stand_in
        self._drop_stand_in()
        migrations.put_away(older_files, folder)
        return connection

    def _take_lock(self) -> None:
        if self._lock.is_locked:
            return
        self.path.parent.mkdir(parents=True, exist_ok=True)
        # A directory that cannot be written can still be read, and needs no lock.
        with suppress(OSError, NotImplementedError):
            try:
                self._lock.acquire(blocking=False)
            except Timeout:
                raise InputError(
                    f"{self.path.parent}: another gateway is using this state directory. Give "
                    "each its own."
                ) from None

    def _spare_name(self, reason: str) -> Path:
        names = (self.path.with_name(f"{FILE_NAME}.{reason}-{n}") for n in count(1))
        return next(name for name in names if not name.exists())

    def _note_aside(self, spare: Path) -> None:
        self.set_aside.append(spare)
        log.warning("damaged state set aside", extra={"path": str(spare)})

    def _move_aside(self) -> None:
        spare = self.path.rename(self._spare_name("damaged"))
        self._note_aside(spare)
        with suppress(FileNotFoundError):
            Path(f"{self.path}-journal").rename(f"{spare}-journal")

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def _drop_stand_in(self) -> None:
        if self._stand_in is not None:
            self._stand_in.close()
            self._stand_in = None


class StoreCopy(Store):
    """A state directory as it is now, read without a change to it, even while a gateway runs."""

    def _open(self, writes: bool) -> sqlite3.Connection:
        self._connection = copy_in_memory(self.path.parent)
        return self._connection

    def copy_aside(self, reason: str = "damaged") -> None:
        return None

    def _move_aside(self) -> None:
        return None


def copy_in_memory(folder: Path) -> sqlite3.Connection:
    """In today's format."""
    path = folder / FILE_NAME
    copy = sqlite3.connect(":memory:")
    if path.exists():
        with closing(sqlite3.connect(path)) as source:
            source.backup(copy)
        database.verify(copy, path)
    database.upgrade(copy, migrations.older_files(folder))
    return copy
