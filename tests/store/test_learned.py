"""The journal and the learned model in the store."""

import shutil
from contextlib import closing
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest

from gateway.core.values.interval import Interval, columns_of
from gateway.inputs.cell_file import load_cell
from gateway.store import codec, journal
from gateway.store.records import StoredModel
from gateway.store.shelf import Changes, Shelf
from gateway.store.store import Store
from tests.support.packs import ROOT, read_output
from tests.support.stores import learned, shift

ROWS = np.arange(20.0)[:, None] + np.zeros(len(Interval._fields))
STORED = ROOT / "tests/fixtures/learning-1"
PACK = "--profile", "reference", "--cell", "auto", "--state-dir", "state"


@pytest.fixture
def store():
    with closing(Store(Path("state"))) as opened:
        yield opened


def times(shelf, most=1000):
    return shelf.intervals(most)[:, 0].tolist()


def test_a_damaged_row_is_reported_once_and_not_counted_across(store):
    shelf = Shelf(store, "p")
    shelf.write(Changes(0, ROWS[:4]))
    with store.transaction(writes=True) as database:
        database.execute("UPDATE journal SET data = substr(data, 2) WHERE place = 2")
    assert times(shelf) == [0, 2, 3]
    assert columns_of(shelf.intervals()).gap_s.tolist() == [0, 3600, 3]
    assert len(store.set_aside) == 1


def test_the_journal_is_bounded_and_drops_its_oldest_rows(store):
    shelf = Shelf(store, "p")
    for row in ROWS:
        shelf.write(Changes(0, row[None]), journal_mb=0.001)
        assert len(times(shelf)) <= 10
    assert times(shelf, 7) == list(range(13, 20))


def test_rows_are_taken_back_whether_or_not_they_were_written(store):
    changes = Changes(0, ROWS[:6]), Changes(2, ROWS[6:8]), Changes(3)
    for each in changes:
        Shelf(store, "apart").write(each)
    Shelf(store, "joined").write(changes[0])
    Shelf(store, "joined").write(changes[1].then(changes[2]))
    assert times(Shelf(store, "apart")) == times(Shelf(store, "joined")) == [0, 1, 2]


def test_older_rows_take_their_place_in_time_with_a_gap_at_each_seam():
    merged, first = journal.merged(ROWS[[0, 1, 6, 7]], ROWS[3:5])
    assert (merged[:, 0].tolist(), first) == ([0, 1, 3, 4, 6, 7], 2)
    assert columns_of(merged).gap_s.tolist() == [0, 1, 3600, 4, 3600, 7]


def test_files_of_format_1_open_whole():
    rows, stored = learned(STORED)
    assert len(rows) > 100
    assert columns_of(rows).voltage_v == pytest.approx(3.7, abs=0.6)
    assert stored.model.cell.capacity_ah == pytest.approx(50, rel=0.1)
    again = codec.from_bytes(StoredModel, codec.to_bytes(stored, is_exact=True))
    np.testing.assert_equal(astuple(again.model), astuple(stored.model))


def drive(cli, *flags, later_s=0):
    """Where the model comes from, at the start and at the end."""
    short = "--cells", 3, "--duration-s", 20, "--current-period-s", 0.5
    cli("simulate", "-o", "a.log", *short)
    shift("a.log", later_s)
    cli("replay", "a.log", *PACK, *flags, "-o", "out.jsonl")
    health = read_output("out.jsonl")["health"]
    return health[0]["learning"]["source"], health[-1]["learning"]["source"]


def test_the_model_outlives_a_restart_and_is_exported_and_forgotten(cli):
    shutil.copytree(STORED, "state")
    assert drive(cli) == ("learned", "learned")
    assert " Ah ± " in cli("model", "--state-dir", "state", "-o", "mine.toml").stdout
    assert load_cell("mine.toml").capacity_ah == pytest.approx(50, rel=0.1)
    assert load_cell("mine.toml").uncertainty.soc > 0.01
    cli("model", "--state-dir", "state", "--forget")
    assert Path("state/state.sqlite.forgotten-1").exists()
    assert "nothing has been learned" in cli("model", "--state-dir", "state", code=2).output


def test_the_advice_on_an_export_keeps_its_capacity_under_a_profile(cli):
    shutil.copytree(STORED, "state")
    printed = cli("model", "--state-dir", "state", "-o", "mine.toml").stdout
    setting = printed.partition(" Set ")[2].partition(" in a config")[0]
    Path("c.toml").write_text(f'[packs.home]\nprofile = "jk-bms"\ncell = "mine.toml"\n{setting}')
    capacity_ah = load_cell("mine.toml").capacity_ah
    assert f" of {capacity_ah:.4g} Ah, " in cli("check", "--config", "c.toml").stdout


@pytest.mark.parametrize("change", ["damage", "limits", "off"])
def test_a_model_that_does_not_apply_is_not_used(cli, monkeypatch, change):
    shutil.copytree(STORED, "state")
    (path,) = Path("state/learning").glob("*.model")
    stored = path.read_bytes()
    if change == "damage":
        path.write_bytes(stored[:999])
    elif change == "limits":
        monkeypatch.setenv("BMS_PACKS__REFERENCE__LIMITS__CELL_MAX_V", "4.1")
    else:
        monkeypatch.setenv("BMS_PACKS__REFERENCE__ESTIMATOR__LEARN", "false")
    at_start, at_end = drive(cli)
    # The journal still applies, so with learning on a new model may soon follow.
    assert at_start == "library"
    if change == "off":
        assert at_end == "library"
        assert learned("state").model.model.fingerprint == learned(STORED).model.model.fingerprint


@pytest.mark.parametrize("capacity_ah", [20, 56, 140])
def test_the_model_survives_any_correction_of_the_capacity(cli, capacity_ah):
    shutil.copytree(STORED, "state")
    drive(cli)
    assert drive(cli, "--capacity-ah", capacity_ah, later_s=30) == ("learned", "learned")
    assert read_output("out.jsonl")["state"][-1]["capacity_ah"] == pytest.approx(50, rel=0.15)
