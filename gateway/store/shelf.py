"""One pack's or bank's part of the store. Reading never fails: it gives what there is."""

import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import orjson

from gateway.core.arrays import Floats
from gateway.core.learning.history import NO_INTERVALS, News
from gateway.core.monitor.payloads import DayBody, to_json
from gateway.store import codec, journal, migrations
from gateway.store.database import LEARNED_TABLES
from gateway.store.records import BankTotals, EntityKeys, StoredModel
from gateway.store.store import Store, UnavailableError

Record = TypeVar("Record")
INTERVALS_READ = 30_000
_KINDS = {StoredModel: "model", BankTotals: "totals", EntityKeys: "entities"}


class Changes(NamedTuple):
    """All are written or none, so that a state always goes with its model and journal."""

    taken_back: int = 0
    intervals: Floats = NO_INTERVALS
    model: StoredModel | None = None
    """One that was not learned sets the stored one aside."""
    checkpoint: bytes | None = None
    earlier: bytes | None = None
    """The states that a rewind can go back to."""
    days: tuple[DayBody, ...] = ()

    def then(self, later: "Changes") -> "Changes":
        news = News(self.taken_back, tuple(self.intervals))
        news = news.then(News(later.taken_back, tuple(later.intervals)))
        return Changes(
            news.taken_back,
            news.table,
            later.model or self.model,
            later.checkpoint or self.checkpoint,
            later.earlier or self.earlier,
            self.days + later.days,
        )


