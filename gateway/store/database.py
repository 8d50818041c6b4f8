"""The format of `state.sqlite`: creating it, checking it and bringing it up to date."""

import re
import sqlite3
from contextlib import closing, suppress
from functools import cache
from pathlib import Path

from gateway.core.errors import InputError
from gateway.store import migrations

FORMAT_VERSION = 4
OUTBOX_TABLE = """
CREATE TABLE IF NOT EXISTS outbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT, pack TEXT NOT NULL, kind TEXT NOT NULL,
    seq INTEGER NOT NULL, payload BLOB NOT NULL
);"""
_FIRST_TABLES = f"""
CREATE TABLE IF NOT EXISTS checkpoints (
    pack TEXT NOT NULL, identity TEXT NOT NULL, generation INTEGER NOT NULL, data BLOB NOT NULL,
    PRIMARY KEY (pack, identity)
);
{OUTBOX_TABLE}"""
_SECOND_TABLES = f"""{_FIRST_TABLES}
CREATE TABLE IF NOT EXISTS dropped (
    pack TEXT NOT NULL, kind TEXT NOT NULL, count INTEGER NOT NULL, PRIMARY KEY (pack, kind)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS set_aside (
    id INTEGER PRIMARY KEY, pack TEXT NOT NULL, kind TEXT NOT NULL,
    seq INTEGER NOT NULL, payload BLOB NOT NULL
);"""
_THIRD_TABLES = f"""{_SECOND_TABLES}
CREATE TABLE IF NOT EXISTS records (
    pack TEXT NOT NULL, kind TEXT NOT NULL, data BLOB NOT NULL, PRIMARY KEY (pack, kind)
);
CREATE TABLE IF NOT EXISTS journal (
    pack TEXT NOT NULL, place INTEGER NOT NULL, data BLOB NOT NULL, PRIMARY KEY (pack, place)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS charts (id INTEGER PRIMARY KEY, pack TEXT NOT NULL, data BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS taken_in (file TEXT PRIMARY KEY) WITHOUT ROWID;"""
_TABLES = f"""{_THIRD_TABLES}
CREATE TABLE IF NOT EXISTS days (
    pack TEXT NOT NULL, span TEXT NOT NULL, data BLOB NOT NULL, PRIMARY KEY (pack, span)
) WITHOUT ROWID;"""
LEARNED_TABLES = ("records", "journal", "charts", "days")
"""Each of their rows has a checksum."""
_FAULTS_OF_THE_DISK = (
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_READONLY,
)


class DamagedError(Exception):
    """The file is not as it was written."""


def error_code(error: Exception) -> int:
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


def create(path: Path, damaged: Path | None = None) -> None:
    """Under another name first, so that an empty file at `path` is always damage.

    It gets as much of what was learned as can still be read from a `damaged` file.
    """
    draft = path.with_name(f"{path.name}.new")
    for leftover in (draft, Path(f"{draft}-journal"), Path(f"{path}-journal")):
        leftover.unlink(missing_ok=True)
    with closing(sqlite3.connect(draft)) as database:
        upgrade(database, [])
        if damaged:
            _salvage(damaged, database)
    draft.replace(path)


def verify(database: sqlite3.Connection, path: Path) -> bool:
    """True if the file is up to date, False if it needs `upgrade`.

    Raises DamagedError, InputError for a newer format, or what a failing disk raises.
    """
    try:
        version = database.execute("PRAGMA user_version").fetchone()[0]
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path}: written in format {version}; this release reads up to "
                f"{FORMAT_VERSION}. Upgrade bms-gateway, or use another state directory."
            )
        schema = _schema(database)
        is_whole = schema >= _expected(_TABLES)
        is_older = schema in map(_expected, (_FIRST_TABLES, _SECOND_TABLES, _THIRD_TABLES))
        is_sound = database.execute("PRAGMA integrity_check(1)").fetchone()[0] == "ok"
        if not (is_sound and (is_whole or is_older)):
            raise DamagedError
    except (sqlite3.Error, UnicodeDecodeError, MemoryError) as error:
        if error_code(error) in _FAULTS_OF_THE_DISK:
            raise
        raise DamagedError from None
    return bool(version == FORMAT_VERSION and is_whole)


def upgrade(database: sqlite3.Connection, older_files: list[Path]) -> None:
    """Adds the missing tables, takes those files in and writes the version, in one transaction."""
    with database:
        database.executescript(f"BEGIN; {_TABLES} PRAGMA user_version = {FORMAT_VERSION};")
        migrations.take_in(database, older_files)


def _salvage(damaged: Path, database: sqlite3.Connection) -> None:
    address = f"{damaged.resolve().as_uri()}?immutable=1"
    with database, closing(sqlite3.connect(address, uri=True)) as source:
        for table in LEARNED_TABLES:
            # A page that cannot be read hides those behind it, so it is read from both ends.
            for order in ("ASC", "DESC"):
                with suppress(sqlite3.Error, UnicodeDecodeError, MemoryError):
                    rows = source.execute(f"SELECT * FROM {table} ORDER BY 1 {order}, 2 {order}")
                    for row in rows:
                        database.execute(f"INSERT OR IGNORE INTO {table} VALUES (?, ?, ?)", row)


def _schema(database: sqlite3.Connection) -> set[tuple[str, ...]]:
    rows = database.execute("SELECT type, name, tbl_name, sql FROM sqlite_master")
    return {tuple(re.sub(r"[ \n]+", " ", str(text)) for text in row) for row in rows}


@cache
def _expected(tables: str) -> set[tuple[str, ...]]:
    with closing(sqlite3.connect(":memory:")) as database:
        database.executescript(tables)
        return _schema(database)
