"""Packs in parallel, from made-up reports and from exports."""

import csv
import json
import math
import random
from itertools import pairwise
from pathlib import Path

import jsonschema
import numpy as np
import pytest

from gateway.core.bank.monitor import BankMonitor
from gateway.core.monitor.payloads import Report, to_json
from gateway.outputs.home_assistant.summary import Summary
from gateway.outputs.schemas import json_schema
from tests.support.packs import lab_test
from tests.support.reports import event, report


def state(pack, time_s, soc_pct, **fields):
    usual = {"soc_sigma_pct": 2.0, "capacity_ah": 100.0, "capacity_sigma_ah": 0.0}
    usual |= {"voltage_v": 50.0, "current_a": 10.0, "power_w": 500.0}
    return report("state", time_s, soc_pct=soc_pct, **usual | fields)._replace(pack=pack)


def through(reports, packs="ab"):
    bank, found = BankMonitor("bank", dict.fromkeys(packs, 100.0), 1.0), {}
    for each in bank.take(reports) + bank.finish():
        found.setdefault(each.kind, []).append(each.payload)
    return found


def test_soc_and_band_are_weighted_by_learned_capacity_and_the_rest_is_summed():
    found = through([state("a", 0, 80, capacity_ah=150.0), state("b", 0, 40, capacity_ah=50.0)])
    bank = found["state"][0]
    assert (bank["soc_pct"], bank["soc_sigma_pct"], bank["capacity_ah"]) == (70, 2, 200)
    assert (bank["current_a"], bank["power_w"], bank["voltage_v"]) == (20, 1000, 50)
    assert found["health"][0]["time_to_empty_s"] == 7 * 3600
    for kind, payloads in found.items():
        jsonschema.validate(json.loads(to_json(payloads[0])), json_schema(kind))


def test_doubt_about_the_capacities_matters_only_where_the_socs_differ():
    def sigma_pct(other_pct):
        packs = [
            state(*each, capacity_sigma_ah=20.0) for each in (("a", 0, 90), ("b", 0, other_pct))
        ]
        return through(packs)["state"][0]["soc_sigma_pct"]

    assert sigma_pct(90) == 2 < 5 < sigma_pct(30)


@pytest.mark.parametrize("says_so", [True, False], ids=["stale", "no messages"])
@pytest.mark.parametrize("is_connected", [True, False], ids=["connected", "switched off"])
def test_a_silent_pack_is_not_counted_on_and_the_band_holds(says_so, is_connected):
    reports, truth_pct = [], {}
    for time_s in range(0, 3000, 10):
        a_pct = 90 - time_s / 100
        b_pct = 80 - (time_s if is_connected else min(time_s, 500)) / 100
        truth_pct[time_s] = (
            (a_pct + b_pct) / 2 if is_connected or not 620 < time_s < 2500 else a_pct
        )
        reports.append(state("a", time_s, a_pct))
        if not 500 < time_s < 2500:
            reports.append(state("b", time_s, b_pct))
        elif says_so:
            reports.append(state("b", time_s, 55, quality="stale", current_a=math.nan))
    found = through(reports)
    states = found["state"]
    for each in states:
        assert abs(each["soc_pct"] - truth_pct[each["time"]]) < 1.96 * each["soc_sigma_pct"]
        assert abs(each["soc_display_pct"] - each["soc_pct"]) <= 0.5
    middle = next(each for each in states if each["time"] == 1500)
    assert (middle["quality"], middle["soc_pct"], middle["capacity_ah"]) == ("degraded", 75, 100)
    assert math.isnan(middle["current_a"])
    assert middle["packs"] == {"a": "ok", "b": "stale"}
    assert [(e["event"], e["subject"], e["phase"]) for e in found["events"]] == [
        ("pack_silent", "b", "start"),
        ("pack_silent", "b", "end"),
    ]
    assert states[-1]["quality"] == "ok"