class Shelf:
    def __init__(self, store: Store, name: str) -> None:
        self._store = store
        self._name = name
        # No pack's name has a slash, since it is one level of a topic.
        self._earlier_name = f"{name}/earlier"
        with suppress(UnavailableError), store.transaction() as database:
            migrations.claim(database, name)

    def checkpoints(self) -> dict[str, bytes]:
        """By identity, newest first."""
        return self._checkpoints(self._name)

    def earlier(self, identity: str) -> bytes | None:
        return self._checkpoints(self._earlier_name).get(identity)

    def intervals(self, most: int = INTERVALS_READ) -> Floats:
        """The journal's last ones, oldest first. Damaged rows are reported once, and dropped."""
        intervals = NO_INTERVALS
        with suppress(UnavailableError):
            with self._store.transaction() as database:
                intervals, damaged = journal.read(database, self._name, most)
            if damaged:
                self._store.copy_aside()
                self.write(Changes(len(intervals) + damaged, intervals))
        return intervals

    def record(self, kind: type[Record]) -> Record | None:
        """None if there is none. A damaged one is reported once, and dropped."""
        key = self._name, _KINDS[kind]
        with suppress(UnavailableError):
            with self._store.transaction() as database:
                query = "SELECT CAST(data AS BLOB) FROM records WHERE pack = ? AND kind = ?"
                row = database.execute(query, key).fetchone()
            with suppress(ValueError):
                return codec.from_bytes(kind, row[0]) if row else None
            self._store.copy_aside()
            with self._store.transaction(writes=True) as database:
                database.execute("DELETE FROM records WHERE pack = ? AND kind = ?", key)
        return None

    def write(self, changes: Changes, identity: str = "", journal_mb: float = 0) -> bool:
        """False if the disk would not take them. A `journal_mb` bounds the journal."""
        try:
            with self._store.transaction(writes=True) as database:
                self._write(database, changes, identity)
                if journal_mb and len(changes.intervals):
                    journal.bound(database, self._name, journal_mb)
        except UnavailableError:
            return False
        return True

    def write_record(self, record: BankTotals | EntityKeys) -> None:
        with suppress(UnavailableError), self._store.transaction(writes=True) as database:
            self._put(database, record)

    def forget(self) -> None:
        """The days were measured and not learned, so they stay."""
        with self._store.transaction(writes=True) as database:
            for table in set(LEARNED_TABLES) - {"days"}:
                database.execute(f"DELETE FROM {table} WHERE pack = ?", (self._name,))

    def days(self) -> list[DayBody]:
        """The sound ones. A day may be in several parts, which may overlap."""
        query = "SELECT CAST(data AS BLOB) FROM days WHERE pack = ?"
        days = []
        with suppress(UnavailableError), self._store.transaction() as database:
            for (data,) in database.execute(query, (self._name,)):
                with suppress(zlib.error):
                    days.append(orjson.loads(zlib.decompress(data)))
        return days

    def chart_entries(self) -> Iterator[Any]:
        """The sound ones, oldest first. They mean nothing to the store."""
        query = "SELECT CAST(data AS BLOB) FROM charts WHERE pack = ? ORDER BY id"
        with suppress(UnavailableError), self._store.transaction() as database:
            for (data,) in database.execute(query, (self._name,)):
                with suppress(zlib.error):
                    yield from orjson.loads(zlib.decompress(data))

    def write_chart_entries(self, entries: Iterable[Any], replaces: bool) -> int | None:
        """Returns the bytes that this added, or None if the disk would not take them."""
        data = zlib.compress(to_json(list(entries)))
        try:
            with self._store.transaction(writes=True) as database:
                if replaces:
                    database.execute("DELETE FROM charts WHERE pack = ?", (self._name,))
                database.execute("INSERT INTO charts VALUES (NULL, ?, ?)", (self._name, data))
        except UnavailableError:
            return None
        return len(data)

    def chart_bytes(self) -> int:
        query = "SELECT coalesce(sum(length(data)), 0) FROM charts WHERE pack = ?"
        with suppress(UnavailableError), self._store.transaction() as database:
            return int(database.execute(query, (self._name,)).fetchone()[0])
        return 0

    def _write(self, database: sqlite3.Connection, changes: Changes, identity: str) -> None:
        if changes.taken_back:
            journal.take_back(database, self._name, changes.taken_back)
        if len(changes.intervals):
            journal.append(database, self._name, changes.intervals)
        if changes.model and changes.model.model.source == "learned":
            self._put(database, changes.model)
        elif changes.model:
            database.execute(
                "UPDATE OR REPLACE records SET kind = 'replaced model' "
                "WHERE pack = ? AND kind = 'model'",
                (self._name,),
            )
        for day in changes.days:
            span = f"{day['first_time']:.0f} {day['last_time']:.0f}"
            row = self._name, span, zlib.compress(to_json(day))
            database.execute("INSERT OR REPLACE INTO days VALUES (?, ?, ?)", row)
        for name, data in ((self._earlier_name, changes.earlier), (self._name, changes.checkpoint)):
            if data is not None:
                database.execute(
                    "INSERT INTO checkpoints VALUES "
                    "(?, ?, (SELECT coalesce(max(generation), 0) + 1 FROM checkpoints), ?) "
                    "ON CONFLICT DO UPDATE "
                    "SET generation = excluded.generation, data = excluded.data",
                    (name, identity, data),
                )

    def _put(
        self, database: sqlite3.Connection, record: StoredModel | BankTotals | EntityKeys
    ) -> None:
        row = self._name, _KINDS[type(record)], codec.to_bytes(record, is_exact=True)
        database.execute("INSERT OR REPLACE INTO records VALUES (?, ?, ?)", row)

    def _checkpoints(self, name: str) -> dict[str, bytes]:
        query = "SELECT identity, data FROM checkpoints WHERE pack = ? ORDER BY generation DESC"
        with suppress(UnavailableError), self._store.transaction() as database:
            return dict(database.execute(query, (name,)))
        return {}


def learned_packs(store: Store) -> list[str]:
    with suppress(UnavailableError), store.transaction() as database:
        rows = database.execute(
            "SELECT DISTINCT pack FROM journal UNION SELECT pack FROM records WHERE kind = 'model'"
        )
        return [name for (name,) in rows if "/" not in name]
    return []


def charted_batteries(store: Store) -> list[str]:
    with suppress(UnavailableError), store.transaction() as database:
        return [name for (name,) in database.execute("SELECT DISTINCT pack FROM charts")]
    return []
