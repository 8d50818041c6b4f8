"""One state directory copied into another: a backup, or a state handed to the service."""

import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from gateway.core.errors import InputError
from gateway.store.counters import carry_over
from gateway.store.database import LEARNED_TABLES
from gateway.store.store import Store, StoreCopy, UnavailableError

_OF_MESSAGES = ("outbox", "dropped", "set_aside")


class Transferred(NamedTuple):
    names: list[str]
    """Of the packs and banks."""
    earlier: Path | None
    """A copy of the store that was there."""


def transfer(source: Path, target: Path) -> Transferred:
    """Each battery of the source replaces its namesake. The target's other ones stay.

    Messages that wait for a broker are copied only into a new store, so that none goes twice.
    """
    with closing(StoreCopy(source)) as copy:
        if copy.problem:
            raise InputError(f"{copy.problem}. Check the path and its permissions.")
        with copy.transaction() as original:
            names = _names(original)
            if not names:
                raise InputError(f"{source}: there is no stored state here. Check the path.")
            with closing(Store(target)) as store:
                earlier = _replace(original, store, names)
                for name in names:
                    carry_over(source, target, name)
    _give_to_owner(target)
    return Transferred([name for name in names if "/" not in name], earlier)


def _names(database: sqlite3.Connection) -> list[str]:
    selects = (f"SELECT pack FROM {table}" for table in ("checkpoints", *LEARNED_TABLES))
    return [name for (name,) in database.execute(" UNION ".join(selects))]


def _replace(original: sqlite3.Connection, store: Store, names: list[str]) -> Path | None:
    is_new = store.files_created > 0
    earlier = None if is_new else store.copy_aside("replaced")
    if not store.problem:
        with suppress(UnavailableError), store.transaction(writes=True) as database:
            for table in ("checkpoints", *LEARNED_TABLES, *(_OF_MESSAGES if is_new else ())):
                own = [*names, *(f"{name}/earlier" for name in names)]
                database.executemany(f"DELETE FROM {table} WHERE pack = ?", zip(own))
                _copy_table(original, database, table)
    if store.problem:
        raise InputError(f"{store.problem}. Make room or mend the permissions, and try again.")
    return earlier


def _copy_table(original: sqlite3.Connection, database: sqlite3.Connection, table: str) -> None:
    every = original.execute(f"SELECT * FROM {table} LIMIT 0").description
    columns = [name for name, *_ in every if name != "id"]
    rows = original.execute(f"SELECT {', '.join(columns)} FROM {table}")
    values = ", ".join("?" * len(columns))
    database.executemany(f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({values})", rows)


def _give_to_owner(folder: Path) -> None:
    """Files that root made must be the service's own, as its directory is."""
    owner = folder.stat()
    for path in folder.rglob("*"):
        if path.lstat().st_uid != owner.st_uid:
            with suppress(PermissionError):
                os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
