"""State that each release stored, on its way into the one store."""

import os
import shutil
import signal
import sqlite3
from contextlib import closing
from itertools import count
from pathlib import Path

import pytest

from gateway.store import schema
from gateway.store.outbox import Outbox
from gateway.store.records import Stamp
from gateway.store.shelf import Shelf
from gateway.store.store import Store
from tests.support.packs import ROOT
from tests.support.stores import learned

FIXTURES = ROOT / "tests/fixtures"


def older_state(example):
    shutil.rmtree("old", ignore_errors=True)
    shutil.copytree(FIXTURES / example, "old")
    for model in Path("old").glob("learning/*.model"):
        shutil.copy(FIXTURES / "chronicle-2/p.chronicle", model.with_suffix(".chronicle"))


def contents():
    with closing(Store(Path("old"))) as store:
        shelf = Shelf(store, "stored")
        assert not (store.problem or store.set_aside)
        found = shelf.checkpoints(), list(shelf.chart_entries()), shelf.intervals().tobytes()
        backlog = Outbox("stored", store, 10**6).oldest(10).messages
    model = learned("old", "stored").model
    return *found, backlog, model and model.model.fingerprint


def was_killed_at(moment):
    """The moments are those before each statement of SQL, and before each file is moved."""
    if child := os.fork():
        return os.WIFSIGNALED(os.waitpid(child, 0)[1])
    passed, connect, move = count(), sqlite3.connect, os.replace

    def tick(statement=""):
        if not statement.startswith("INSERT INTO journal") and next(passed) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    def traced(*arguments, **options):
        connection = connect(*arguments, **options)
        if arguments[0] != ":memory:":
            connection.set_trace_callback(tick)
        return connection

    sqlite3.connect = traced
    os.replace = os.rename = lambda *paths: tick() or move(*paths)
    try:
        Store(Path("old")).close()
    finally:
        os._exit(0)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("example", ["format-1", "learned-1", "format-2"])
def test_a_kill_at_any_moment_of_the_migration_loses_nothing(example):
    older_state(example)
    whole = contents()
    assert whole[0]
    assert bool(whole[1] and whole[2] and whole[4]) == (example != "format-1")
    for moment in count():
        older_state(example)
        if not was_killed_at(moment):
            break
        assert contents() == whole
    assert moment > 8


def test_a_record_that_differs_from_its_stored_schema_is_refused():
    with pytest.raises(TypeError, match="boot_id"):
        schema._record(Stamp, "wall_s wall_trusted monotonic_s")
