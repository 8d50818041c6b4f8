"""Histories that are replayed into one state directory."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from gateway.core.values.interval import columns_of
from gateway.core.values.spans import inside, joined
from tests.support.histories import CAPACITY_AH, START_S, bank, save, wide
from tests.support.packs import CELL, read_output, started
from tests.support.stores import learned

PACK = "--cell", CELL, "--capacity-ah", CAPACITY_AH, "--current-positive", "discharge"
LFP = "--cell-min-v", 2.5, "--cell-max-v", 3.65
LARGE = "--capacity-ah", 560, *LFP


@pytest.fixture
def replay(cli):
    def run(path, *flags, state="state", code=0):
        printed = cli("replay", path, *flags, "--state-dir", state, "-o", "o.jsonl", code=code)
        return read_output("o.jsonl") | {"printed": printed.stderr} if code == 0 else printed.stderr

    return run


@pytest.fixture
def cases(data):
    return data.parent / "cases"


def part(first, end, origin_s=START_S):
    table = bank().rows(slice(150 + first, 150 + end))
    return wide(table._replace(time_s=table.time_s - START_S + origin_s), f"{first}-{end}.csv")


def journal(state="state"):
    return columns_of(learned(state).intervals)


def assert_counted_once(found, replay):
    whole = replay(part(0, 300), *PACK, state="whole")["state"][-1]
    assert found["state"][-1]["energy_out_kwh"] == pytest.approx(whole["energy_out_kwh"], abs=2e-4)
    assert len(np.unique(journal().time_s)) == len(journal().time_s)
    assert 0.8 < journal().charge_as.sum() / journal("whole").charge_as.sum() < 1.1


@pytest.mark.parametrize("origin_s", [START_S, 0], ids=["dated", "undated"])
@pytest.mark.parametrize(
    "parts",
    [
        [(0, 300), (0, 300)],
        [(0, 200), (100, 300)],
        [(0, 100), (0, 200), (0, 300)],
    ],
)
def test_repeated_and_overlapping_parts_count_once(replay, parts, origin_s):
    for first, end in parts:
        found = replay(part(first, end, origin_s), *PACK)
    assert "rows are left out" in found["printed"]
    assert_counted_once(found, replay)


def test_overlaps_are_found_across_blocks(replay, monkeypatch):
    monkeypatch.setattr("gateway.inputs.tables.history.timeline.VALUES_A_WINDOW", 300)
    replay(part(0, 260), *PACK)
    assert_counted_once(replay(part(0, 300), *PACK), replay)


@pytest.mark.parametrize("origin_s", [START_S, 0], ids=["dated", "undated"])
@pytest.mark.parametrize("end", [200, 300])
def test_rows_before_the_stored_state_teach_but_are_not_counted(replay, origin_s, end):
    replay(part(100, end, origin_s), *PACK)
    for _ in range(2):
        found = replay(part(0, 300, origin_s), *PACK)["state"][-1]
    later = replay(part(100, 300, origin_s), *PACK, state="later")["state"][-1]
    replay(part(0, 300, origin_s), *PACK, state="whole")
    assert found["energy_out_kwh"] == pytest.approx(later["energy_out_kwh"], abs=2e-4)
    assert found["soc_pct"] == pytest.approx(later["soc_pct"], abs=0.3)
    assert np.all(np.diff(journal().time_s) > 0)
    assert 0.8 < journal().charge_as.sum() / journal("whole").charge_as.sum() < 1.1


def test_an_older_history_moves_neither_the_present_soc_nor_a_total(replay):
    later = replay(part(150, 300), *PACK)["state"][-1]
    found = replay(part(0, 150), *PACK)
    assert "the stored state is newer" in found["printed"]
    assert {state["energy_out_kwh"] for state in found["state"]} == {later["energy_out_kwh"]}
    assert found["state"][-1]["soc_pct"] == pytest.approx(later["soc_pct"], abs=0.05)


def test_the_time_away_is_counted_to_the_first_newer_row(replay):
    replay(part(100, 200), *PACK)
    older, newer = (Path(part(*rows)).read_text().splitlines() for rows in ((0, 50), (260, 300)))
    Path("both.csv").write_text("\n".join(older + newer[1:]))
    events = replay("both.csv", *PACK)["events"]
    (away_s,) = (e["evidence"]["away_s"] for e in events if e["event"] == "checkpoint_restored")
    assert away_s == pytest.approx(bank().time_s[410] - bank().time_s[349], abs=1)


def test_older_history(replay, cases):
    folder = cases / "older-history"
    for name in ("first.jsonl.gz", "export.csv.gz", "next.jsonl.gz"):
        last = replay(folder / name, "--config", folder / "gateway.toml")["state"][-1]
    assert abs(last["soc_pct"] - 65) < 1.96 * last["soc_sigma_pct"]
    assert last["charge_out_ah"] == pytest.approx(98, abs=1)


def test_another_trip_on_a_clock_that_starts_again_is_still_counted(replay):
    first = replay(part(0, 150, 0), *PACK)["state"][-1]
    found = replay(part(150, 300, -1500), *PACK)
    assert "left out" not in found["printed"]
    assert found["state"][-1]["energy_out_kwh"] > 2 * first["energy_out_kwh"]


def test_a_history_is_replayed_anew_under_a_corrected_setting(replay):
    replay(part(0, 300), *PACK, "--cell", "generic-nmc")
    found = replay(part(0, 300), *PACK)
    assert "checkpoint_restored" not in started(found)
    assert "left out" not in found["printed"]
    assert_counted_once(found, replay)


def test_a_history_is_replayed_anew_under_a_corrected_number_of_cells(replay):
    table = bank().rows(slice(150, 450))
    rows = zip(table.time_s, table.current_a, table.cells_v.mean(axis=1) * 14, strict=True)
    path = save("pack.csv", "time,current,voltage", (f"{t},{i},{v:.2f}" for t, i, v in rows))
    wrong, right = (replay(path, *PACK, "--series", series) for series in (15, 14))
    assert right["state"][-1]["soc_pct"] == pytest.approx(table.soc_pct[-1], abs=2)
    assert right["state"][-1]["energy_out_kwh"] == wrong["state"][-1]["energy_out_kwh"]
    assert len(np.unique(journal().time_s)) == len(journal().time_s)


def test_time_that_the_daemon_saw_is_left_out(replay, monkeypatch):
    with monkeypatch.context() as patch:
        # It stores no spans.
        patch.setattr("gateway.app.stored_replay.joined", lambda *_: np.empty((0, 3)))
        replay(part(0, 200), *PACK)
    assert_counted_once(replay(part(100, 300), *PACK), replay)


@pytest.mark.parametrize("failing", ["journal", "output"])
def test_a_run_that_fails_says_so_and_is_not_counted(replay, monkeypatch, failing):
    def fail(*_):
        raise OSError(28, "No space left on device")

    replay(part(0, 100), *PACK)
    with monkeypatch.context() as patch:
        if failing == "journal":
            patch.setattr("gateway.store.journal.append", fail)
        else:
            patch.setattr(Path, "replace", fail)
        assert "No space left" in replay(part(0, 300), *PACK, code=2)
    assert_counted_once(replay(part(0, 300), *PACK), replay)


def test_a_state_directory_that_cannot_be_made_is_refused_at_once(replay):
    Path("file").touch()
    printed = replay(part(0, 100), *PACK, state="file/state", code=2)
    assert ("cannot be saved" in printed, "Replaying" in printed) == (True, False)


def test_a_damaged_journal_is_reported(replay):
    replay(part(0, 200), *PACK)
    with closing(sqlite3.connect("state/state.sqlite")) as database, database:
        database.execute("UPDATE journal SET data = 'damage' WHERE place = 2")
    assert "storage_damaged" in started(replay(part(200, 300), *PACK))


def test_many_spans_are_joined_over_their_shortest_gaps():
    first_s = np.cumsum(np.arange(1000.0) + 2)
    spans = joined(np.column_stack([first_s, first_s + 1, first_s]))
    assert len(spans) == 256
    assert inside(spans, first_s).all()
    assert inside(spans, first_s + 1.5).tolist() == [True] * 744 + [False] * 256


@pytest.mark.parametrize("names", [("whole", "whole"), ("first", "overlapping")])
def test_replayed_twice(replay, cases, names):
    folder = cases / "replayed-twice"
    once = replay(folder / "whole.csv", *LARGE, state="once")["state"][-1]
    for name in names:
        found = replay(folder / f"{name}.csv", *LARGE)
    assert found["state"][-1]["energy_in_kwh"] == pytest.approx(1.74, abs=0.005)
    assert found["state"][-1]["soc_sigma_pct"] > 0.95 * once["soc_sigma_pct"]
    assert "rows are left out" in found["printed"]


def test_series_corrected(replay, cases):
    first = replay(cases / "series-corrected/day1.csv", *LARGE, "--series", 15)
    found = replay(cases / "series-corrected/day2.csv", *LARGE, "--series", 16)
    last = found["state"][-1]
    assert abs(last["soc_pct"] - 34) < min(1.96 * last["soc_sigma_pct"], 8)
    assert last["capacity_ah"] == pytest.approx(560, rel=0.15)
    # Either the first day found the right count by itself, or the second drops its state.
    assert {"series_doubtful", "checkpoint_dropped"} & {*started(first), *started(found)}


@pytest.mark.slow
def test_journal_cut(replay, cases):
    states = replay(cases / "journal-cut/week.csv", *LARGE, "--series", 8)["state"]
    time_s = np.r_[states[0]["time"], journal().time_s, states[-1]["time"]]
    assert np.diff(time_s).max() < 900


def test_model_wrong_capacity(replay, cases, cli):
    folder = cases / "model-wrong-capacity"
    config = "--config", folder / "gateway.toml"
    replay(folder / "history.csv", *config)
    found = replay(folder / "history.csv", *config, "--capacity-ah", 280)
    assert "left out" not in found["printed"]
    assert len(np.unique(journal().time_s)) == len(journal().time_s) > 0
    cli("model", *config, "--state-dir", "state", "--forget")
    assert "nothing has been learned" in cli("model", "--state-dir", "state", code=2).output