def test_a_pack_that_was_never_heard_may_be_anywhere():
    bank = through([state("a", time_s, 90) for time_s in range(3)])["state"][-1]
    assert (bank["soc_pct"], bank["quality"]) == (90, "degraded")
    assert bank["soc_sigma_pct"] > 15


def test_a_bank_whose_packs_all_sleep_is_stale_and_blames_none():
    asleep = {"quality": "stale", "stationary": False}
    found = through([state(p, t, 50, **asleep) for t in range(0, 99, 30) for p in "ab"])
    assert (found["state"][-1]["quality"], found["state"][-1]["soc_pct"]) == ("stale", 50)
    assert "events" not in found


@pytest.mark.parametrize("seed", range(5))
def test_totals_never_fall_nor_count_twice_however_packs_come_and_restart(seed):
    chance, meters_kwh, reports = random.Random(seed), {"a": 700.0, "b": 300.0}, []
    for time_s in range(500):
        for pack in "ab" if time_s > 50 else "a":
            meters_kwh[pack] += 0.01 if chance.random() < 0.98 else -1
            if chance.random() < 0.9:
                reports.append(state(pack, time_s, 50, energy_out_kwh=meters_kwh[pack]))
    totals_kwh = [each["energy_out_kwh"] for each in through(reports)["state"]]
    assert all(earlier <= later for earlier, later in pairwise(totals_kwh))
    assert 8.5 < totals_kwh[-1] <= 9.5


@pytest.mark.parametrize(
    ("shares", "capacity_ah", "named"),
    [((1, 1, 0.2), 100, ["c"]), ((1, 1.2, 0.8), 100, []), ((1, 1, 0.3), 30, [])],
    ids=["poor connection", "usual spread", "small pack"],
)
def test_a_pack_that_carries_far_less_than_its_share_is_named(shares, capacity_ah, named):
    reports = [
        state(pack, 60 * minute, 50, energy_out_kwh=share * minute / 120, capacity_ah=own_ah)
        for minute in range(600)
        for pack, share, own_ah in zip("abc", shares, (100, 100, capacity_ah), strict=True)
    ]
    assert [e["subject"] for e in through(reports, "abc").get("events", [])] == named


def test_half_of_the_current_is_not_given_as_the_whole():
    missing = {"current_a": math.nan, "power_w": math.nan, "quality": "degraded"}
    bank = through([state("a", 0, 50), state("b", 0, 50, **missing)])["state"][0]
    assert np.isnan([bank["current_a"], bank["power_w"]]).all()


@pytest.mark.parametrize(
    ("others_a", "idle_v", "idle_pct", "is_cut_off"),
    [
        (10, 50.5, 99, True),
        (10, 47.0, 3, True),
        (-10, 49.5, 30, True),
        (-10, 48.0, 99, False),
        (10, 49.7, 50, False),
        (0, 51.0, 99, False),
    ],
    ids=["off when full", "off when empty", "off in a charge", "full", "cable drop", "all idle"],
)
def test_a_pack_that_is_cut_off_is_left_out_until_it_carries_again(
    others_a, idle_v, idle_pct, is_cut_off
):
    reports = []
    for time_s in range(0, 600, 10):
        idle = {"current_a": 0.0, "power_w": 0.0, "voltage_v": idle_v} if time_s < 500 else {}
        reports.append(state("a", time_s, 20, current_a=others_a))
        reports.append(state("b", time_s, idle_pct, soc_max_pct=idle_pct, **idle))
    states = through(reports)["state"]
    during, both_pct = states[40], (20 + idle_pct) / 2
    assert during["active_events"] == ["pack_disconnected"] * is_cut_off
    assert during["soc_pct"] == (20 if is_cut_off else both_pct)
    assert during["voltage_v"] == 50 or not is_cut_off
    assert (states[-1]["soc_pct"], states[-1]["active_events"]) == (both_pct, [])


