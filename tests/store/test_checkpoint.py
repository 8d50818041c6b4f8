import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from gateway.app.checkpointer import Checkpointer
from gateway.app.pipelines import Pipeline
from gateway.app.settings import load_settings
from gateway.core.errors import InputError
from gateway.core.values.interval import columns_of
from gateway.inputs.can.frame import Frames
from gateway.store.outbox import Outbox
from gateway.store.records import Stamp
from gateway.store.store import Store
from tests.support.packs import ROOT, bms, pipeline, read_output, run, started
from tests.support.stores import learned, shift

FILE = Path("state/state.sqlite")


def session(frames, now, clean=True, **keys):
    pack = pipeline(**keys)
    with closing(Store(FILE.parent)) as store:
        checkpointer = Checkpointer(pack, store, 600)
        told = pack.tell(0, checkpointer.resume(now))
        found = run(pack, frames)
        found["events"] = [report.payload for report in told] + found.get("events", [])
        checkpointer.write(checkpointer.capture(0, Stamp(pack.status().time_s, True), clean))
    return found


def resting(soc, start_s=0.0, duration_s=20):
    return bms(soc=soc, load=lambda *_: 0.0).frames(duration_s, start_s)


def test_a_log_in_two_halves_ends_where_the_whole_does(cli):
    cli("simulate", "-o", "all.log", "--cells", 6, "--current-period-s", 0.1, "--duration-s", 900)
    lines = Path("all.log").read_text().splitlines(keepends=True)
    Path("a.log").write_text("".join(lines[: len(lines) // 2]))
    Path("b.log").write_text("".join(lines[len(lines) // 2 :]))
    cli("replay", "all.log", "--profile", "reference", "-o", "all.jsonl")
    for half in "ab":
        cli(
            "replay",
            f"{half}.log",
            "--profile",
            "reference",
            "-o",
            f"{half}.jsonl",
            "--state-dir",
            "state",
        )
    whole, first, second = (read_output(f"{name}.jsonl")["state"] for name in ("all", "a", "b"))
    assert second[-1]["soc_pct"] == pytest.approx(whole[-1]["soc_pct"], abs=1)
    assert second[-1]["soc_sigma_pct"] == pytest.approx(whole[-1]["soc_sigma_pct"], rel=0.1)
    assert second[-1]["energy_out_kwh"] == pytest.approx(whole[-1]["energy_out_kwh"], rel=0.01)
    assert second[0]["seq"] == first[-1]["seq"] + 1
    assert not Path("home-state").exists()


@pytest.mark.parametrize("start_s", [-1_700_000_000, 0], ids=["undated", "dated"])
def test_the_same_log_twice_counts_once(cli, start_s):
    log = Path("a.log")
    cli("simulate", "-o", log, "--cells", 6, "--current-period-s", 0.5, "--duration-s", 600)
    shift(log, start_s)
    runs = []
    for _ in range(3):
        told = cli("replay", log, "--profile", "reference", "--state-dir", "state", "-o", "o.jsonl")
        runs.append((read_output("o.jsonl")["state"], len(learned("state").intervals)))
    (first, count), _, (again, count_again) = runs
    assert "changes neither the present SoC nor the totals" in told.stderr
    assert {state["charge_out_ah"] for state in again} == {first[-1]["charge_out_ah"]}
    assert again[-1]["soc_pct"] == pytest.approx(first[-1]["soc_pct"], abs=0.05)
    assert np.all(np.diff([state["seq"] for state in again]) == 1)
    assert count_again == count


def test_the_report_of_a_resumed_replay_knows_the_alarms_that_still_hold(cli):
    for later_s, output in ((0, "first.jsonl"), (30, "second.jsonl")):
        flags = "--cells", 6, "--current-period-s", 0.1, "--duration-s", 20
        cli("simulate", "-o", "a.log", *flags)
        shift("a.log", later_s)
        options = "--profile", "reference", "--cell-max-v", 3.5, "--state-dir", "state"
        cli("replay", "a.log", *options, "-o", output)
    (alarm,), (restored, *later) = (
        [e for e in read_output(name)["events"] if e["event"] != "soc_restarted"]
        for name in ("first.jsonl", "second.jsonl")
    )
    assert [(e["event"], e["text"]) for e in restored["carried"]] == [
        ("voltage_high", alarm["text"])
    ]
    assert later == []
    cli("report", "second.jsonl", "-o", "report.html")
    assert "<h2>Cell voltage too high</h2>" in Path("report.html").read_text()


@pytest.mark.parametrize("now", [Stamp(50_000, True), Stamp(5, False)], ids=["known", "unknown"])
def test_a_consistent_checkpoint_is_kept_and_widened(now):
    source = bms()
    before = session(source.frames(400), Stamp(0, True))
    unread = pipeline()
    with closing(Store(FILE.parent)) as store:
        Checkpointer(unread, store, 600).resume(now)
    unread.advance(50_000)
    resumed, last = run(unread, [])["state"][0], before["state"][-1]
    assert resumed["soc_pct"] == pytest.approx(last["soc_pct"], abs=0.5)
    assert resumed["soc_sigma_pct"] > 1.3 * last["soc_sigma_pct"]
    after = session(resting(source.truth.soc.mean(), 50_000, 2), now)
    assert after["state"][0]["soc_pct"] == pytest.approx(before["state"][-1]["soc_pct"], abs=1)
    assert started(after) == ["checkpoint_restored"]


def test_a_charge_meanwhile_drops_the_soc_but_keeps_what_was_learned():
    before = session(bms(soc=0.4).frames(300), Stamp(0, True), clean=False)
    after = session(resting(0.9, 9000), Stamp(9000, True))
    assert after["state"][-1]["soc_pct"] == pytest.approx(90, abs=2)
    assert "soc_restarted" in started(after)
    assert after["health"][-1]["resistance_pct"] == before["health"][-1]["resistance_pct"]
    assert after["state"][0]["seq"] > before["state"][-1]["seq"] + 1000


def test_another_pack_starts_afresh_and_the_first_finds_its_own_again():
    session(resting(0.5), Stamp(0, True))
    assert started(session(resting(0.8, 30), Stamp(30, True), cell="generic-nca")) == [
        "checkpoint_dropped"
    ]
    assert started(session(resting(0.5, 60), Stamp(60, True))) == ["checkpoint_restored"]


def test_time_away_needs_a_clock_that_can_be_trusted():
    saved = Stamp(1000, True, "boot", 50)
    assert Stamp(0, False, "boot", 80).since(saved) == 30
    assert Stamp(1200, True, "next", 5).since(saved) == 200
    assert Stamp(1200, False, "next", 5).since(saved) is None
    assert Stamp(900, True, "next", 5).since(saved) is None


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"rubbish" * 999,
        lambda b: b[: len(b) // 2 + 1],
        lambda b: b[:-9000] + bytes(8) + b"x" * 900 + b[-8092:],
    ],
    ids=["overwritten", "cut", "inside a record"],
)
def test_a_damaged_file_is_set_aside_and_the_gateway_starts(damage):
    session(resting(0.5), Stamp(0, True))
    damaged = damage(FILE.read_bytes())
    FILE.write_bytes(damaged)
    assert "storage_damaged" in started(session(resting(0.5, 30), Stamp(30, True)))
    assert Path(f"{FILE}.damaged-1").read_bytes() == damaged
    assert started(session(resting(0.5, 60), Stamp(60, True))) == ["checkpoint_restored"]


def test_a_newer_format_or_a_second_gateway_is_refused():
    with closing(Store(FILE.parent)), pytest.raises(InputError, match="another gateway"):
        Store(FILE.parent)
    with closing(sqlite3.connect(FILE)) as database:
        database.execute("PRAGMA user_version = 5")
    with pytest.raises(InputError, match="Upgrade"):
        Store(FILE.parent)


def test_files_of_format_1_open_whole():
    shutil.copytree(ROOT / "tests/fixtures/format-1", "old")
    settings = load_settings(Path("old/gateway.toml"))
    pack = Pipeline("stored", settings.packs["stored"])
    with closing(Store(settings.storage.state_dir)) as store:
        Checkpointer(pack, store, 600).resume(Stamp(300, True))
        backlog = Outbox("stored", store, 10**6).oldest(10).messages
    expected = read_output("old/last.jsonl")
    pack.advance(300)
    found = run(pack, [])
    assert found["cells"][0]["soc_pct"] == pytest.approx(expected["cells"][0]["soc_pct"], abs=0.02)
    now, then = (np.array(each["health"][0]["cell_resistance_pct"]) for each in (found, expected))
    assert now / now.mean() == pytest.approx(then / then.mean(), abs=0.001)
    assert found["state"][0]["energy_out_kwh"] == expected["state"][0]["energy_out_kwh"]
    assert [(m.kind, m.seq, m.payload) for m in backlog] == [
        ("events", 0, b'{"seq":0}'),
        ("state", 7, b'{"seq":7}'),
    ]


@pytest.mark.parametrize(("away_s", "widens"), [(60, False), (10 * 86_400, True)])
def test_time_away_is_counted_when_the_clock_is_set_after_the_start(away_s, widens):
    session(resting(0.5), Stamp(0, True))
    sigmas = []
    for is_set in (False, True):
        pack = pipeline()
        with closing(Store(FILE.parent)) as store:
            checkpointer = Checkpointer(pack, store, 600)
            checkpointer.resume(guessed := Stamp(25, False, "boot", 5))
        checkpointer.capture(5, guessed)
        assert checkpointer.awaits_clock
        found = checkpointer.review_clock(Stamp(20 + away_s + 30, is_set, "boot", 35))
        assert [round(v.evidence["away_s"] / away_s, 1) for v in found] == [1.0] * is_set
        assert checkpointer.is_due(6) == is_set != checkpointer.awaits_clock
        pack.advance(35)
        sigmas.append(run(pack, [])["state"][0]["soc_sigma_pct"])
    assert sigmas[1] > 3 * sigmas[0] if widens else sigmas[1] == sigmas[0]


def test_a_stored_tracker_and_its_active_alarm_open_whole():
    shutil.copytree(ROOT / "tests/fixtures/checkpoint-1", "old")
    (expected,) = read_output("old/last.jsonl")["state"]
    pack = Pipeline("stored", load_settings(Path("old/gateway.toml")).packs["stored"])
    with closing(Store(Path("old"))) as store:
        Checkpointer(pack, store, 600).resume(Stamp(expected["time"], True))
    pack.advance(0)
    found = run(pack, [])["state"][0]
    assert found["soc_pct"] == pytest.approx(expected["soc_pct"], abs=0.1)
    # That release left the spread of the cells' capacities out of the pack's band.
    assert 1 <= found["soc_sigma_pct"] / expected["soc_sigma_pct"] < 1.5
    assert "voltage_high" in found["active_events"]


def test_a_power_cut_loses_under_a_minute_of_a_trips_journal():
    pack, frames = pipeline(), list(bms(load=lambda *_: 25.0, current_period_s=1.0).frames(420))
    with closing(Store(FILE.parent)) as store:
        checkpointer = Checkpointer(pack, store, 600)
        checkpointer.resume(Stamp(0, True))
        for now_s in range(1, 421):
            pack.feed(Frames.of(frame for frame in frames if now_s - 1 <= frame[0] < now_s))
            if news := checkpointer.journal_due(now_s):
                checkpointer.write(news)
    stored = columns_of(learned(FILE.parent).intervals)
    assert stored.time_s[-1] > 360


@pytest.mark.parametrize("capacity_ah", [20, 52, 150])
def test_any_correction_of_the_capacity_keeps_the_state(capacity_ah):
    session(resting(0.5), Stamp(0, True))
    assert started(session(resting(0.5, 30), Stamp(30, True), capacity_ah=capacity_ah)) == [
        "checkpoint_restored"
    ]


@pytest.mark.parametrize("example", ["learned-1", "format-2", "format-3", "format-4"])
def test_a_stored_state_resumes_with_its_learned_model_and_journal(example):
    shutil.copytree(ROOT / "tests/fixtures" / example, "old")
    (expected,) = read_output("old/last.jsonl")["state"]
    pack = Pipeline("stored", load_settings(Path("old/gateway.toml")).packs["stored"])
    with closing(Store(Path("old"))) as store:
        told = Checkpointer(pack, store, 600).resume(Stamp(expected["time"], True))
    assert [verdict.event for verdict in told] == ["checkpoint_restored"]
    assert len(learned("old").intervals) > 90
    pack.advance(0)
    found = run(pack, [])
    assert found["health"][0]["learning"]["source"] == "learned"
    for key in ("soc_pct", "soc_sigma_pct", "capacity_ah", "energy_out_kwh"):
        assert found["state"][0][key] == pytest.approx(expected[key], abs=0.2)
