import shutil
import time
from pathlib import Path

import pytest

from gateway.core.monitor.payloads import Report
from gateway.store.counters import CounterFile, sequence_file
from gateway.store.sequence import RESERVED, Sequence
from tests.support.packs import ROOT


def run(count=3, checkpointed=None, lost=False, clean=False):
    sequence = Sequence(["state", "events"], sequence_file(Path(), "p"))
    sequence.resume(checkpointed or {}, lost)
    seqs = []
    for _ in range(count):
        seqs.append(sequence.number(Report("p", "state", {})).payload["seq"])
        if sequence.is_running_out():
            sequence.claim(sequence.wanted())
    if clean:
        sequence.release()
    time.sleep(0.005)
    return seqs


def test_a_clean_stop_leaves_no_gap_and_a_crash_no_repeat():
    assert run(clean=True) == [0, 1, 2]
    assert run(RESERVED + 9)[0] == 3
    assert run()[0] > RESERVED + 12


def test_it_goes_on_from_a_checkpoint_that_another_release_wrote():
    assert run(checkpointed={"state": 70}, clean=True)[0] == 70
    assert run(checkpointed={"state": 900})[0] == 900


def test_the_loss_of_the_store_or_of_one_copy_changes_nothing():
    run(clean=True)
    path = sequence_file(Path(), "p").path
    path.write_bytes(path.read_bytes().replace(b": 3", b": 1", 1))
    assert run(lost=True)[0] == 3


@pytest.mark.parametrize("file", ["empty", "gone"])
def test_the_loss_of_everything_never_starts_again_from_zero(file):
    before, path = run(), sequence_file(Path(), "p").path
    for _ in range(2):
        path.write_bytes(b"") if file == "empty" else path.unlink()
        after = run(lost=file == "gone")
        assert after[0] > before[-1]
        before = after


def test_restarts_on_a_disk_that_takes_nothing_repeat_no_number(monkeypatch):
    seqs = run(clean=True)
    monkeypatch.setattr(CounterFile, "write", lambda *_: False)
    for _ in range(3):
        seqs += run(checkpointed={"state": 3})
    assert seqs == sorted(set(seqs))


def test_a_stored_file_of_format_1_is_gone_on_from():
    shutil.copytree(ROOT / "tests/fixtures/sequence-1", ".", dirs_exist_ok=True)
    assert run(2) == [123_456, 123_457]