def test_a_banks_status_is_its_worst_packs():
    start = event("voltage_high", 1, cell=3, text="Cell 3 is high.")._replace(pack="b")
    reports = [start, state("a", 1, 50), state("b", 1, 50, active_events=["voltage_high"])]
    reports += [state("a", 2, 50), state("b", 2, 50)]
    bank, summary, seen = BankMonitor("bank", {"a": 100.0, "b": 100.0}, 1.0), Summary(60), []
    for each in bank.take(reports):
        if summary.add(each.kind, each.payload):
            seen.append((summary.latest["status"], summary.latest["reason"][:23]))
    assert seen == [("alarm", "Pack b: Cell 3 is high."), ("ok", "Nothing is wrong.")]


def two_packs_on_topics(own_current, shunt=""):
    return shunt + "".join(
        f'[packs.{name}]\ncapacity_ah = {capacity_ah}\nseries = 4\ncell = "generic-lfp"\n'
        f'topics = {{ voltage = "{name}/v"{own_current.format(name)} }}\n'
        for name, capacity_ah in (("a", 100), ("b", 300))
    )


def test_one_shunt_on_two_packs_is_refused(cli):
    config = two_packs_on_topics(', current = "shunt/i", positive = "charge"')
    Path("c.toml").write_text(config + '[banks.x]\npacks = ["a", "b"]')
    said = cli("check", "--config", "c.toml", code=2).stderr
    assert "a and b both take their current from shunt/i" in said
    assert "[banks.x.shunt]" in said


@pytest.mark.parametrize(
    ("own_current", "packs_a"),
    [("", [5, 15]), (', current = "{}/i", positive = "charge"', [3, 3])],
    ids=["shared out", "beside their own"],
)
def test_a_banks_shunt_gives_its_current_and_totals_once(cli, own_current, packs_a):
    bank = '[banks.x]\npacks = ["a", "b"]\nshunt = { current = "shunt/i", positive = "charge" }\n'
    Path("c.toml").write_text(two_packs_on_topics(own_current, bank))
    sent = {"shunt/i": -20, "a/v": 13.1, "b/v": 13.1, "a/i": -3, "b/i": -3}
    lines = (f"{1_800_000_000 + t} {topic} {v}\n" for t in range(181) for topic, v in sent.items())
    Path("heard.txt").write_text("".join(lines))
    written = cli("replay", "heard.txt", "--config", "c.toml").stdout.splitlines()
    last = {line["topic"]: line["payload"] for line in map(json.loads, written)}
    assert [last[f"bms/{pack}/state"]["current_a"] for pack in "ab"] == packs_a
    assert last["bms/x/state"]["current_a"] == 20
    assert last["bms/x/state"]["charge_out_ah"] == pytest.approx(1, abs=0.02)


def test_hindsight_reaches_as_far_as_every_packs_does():
    def revised(pack, times, soc_pct):
        values = {"soc_pct": np.full(len(times), soc_pct), "soc_sigma_pct": np.ones(len(times))}
        return Report(pack, "revised", {"time": 50, "times": np.array(times)} | values)

    reports = [revised("a", [0, 10, 20, 30], 80), revised("b", [0, 25], 60)]
    (bank,) = through([*reports, state("a", 50, 50), state("b", 50, 50)])["revised"]
    assert (list(bank["times"]), set(bank["soc_pct"])) == ([0, 10, 20], {70})


@pytest.mark.parametrize(
    ("bank", "said"),
    [
        ('[banks.a]\npacks = ["a", "b"]', "a pack has that name"),
        ('[banks.x]\npacks = ["a", "bb"]', "no pack 'bb'"),
        ('[banks.x]\npacks = ["a", "a"]', "would count twice"),
        ('[banks.x]\npacks = ["a"]', "at least 2"),
        ('[banks."x/y"]\npacks = ["a", "b"]', "level of an MQTT topic"),
    ],
)
def test_a_bank_that_cannot_be_is_refused(cli, bank, said):
    packs = "".join(f'[packs.{name}]\nprofile = "reference"\n' for name in "ab")
    Path("c.toml").write_text(packs + bank)
    assert said in cli("check", "--config", "c.toml", code=2).stderr


