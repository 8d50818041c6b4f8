import random
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from gateway.errors import InputError
from gateway.storage.store import Store
from tests.support import damage
from tests.support.packs import ROOT

FILE = Path("state/state.sqlite")
RELEASED = ROOT / "tests/fixtures/format-1/state.sqlite"


def test_a_changed_byte_in_the_header_or_schema_ends_in_a_store_that_saves():
    """`python -m benchmarks.store_damage` tries them all."""
    sound, draw = damage.sound_file(Path("sound")), random.Random(1)
    used = [offset for offset in range(100, damage.PAGE_BYTES) if sound[offset]]
    changes = [
        (offset, sound[offset] ^ draw.randrange(1, 256))
        for offset in (*range(100), *draw.sample(used, 100))
    ]
    outcomes = {damage.outcome(FILE.parent, sound, *change) for change in changes}
    assert outcomes == {"kept", "set aside"}


@pytest.mark.parametrize(("offset", "value"), [(63, 0), (63, 2), (63, 254), (61, 1), (60, 128)])
def test_a_damaged_version_number_is_mended_and_nothing_is_lost(offset, value):
    assert damage.outcome(FILE.parent, damage.sound_file(Path("sound")), offset, value) == "kept"


@pytest.mark.parametrize(("released", "version"), [(False, 2), (False, 999), (True, 2)])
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
