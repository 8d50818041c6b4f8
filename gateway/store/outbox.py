"""Messages that wait for the broker: in memory at first, then on disk in batches."""

import sqlite3
import zlib
from collections import Counter, deque
from collections.abc import Container
from contextlib import closing, suppress
from functools import cached_property
from itertools import islice

from gateway.core.values.outbox import MEMORY_BYTES, Batch, Message
from gateway.store.database import OUTBOX_TABLE
from gateway.store.store import Store, UnavailableError

_ROW_OVERHEAD_BYTES = 64
_THIN_TO = 0.9
_MOST_SET_ASIDE = 10
_SIZE = f"length(payload) + {_ROW_OVERHEAD_BYTES}"


class Outbox:
    """One pack's backlog, oldest first, and the count of what had to be dropped from it.

    After it is made, use it from one thread: the store's.
    """

    def __init__(self, pack: str, store: Store | None, most_bytes: int) -> None:
        self._pack = pack
        self._store = store
        self._most_bytes = most_bytes
        self._memory_bytes = 0
        self._disk_bytes: int | None = None
        self._undeleted: set[int] = set()
        """Rows that were sent but could not be deleted, the disk being read-only."""
        self._searched_id: dict[frozenset[str], int] = {}
        """By the kinds passed over: up to here the disk holds no other. It spares long searches."""
        self._file_number = 0
        self._dropped: Counter[str] = Counter()
        """Those that are not yet counted on disk."""
        self._aside: deque[Message] = deque(maxlen=_MOST_SET_ASIDE)

    @cached_property
    def _memory(self) -> sqlite3.Connection:
        memory = sqlite3.connect(":memory:", isolation_level=None)
        memory.execute(OUTBOX_TABLE)
        return memory

    def put(self, messages: list[Message]) -> None:
        rows = [
            (self._pack, kind, seq, zlib.compress(payload, 1)) for kind, seq, payload in messages
        ]
        self._insert(self._memory, rows)
        self._memory_bytes += sum(len(row[3]) + _ROW_OVERHEAD_BYTES for row in rows)
        most_bytes = min(self._most_bytes, MEMORY_BYTES)
        if self._memory_bytes > most_bytes:
            self.flush()
        if self._memory_bytes > most_bytes:
            self._memory_bytes = self._thin(self._memory, most_bytes, self._dropped)

    def set_aside(self, message: Message) -> None:
        """Keeps the last few messages that could not be sent, for their owner to look at."""
        self._aside.append(message)

    def flush(self) -> None:
        if self._store is None or not (self._memory_bytes or self._dropped or self._aside):
            return
        rows = self._memory.execute(
            "SELECT pack, kind, seq, payload FROM outbox ORDER BY id"
        ).fetchall()
        dropped = self._dropped.copy()
        with suppress(UnavailableError):
            with self._store.transaction(writes=True) as disk:
                size = (
                    self._size(disk) if self._disk_bytes is None else self._disk_bytes
                ) + self._memory_bytes
                self._insert(disk, rows)
                if size > self._most_bytes:
                    size = self._thin(disk, self._most_bytes, dropped)
                self._record_losses(disk, dropped)
            self._memory.execute("DELETE FROM outbox")
            self._disk_bytes = size
            self._memory_bytes = 0
            self._dropped.clear()
            self._aside.clear()

    def _record_losses(self, disk: sqlite3.Connection, dropped: Counter[str]) -> None:
        disk.executemany(
            "INSERT INTO dropped VALUES (?, ?, ?) "
            "ON CONFLICT DO UPDATE SET count = count + excluded.count",
            [(self._pack, kind, count) for kind, count in dropped.items()],
        )
        if self._aside:
            disk.executemany(
                "INSERT INTO set_aside (pack, kind, seq, payload) VALUES (?, ?, ?, ?)",
                [(self._pack, *message) for message in self._aside],
            )
            disk.execute(
                "DELETE FROM set_aside WHERE id IN "
                "(SELECT id FROM set_aside WHERE pack = ? ORDER BY id DESC LIMIT -1 OFFSET ?)",
                (self._pack, _MOST_SET_ASIDE),
            )

    def oldest(self, count: int, but: frozenset[str] = frozenset()) -> Batch:
        """Passes over the kinds in `but`."""
        rows = []
        if self._store is not None:
            with suppress(UnavailableError), self._store.transaction() as disk:
                self._notice_new_file(self._store)
                rows = self._select(
                    disk, count, but, self._searched_id.get(but, 0), self._undeleted
                )
                (last_id,) = disk.execute("SELECT coalesce(max(id), 0) FROM outbox").fetchone()
                self._searched_id[but] = rows[0][0] - 1 if rows else last_id
        on_disk = bool(rows)
        rows = rows or self._select(self._memory, count, but, 0, ())
        messages = []
        for _, kind, seq, payload in rows:
            try:
                messages.append(Message(kind, seq, zlib.decompress(payload)))
            except zlib.error:
                self._dropped[kind] += 1
        return Batch(messages, on_disk, {row_id: (kind, seq) for row_id, kind, seq, _ in rows})

    def _select(
        self,
        database: sqlite3.Connection,
        count: int,
        but: frozenset[str],
        after_id: int,
        sent: Container[int],
    ) -> list[tuple[int, str, int, bytes]]:
        query = (
            "SELECT id, kind, seq, payload FROM outbox WHERE pack = ? AND id > ? "
            f"AND kind NOT IN ({', '.join('?' * len(but))}) ORDER BY id"
        )
        with closing(database.execute(query, (self._pack, after_id, *but))) as rows:
            return list(islice((row for row in rows if row[0] not in sent), count))

    def _notice_new_file(self, store: Store) -> None:
        """Once a damaged file is set aside, the ids begin again."""
        if self._file_number != store.files_created:
            self._file_number = store.files_created
            self._undeleted = set()
            self._searched_id = {}

    def remove(self, batch: Batch, keeping: Container[tuple[str, int]] = ()) -> None:
        """All of the batch, except the messages whose kind and `seq` are in `keeping`."""
        statement = "DELETE FROM outbox WHERE id = ?"
        if not (sent := {row_id for row_id, key in batch.rows.items() if key not in keeping}):
            return
        if batch.on_disk and self._store is not None:
            self._undeleted |= sent
            self._disk_bytes = None
            with suppress(UnavailableError):
                with self._store.transaction(writes=True) as disk:
                    self._notice_new_file(self._store)
                    disk.executemany(statement, zip(self._undeleted))
                self._undeleted.clear()
        else:
            self._memory.executemany(statement, zip(sent))
            self._memory_bytes = self._size(self._memory)

    def take_dropped(self) -> Counter[str]:
        """How many of each kind were dropped since the last call, in earlier runs too."""
        dropped = self._dropped
        self._dropped = Counter()
        if self._store is not None:
            query = "SELECT kind, count FROM dropped WHERE pack = ?"
            with suppress(UnavailableError):
                with self._store.transaction() as disk:
                    stored = dict(disk.execute(query, (self._pack,)))
                if stored:
                    with self._store.transaction(writes=True) as disk:
                        disk.execute("DELETE FROM dropped WHERE pack = ?", (self._pack,))
                    dropped.update(stored)
        return dropped

    def close(self) -> None:
        self.flush()
        self._memory.close()

    @staticmethod
    def _insert(database: sqlite3.Connection, rows: list[tuple[str, str, int, bytes]]) -> None:
        database.executemany(
            "INSERT INTO outbox (pack, kind, seq, payload) VALUES (?, ?, ?, ?)", rows
        )

    def _size(self, database: sqlite3.Connection) -> int:
        query = f"SELECT coalesce(sum({_SIZE}), 0) FROM outbox WHERE pack = ?"
        return int(database.execute(query, (self._pack,)).fetchone()[0])

    def _thin(self, database: sqlite3.Connection, most_bytes: int, dropped: Counter[str]) -> int:
        """Halves the rate of telemetry, oldest first, again and again; events go last of all."""
        size = self._size(database)
        # seq & -seq is the largest power of two that divides seq: odd numbers go first.
        order = (
            "kind = 'events', CASE kind WHEN 'events' THEN 0 ELSE (seq | 4096) & -(seq | 4096) "
            "END, id"
        )
        rows = database.execute(
            f"SELECT id, kind, {_SIZE} FROM outbox WHERE pack = ? ORDER BY {order}", (self._pack,)
        )
        doomed = []
        for row_id, kind, row_bytes in rows:
            if size <= (most_bytes if kind == "events" else _THIN_TO * most_bytes):
                break
            doomed.append((row_id,))
            dropped[kind] += 1
            size -= row_bytes
        rows.close()
        database.executemany("DELETE FROM outbox WHERE id = ?", doomed)
        return size