BANK = "--cell", "panasonic-18650pf", "--capacity-ah", 2, "--series", 4, "--bank"


def two_batteries(rows=slice(None)):
    """They are written to h.csv."""
    tests = [lab_test(rows=200, soc=soc, step_s=5.0) for soc in (0.9, 0.5)]
    columns = {"time_s": tests[0].time_s}
    for number, test in enumerate(tests, 1):
        columns[f"pack_{number}_current_a"] = test.current_a
        columns[f"pack_{number}_voltage_v"] = 4 * test.voltage_v
    table = np.column_stack(list(columns.values()))
    np.savetxt("h.csv", table[rows], "%.4f", ",", header=",".join(columns), comments="")
    return tests, table


def test_a_banks_totals_go_on_over_replays_and_count_once(cli):
    totals_ah = []
    for rows, state in ((slice(100), "a"), (slice(200), "a"), (slice(200), "a"), (slice(200), "b")):
        two_batteries(rows)
        cli("replay", "h.csv", *BANK, "--state-dir", state, "-o", "out.csv")
        found = csv.DictReader(Path("out.csv").read_text().splitlines())
        totals_ah.append(
            [float(row["charge_out_ah"]) for row in found if row["pack"] == "bank"][-1]
        )
    half, both, again, whole = totals_ah
    assert half < both == again == pytest.approx(whole, rel=0.02)


def test_an_export_of_simulated_batteries_is_replayed_as_a_bank(cli):
    tests, table = two_batteries()
    options = BANK
    assert "bank: SoC" in cli("replay", "h.csv", *options, "-o", "out.csv").stderr
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert sorted(rows, key=lambda row: float(row["time"])) == rows
    last = {row["pack"]: float(row["soc_pct"]) for row in rows}
    assert list(last) == ["pack_1", "pack_2", "bank"]
    assert last["bank"] == pytest.approx(50 * sum(t.reference_soc[-1] for t in tests), abs=3)
    assert "Give either" in cli("replay", "h.csv", *options, "--battery", "1", code=2).stderr
    np.savetxt("h.csv", table[:, :3], "%.4f", ",", header="time_s,current_a,voltage_v", comments="")
    assert "leave --bank out" in cli("replay", "h.csv", *options, code=2).stderr


def test_six_measured_pylontech_modules(cli, data):
    path = data / "field/pack_pylontech/modules.csv.gz"
    limits = "--cell-min-v", 2.9, "--cell-max-v", 3.55
    cli("replay", path, "--bank", "--capacity-ah", 50, "--series", 15, *limits, "-o", "out.csv")
    rows = [
        r for r in csv.DictReader(Path("out.csv").read_text().splitlines()) if r["pack"] == "bank"
    ]
    time_s, soc_pct = np.array([(row["time"], row["soc_pct"] or "nan") for row in rows], float).T
    truth = np.genfromtxt(path, delimiter=",", names=True)
    truth = truth[truth["time_s"] > truth["time_s"][-1] - 3 * 86_400]
    error_pct = np.interp(truth["time_s"], time_s, soc_pct) - 100 * truth["soc_ref"]
    assert np.sqrt(np.nanmean(error_pct**2)) < 3
    assert {row["active_events"] for row in rows} == {""}


def test_charge_cycles_and_the_last_full_charge_are_those_of_the_whole_bank():
    reports = []
    for time_s, (a_ah, b_ah) in enumerate([(500, 20), (530, 40)]):
        for pack, out_ah, since_s in (("a", a_ah, 60.0), ("b", b_ah, 900.0)):
            health = report("health", time_s, time_since_full_s=since_s)._replace(pack=pack)
            reports += [health, state(pack, time_s, 50, charge_out_ah=out_ah)]
    found = through(reports)
    assert (found["state"][-1]["charge_out_ah"], found["state"][-1]["cycles"]) == (50, 0.25)
    assert found["health"][-1]["time_since_full_s"] == 900
