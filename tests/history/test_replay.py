"""`replay` of a table. The pack is simulated."""

from pathlib import Path

import numpy as np
import pytest

from tests.support import histories
from tests.support.histories import CAPACITY_AH, START_S, bank, joined, save, wide
from tests.support.packs import CELL, bms, read_output, started

PACK = ("--cell", CELL, "--capacity-ah", CAPACITY_AH)
# A lab's model outlasts these four hours, while the library's is soon replaced.
LEARNING = ("--cell", "generic-nca", "--capacity-ah", CAPACITY_AH)


@pytest.fixture
def replay(cli):
    def run(path, *flags):
        printed = cli("replay", path, *flags, "-o", "out.jsonl").stderr
        return read_output("out.jsonl") | {"printed": printed}

    return run


def column(found, field):
    return np.array([state[field] for state in found["state"]], float)


def errors_pct(found, table):
    return column(found, "soc_pct") - np.interp(column(found, "time"), table.time_s, table.soc_pct)


@pytest.mark.parametrize("export", [wide, histories.home_assistant])
def test_a_table_needs_no_config_and_says_what_it_took(replay, export):
    found = replay(export(bank()), *PACK)
    assert np.abs(errors_pct(found, bank())).max() < 2
    assert "events" not in found
    assert {state["quality"] for state in found["state"][1:]} == {"ok"}
    assert "cell_" in found["printed"]
    assert "charge positive" in found["printed"]


def test_rests_and_steady_loads_take_few_steps_and_change_little(replay, monkeypatch):
    # A learned model would be adopted at different rows in the two runs.
    monkeypatch.setenv("BMS_PACKS__MAIN__ESTIMATOR__LEARN", "false")
    few, every = replay(wide(bank()), *PACK), replay("wide.csv", *PACK, "--step-s", 10)
    assert column(every, "time").tolist() == bank().time_s.tolist()
    assert len(few["state"]) < len(every["state"]) / 8
    rows = bank().time_s.searchsorted(column(few, "time"))
    assert column(few, "soc_pct") == pytest.approx(column(every, "soc_pct")[rows], abs=0.2)


def test_a_long_history_has_fewer_messages_and_the_same_results(replay, monkeypatch):
    whole = replay(wide(bank()), *LEARNING)
    most = {"state": 50, "smoothed": 50, "cells": 9, "health": 9, "bus": 9}
    monkeypatch.setattr("gateway.inputs.tables.history.source.MOST_MESSAGES", most)
    thinned = replay("wide.csv", *LEARNING)
    assert (thinned["events"], "only one estimate in" in thinned["printed"]) == (whole["events"], 1)
    for topic, count in most.items():
        own, all_of = ([m | {"seq": 0} for m in found[topic]] for found in (thinned, whole))
        assert len(own) <= count + 1 + len(whole["events"]) * (topic == "state")
        assert (own[0], own[-1]) == (all_of[0], all_of[-1])
        assert all(message in all_of for message in own) or topic == "health"
    energy_kwh = {health["time"]: health["energy_kwh"] for health in whole["health"]}
    for health in thinned["health"]:  # A forecast serves for five minutes from when it was made.
        assert health["energy_kwh"] == pytest.approx(energy_kwh[health["time"]], rel=0.002)
    assert len(replay("wide.csv", *PACK, "--step-s", 60)["cells"]) > 200


def test_a_folder_in_small_blocks_gives_the_same_totals(replay, monkeypatch):
    whole = replay(wide(bank()), *PACK)
    Path("days").mkdir()
    for name, rows in (("b", slice(700)), ("a", slice(700, None))):
        wide(bank().rows(rows), f"days/{name}.csv")
    monkeypatch.setattr("gateway.inputs.tables.history.timeline.VALUES_A_WINDOW", 2000)
    parts = replay("days", *PACK)
    for field in ("time", "energy_in_kwh", "energy_out_kwh"):
        assert parts["state"][-1][field] == pytest.approx(whole["state"][-1][field], abs=1e-3)
    assert parts["bus"][-1]["frames"] == len(bank().time_s)
    assert np.abs(errors_pct(parts, bank())).max() < 2


def test_a_reference_column_changes_nothing(replay):
    table = bank().rows(slice(100, 300))
    assert replay(wide(table), *PACK) == replay(wide(table, reference_pct=5), *PACK)


def energy_kwh(table):
    return (table.current_a * table.cells_v.sum(axis=1))[:-1] @ np.diff(table.time_s) / 3.6e6


