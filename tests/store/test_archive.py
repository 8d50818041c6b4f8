import shutil
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest

from gateway.core.errors import InputError
from gateway.core.values.interval import Interval, columns_of
from gateway.inputs.cell_file import load_cell
from gateway.store import model_file
from gateway.store.archive import Archive
from gateway.store.journal import Journal
from tests.support.packs import ROOT, read_output

ROWS = np.arange(20.0)[:, None] + np.zeros(len(Interval._fields))
STORED = ROOT / "tests/fixtures/learning-1"
PACK = "--profile", "reference", "--cell", "auto", "--state-dir", "state"


def times(journal):
    return journal.read(1000)[0][:, 0].tolist()


def test_a_cut_at_any_byte_loses_only_the_last_rows_and_the_journal_goes_on():
    journal = Journal(Path("j"), 10**6)
    journal.append(ROWS[:3])
    whole = Path("j").read_bytes()
    for size in range(len(whole)):
        Path("j").write_bytes(whole[:size])
        journal.append(ROWS[10:11])
        assert times(journal) == [*range(max(size - 24, 0) // 80), 10]


def test_a_damaged_row_is_skipped_and_not_counted_across():
    journal = Journal(Path("j"), 10**6)
    journal.append(ROWS[:4])
    content = bytearray(Path("j").read_bytes())
    content[24 + 80 + 30] ^= 1
    Path("j").write_bytes(content)
    assert times(journal) == [0, 2, 3]
    assert columns_of(journal.read(9)[0]).gap_s.tolist() == [0, 3600, 3]


def test_the_journal_is_bounded_and_drops_its_oldest_rows():
    journal = Journal(Path("j"), 1000)
    for row in ROWS:
        journal.append(row[None])
        assert sum(path.stat().st_size for path in journal.paths if path.exists()) <= 1000
    assert times(journal) == list(range(10, 20))
    assert journal.read(7)[0][:, 0].tolist() == list(range(13, 20))


def test_rows_are_taken_back():
    journal = Journal(Path("j"), 10**6)
    journal.append(ROWS[:6])
    journal.append(ROWS[6:8], taken_back=2)
    journal.append(ROWS[:0], taken_back=3)
    assert times(journal) == [0, 1, 2]


def test_newer_formats_are_refused_untouched(monkeypatch):
    Path("j").write_bytes(b"bms-gateway journal 002\n")
    with pytest.raises(InputError, match="Upgrade"):
        Journal(Path("j"), 1000).read(1)
    learned, _ = Archive.of_pack(STORED, None, None).stored_model()
    monkeypatch.setattr(model_file, "FORMAT_VERSION", 2)
    blob = model_file.pack(learned, "")
    monkeypatch.undo()
    with pytest.raises(InputError, match="Upgrade"):
        model_file.unpack(blob, "m")


def test_files_of_format_1_open_whole():
    rows, _, (learned, _) = Archive.of_pack(STORED, None, None).read()
    assert len(rows) > 100
    assert columns_of(rows).voltage_v == pytest.approx(3.7, abs=0.6)
    assert learned.cell.capacity_ah == pytest.approx(50, rel=0.1)
    np.testing.assert_equal(
        astuple(model_file.unpack(model_file.pack(learned, ""), "m")[0]), astuple(learned)
    )


def drive(cli, *flags):
    """Where the model comes from, at the start and at the end."""
    cli("simulate", "-o", "a.log", "--cells", 3, "--duration-s", 20, "--current-period-s", 0.5)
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
    assert len(list(Path("state/learning").glob("*.forgotten"))) == 2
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
        assert (at_end, path.read_bytes()) == ("library", stored)
