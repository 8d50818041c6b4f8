import random
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from gateway.store.counters import CounterFile
from gateway.store.energy import EnergyTotals
from tests.support.packs import ROOT


@pytest.fixture
def disk():
    with ThreadPoolExecutor(1) as thread:
        yield thread


def out_kwh(totals, metered_kwh, now_s, final=False):
    state = {"energy_in_kwh": 0.0, "energy_out_kwh": metered_kwh}
    return totals.published(state, now_s, final)["energy_out_kwh"]


@pytest.mark.parametrize("seed", range(5))
def test_no_crash_lost_checkpoint_or_torn_write_lowers_a_total_or_counts_twice(disk, seed):
    draw, published, true_kwh, checkpoint_kwh = random.Random(seed), [], 0.0, 0.0
    for _ in range(20):
        totals, metered_kwh = EnergyTotals(Path(), "p", disk), checkpoint_kwh
        for step in range(draw.randrange(1, 60)):
            published.append(out_kwh(totals, metered_kwh, 10.0 * step))
            disk.submit(int).result()
            assert published[-1] <= true_kwh + 1e-6
            checkpoint_kwh = metered_kwh if draw.random() < 0.05 else checkpoint_kwh
            metered_kwh, true_kwh = metered_kwh + 0.01, true_kwh + 0.01
        checkpoint_kwh *= draw.random() > 0.2
        if draw.random() < 0.3:  # The power is cut in a write, before its totals are published.
            file = totals._file
            torn = file._staler
            published.append(out_kwh(totals, metered_kwh - 0.01, 10.0 * step))
            with file.path.open("r+b") as pages:
                pages.seek(4096 * torn)
                pages.write(b"torn")
    assert published == sorted(published)
    assert published[-1] > true_kwh - 20 * 0.07  # A minute's energy for each crash.


def test_a_clean_stop_publishes_all_and_an_upgrade_begins_at_the_checkpoints_total(disk):
    totals = EnergyTotals(Path(), "p", disk)
    assert out_kwh(totals, 500.0, 0.0) == 500.0
    assert out_kwh(totals, 500.25, 0.1, final=True) == 500.25


@pytest.mark.parametrize("fault", ["stalls", "fails"])
def test_the_totals_stand_still_while_the_disk_does_and_then_catch_up(disk, monkeypatch, fault):
    totals, mended = EnergyTotals(Path(), "p", disk), threading.Event()
    out_kwh(totals, 1.0, 0.0)
    broken = True
    if fault == "stalls":
        disk.submit(mended.wait)
    else:
        write = CounterFile.write
        monkeypatch.setattr(CounterFile, "write", lambda *given: not broken and write(*given))
    try:
        assert {out_kwh(totals, 1.0 + step, 60.0 * step) for step in range(9)} == {1.0}
        assert disk._work_queue.qsize() <= 2
    finally:
        mended.set()
    disk.submit(int).result()
    assert bool(totals.problem) == (fault == "fails")
    broken = False
    assert out_kwh(totals, 10.0, 600.0, final=True) == 10.0


def test_a_stored_file_of_format_1_is_gone_on_from(disk):
    shutil.copytree(ROOT / "tests/fixtures/energy-1", ".", dirs_exist_ok=True)
    assert out_kwh(EnergyTotals(Path(), "p", disk), 0.0, 0.0) == 123.4567


def test_what_a_replay_has_added_to_the_meter_is_no_jump(disk):
    assert out_kwh(EnergyTotals(Path(), "p", disk), 2.0, 0) == 2
    later = EnergyTotals(Path(), "p", disk)
    assert [out_kwh(later, 50.0, 0), out_kwh(later, 50.5, 1, final=True)] == [2, 2.5]
