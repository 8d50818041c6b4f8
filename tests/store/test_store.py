import random
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from gateway.core.errors import InputError
from gateway.store.shelf import Changes, Shelf
from gateway.store.store import Store
from tests.support import damage
from tests.support.packs import ROOT

FILE = Path("state/state.sqlite")
RELEASED = ROOT / "tests/fixtures/format-1/state.sqlite"


def test_a_changed_byte_in_the_header_or_schema_ends_in_a_store_that_saves():
    """Except SQLite's write version and ours, where another value means a newer format."""
    sound, draw = damage.sound_file(Path("sound")), random.Random(1)
    used = [offset for offset in range(100, damage.PAGE_BYTES) if sound[offset]]
    changes = [
        (offset, sound[offset] ^ draw.randrange(1, 256))
        for offset in (*range(100), *draw.sample(used, 100))
        if offset not in (18, 60, 61, 62, 63)
    ]
    outcomes = {damage.outcome(FILE.parent, sound, *change) for change in changes}
    assert outcomes == {"kept", "set aside"}


def test_a_transaction_keeps_its_lock_against_other_processes_until_it_commits(monkeypatch):
    """Opening and closing the file, even to read it, would drop the lock."""
    probe = f"import sqlite3; sqlite3.connect('{FILE}', timeout=0).execute('BEGIN IMMEDIATE')"
    answers = []

    def try_to_lock(statement):
        if statement == "COMMIT":
            answers.append(subprocess.run([sys.executable, "-c", probe], capture_output=True))

    with closing(Store(FILE.parent)) as store:
        with store.transaction() as database:
            database.set_trace_callback(try_to_lock)
        Shelf(store, "p").write(Changes(checkpoint=b"saved"), "identity")
    assert [b"database is locked" in answer.stderr for answer in answers] == [True]


def test_a_copy_that_is_set_aside_holds_the_records():
    with closing(Store(FILE.parent)) as store:
        Shelf(store, "p").write(Changes(checkpoint=b"saved"), "identity")
        store.copy_aside()
    with closing(sqlite3.connect(store.set_aside[0])) as copy:
        assert copy.execute("SELECT data FROM checkpoints").fetchall() == [(b"saved",)]


@pytest.mark.parametrize(("released", "version"), [(False, 5), (False, 999), (True, 5)])
def test_a_version_that_a_program_wrote_is_refused_and_the_file_untouched(released, version):
    damage.sound_file(FILE.parent)
    if released:
        shutil.copyfile(RELEASED, FILE)
    with closing(sqlite3.connect(FILE)) as database:
        database.execute(f"PRAGMA user_version = {version}")
    before = FILE.read_bytes()
    with pytest.raises(InputError, match="Upgrade"):
        Store(FILE.parent)
    assert FILE.read_bytes() == before


def test_an_empty_file_is_damage_but_a_first_start_is_not():
    with closing(Store(FILE.parent)) as store:
        assert not store.was_ever_damaged
    FILE.write_bytes(b"")
    with closing(Store(FILE.parent)) as store:
        assert store.was_ever_damaged
        assert store.problem is None