def test_a_gap_is_time_unseen(replay):
    table = bank().rows(slice(0, 540))
    table = table._replace(time_s=table.time_s + 36_000 * (np.arange(540) >= 360))
    found = replay(wide(table), *PACK)
    assert abs(errors_pct(found, table)[-1]) < 2
    assert "bus_silent" in started(found)
    seen_kwh = energy_kwh(table.rows(slice(360))) + energy_kwh(table.rows(slice(360, None)))
    assert found["state"][-1]["energy_out_kwh"] == pytest.approx(seen_kwh, abs=0.002)


@pytest.mark.parametrize("spacing_s", [(1, 60), (300, 10), (5, 5, 5, 90), (3600, 10)])
def test_uneven_rows_lose_no_charge_and_raise_nothing(replay, spacing_s):
    time_s = START_S + np.cumsum(np.tile(np.repeat(spacing_s, 6), 2))
    path = save("t.csv", "time,current_a,cell_1_v", (joined(t, 0.5, 3.8) for t in time_s))
    found = replay(path, *PACK, "--step-s", 1, "--current-positive", "discharge")
    assert column(found, "time").tolist() == time_s.tolist()
    assert set(started(found)) & {"bus_silent", "current_missing", "voltage_missing"} == set()
    assert column(found, "current_a").tolist() == [0.5] * len(time_s)


def test_a_pack_voltage_with_its_series_and_limits(replay):
    table = bank().rows(slice(0, 400))
    rows = zip(table.time_s, table.current_a, table.cells_v.sum(axis=1), strict=True)
    path = save("t.csv", "time,current,voltage", (joined(*row) for row in rows))
    found = replay(path, *PACK, "--series", 4, "--cell-min-v", 3, "--cell-max-v", 3.8)
    assert abs(errors_pct(found, table)[-1]) < 2
    assert "voltage_high" in started(found)


def test_a_history_seeds_the_same_pack_on_its_bus(replay):
    table = bank().rows(slice(0, 1080))
    flags = ("--profile", "reference", *PACK, "--state-dir", "state")
    seeded = replay(wide(table), *flags)["state"][-1]
    frames = bms(4, table.soc_pct[-1] / 100, lambda *_: 0.0).frames(5, table.time_s[-1] + 20)
    Path("a.log").write_text("".join(f"({t:.3f}) {c} {i:03X}#{d.hex()}\n" for t, c, i, d in frames))
    found = replay("a.log", *flags)
    assert started(found) == ["checkpoint_restored"]
    assert found["state"][0]["seq"] == seeded["seq"] + 1
    assert found["state"][0]["soc_pct"] == pytest.approx(seeded["soc_pct"], abs=0.3)


def test_a_history_without_a_config_gives_the_bus_its_learned_model(replay, cli):
    flags = (*LEARNING, "--state-dir", "state")
    taught = replay(wide(bank()), *flags, "--pack", "reference")["health"]
    assert [taught[row]["learning"]["source"] == "learned" for row in (0, -1)] == [False, True]
    cli("simulate", "-o", "a.log", "--cell", CELL, "--duration-s", 5)
    health = replay("a.log", "--profile", "reference", *flags)["health"]
    assert health[0]["learning"]["source"] == "learned"


def test_an_empty_file_is_called_so(cli):
    Path("empty.csv").touch()
    assert "it is empty" in cli("replay", "empty.csv", *PACK, code=2).stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--capacity-ah"),
        ("--cell generic-lfp --capacity-ah 50 --column cells=soc_ref", "no cell's voltage"),
        ("--config two.toml", "--pack: a, b"),
        ("--config two.toml --pack c", "no pack 'c'"),
        ("--profile reference -o wide.csv", "one of the inputs"),
        ("--profile reference --cell-min-v 4 --cell-max-v 3", "Swap them"),
    ],
)
def test_bad_options_are_refused_with_a_remedy(cli, flags, message):
    Path("two.toml").write_text("[packs.a]\nprofile='reference'\n[packs.b]\nprofile='reference'")
    assert message in cli("replay", wide(bank().rows(slice(9))), *flags.split(), code=2).stderr


def test_a_cell_that_is_out_of_range_raises_its_alarm(replay):
    rows = [f"{10 * n},5,3.8,{3.8 if n < 20 else 5.5},3.8" for n in range(200)]
    Path("a.csv").write_text("\n".join(["time_s,current_a,cell_1_v,cell_2_v,cell_3_v", *rows]))
    found = replay("a.csv", *PACK, "--current-positive", "discharge", "--step-s", 10)
    assert ("voltage_high", 2) in {(event["event"], event["cell"]) for event in found["events"]}
